"""The kinds of constraint that files can name."""

from .._barriers.base import Constraint
from .avoid import Avoid
from .function import Function
from .inside import Inside
from .self_collision import SelfCollision
from .speed_zone import SpeedZone
from .state import State

_BUILT_IN = Avoid, Function, Inside, SelfCollision
_YIELDING = SpeedZone, State  # A user's class may have had one of their names first.


def named_kinds() -> dict[str, type[Constraint]]:
    """Those of the package, and every imported subclass that has a `saved_as` of its own."""
    kinds: dict[str, type[Constraint]] = {}
    unvisited: list[type[Constraint]] = [*_BUILT_IN, *Constraint.__subclasses__()]
    for kind in unvisited:
        unvisited += kind.__subclasses__()
        if (name := vars(kind).get("saved_as")) and kind not in _YIELDING:
            kinds.setdefault(name, kind)
    return {kind.saved_as: kind for kind in _YIELDING} | kinds
