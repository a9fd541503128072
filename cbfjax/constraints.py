"""Conditions for `SafeSet(constraints=...)` and `design(constraints=...)`."""

from ._barriers.base import Constraint
from ._constraints.avoid import Avoid
from ._constraints.contact import Contact
from ._constraints.function import Function
from ._constraints.inside import Inside
from ._constraints.self_collision import SelfCollision
from ._constraints.speed_zone import SpeedZone
from ._constraints.state import State
from ._constraints.things import Things
from ._constraints.tilt import Tilt
from ._constraints.tool_speed import ToolSpeed

__all__ = [
    "Avoid",
    "Constraint",
    "Contact",
    "Function",
    "Inside",
    "SelfCollision",
    "SpeedZone",
    "State",
    "Things",
    "Tilt",
    "ToolSpeed",
]
