"""The kinds of constraint that files can name."""

from .._barriers.base import Constraint
from .avoid import Avoid
from .contact import Contact
from .function import Function
from .inside import Inside
from .self_collision import SelfCollision
from .speed_zone import SpeedZone
from .state import State
from .tilt import Tilt
from .tool_speed import ToolSpeed

_BUILT_IN = Avoid, Function, Inside, SelfCollision
# A user's class may have had one of their names first.
_YIELDING = Contact, SpeedZone, State, Tilt, ToolSpeed


def named_kinds() -> dict[str, type[Constraint]]:
    """Those of the package, and every imported subclass that has a `saved_as` of its own."""
    kinds: dict[str, type[Constraint]] = {}
    unvisited: list[type[Constraint]] = [*_BUILT_IN, *Constraint.__subclasses__()]
    for kind in unvisited:
        unvisited += kind.__subclasses__()
        if (name := vars(kind).get("saved_as")) and kind not in _YIELDING:
            kinds.setdefault(name, kind)
    return {kind.saved_as: kind for kind in _YIELDING} | kinds
