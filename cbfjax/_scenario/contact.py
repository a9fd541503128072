"""The [[constraints]] of kind "contact"."""

from .._constraints.allowances import Pair
from .._constraints.contact import Contact
from .._obstacles.obstacles import Obstacles
from .._robots.robot import Robot
from .._systems.base import System
from .obstacles import read_fixed
from .table import Table


def read_contact(table: Table, system: System) -> Contact:
    if not isinstance(system, Robot):
        raise ValueError('It needs a [system] of kind "urdf", "mjcf" or "joined".')
    listed, more = table.table("things"), table.given(float, "obstacle_error")
    if isinstance(table.data.get("stand_off"), dict):
        links = table.table("stand_off")
        more["stand_off"] = links.given(float, *links.data)
    else:
        more |= table.given(float, "stand_off")
    things = {name: _thing(listed, name, system) for name in listed.data}
    allow, depth = _rules(table, "allow"), _rules(table, "depth")
    return Contact(system, things, table.get("movable", list, []), allow, depth, **more)


def _thing(listed: Table, name: str, robot: Robot) -> Obstacles:
    """One shape, a list of them, or "scenery"."""
    value = listed.data[name]
    if value == "scenery":
        if not len(robot.scenery):
            raise ValueError(f'{listed.path(name)} = "scenery" needs an MJCF file with a scene.')
        return robot.scenery
    shapes = read_fixed(listed.tables(name) if isinstance(value, list) else [listed.table(name)])
    if shapes is None:
        raise ValueError(f"{listed.path(name)} needs at least one shape.")
    return shapes


def _rules(table: Table, key: str) -> dict[Pair, float]:
    rules = table.get(key, list, [])
    for rule in rules:
        kinds = [type(one) for one in rule] if isinstance(rule, list) else []
        if kinds not in ([str, str, float], [str, str, int]):
            raise ValueError(
                f'{table.path(key)} must be a list such as [["finger", "cube", 0.1]]; got {rule!r}.'
            )
    return {(a, b): value for a, b, value in rules}
