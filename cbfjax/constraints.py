"""Conditions for `SafeSet(constraints=...)` and `design(constraints=...)`."""

from ._barriers.base import Constraint
from ._constraints.avoid import Avoid
from ._constraints.function import Function
from ._constraints.inside import Inside
from ._constraints.self_collision import SelfCollision
from ._constraints.speed_zone import SpeedZone
from ._constraints.state import State

__all__ = ["Avoid", "Constraint", "Function", "Inside", "SelfCollision", "SpeedZone", "State"]
