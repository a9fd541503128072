"""The [body] table and the [[constraints]]."""

import functools
import inspect
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._barriers.base import Constraint
from .._bodies.body import Body
from .._constraints.avoid import Avoid
from .._constraints.contact import Contact
from .._constraints.kinds import named_kinds
from .._constraints.speed_zone import SpeedZone
from .._constraints.state import State
from .._constraints.tilt import Tilt
from .._constraints.tool_speed import ToolSpeed
from .._geometry import Frame
from .._robots.robot import Robot
from .._store.kinds import arguments
from .._systems.base import System
from .contact import read_contact
from .obstacles import read_fixed
from .regions import read_region
from .sources import Sources
from .table import Table
from .users import made_by, tracing
from .zones import KEYS as ZONE_KEYS
from .zones import read_zone

_KEYS = {"h": ("function",), "body": ()}  # for the arguments that have no key of their own name
_ON_ROBOT = Contact, Tilt, ToolSpeed  # Their first argument is the system.


def read_constraints(
    top: Table, system: System, sources: Sources, sees: bool, frame: Frame | None = None
) -> list[Constraint]:
    """With `sees`, one of them keeps the body clear of obstacles that are given at run time."""
    body = functools.cache(lambda: _read_body(top, system, sources))
    found = [_one(table, body, system, sources, frame) for table in top.tables("constraints")]
    if sees and not any(isinstance(one, Avoid) for one in found):
        found.append(Avoid(body()))
    if "body" in top and not body.cache_info().currsize:
        raise ValueError(
            "[body] is used by no constraint and no [[obstacles]]. To keep a ball off the walls, "
            "set region.shrink to its radius."
        )
    return found


def _one(
    table: Table, body: Callable[[], Body], system: System, sources: Sources, frame: Frame | None
) -> Constraint:
    def argument(name: str) -> object:
        if name == "body":
            return body()
        if name == "robot" and on_robot:
            if not isinstance(system, Robot):
                raise ValueError('It needs a [system] of kind "urdf", "mjcf" or "joined".')
            return system
        if name == "frame" and on_robot:
            return table.get(name, str)
        if name == "obstacles" and table.data[name] == "scenery":
            if not isinstance(system, Robot) or not len(system.scenery):
                raise ValueError('obstacles = "scenery" needs an MJCF file that has a scene.')
            return system.scenery
        if name == "obstacles":
            return read_fixed(table.tables(name))
        if name == "region":
            space = table.table(name)
            open_sided = "normals" in space and "shrink" not in space
            return read_region(space, system, sources, obstacle=open_sided)
        if name != "h":
            return jnp.asarray(table.numbers(name))
        h = sources.function(reference := table.get("function", str))
        if kinds[chosen] is not State:  # That one is tried with what the run gives it.
            with tracing(reference):
                jax.eval_shape(lambda: h(jnp.zeros(system.layout.dim)))
        return h

    kinds = dict(sorted(named_kinds().items()))
    keys = {
        name: [key for one in arguments(kind) for key in _KEYS.get(one, (one,))]
        for name, kind in kinds.items()
    }
    keys |= {name: keys[name][1:] for name, kind in kinds.items() if kind in _ON_ROBOT}
    zones = {name: own for name, own in ZONE_KEYS.items() if kinds.get(name) in (None, SpeedZone)}
    chosen = table.kind(keys | zones | {"python": ["function"]})
    on_robot = kinds.get(chosen) in _ON_ROBOT
    with table.blamed():
        if chosen in zones:
            return read_zone(chosen, table, system, sources, frame)
        if kinds.get(chosen) is Contact:
            return read_contact(table, system)
        if chosen == "python":
            return made_by(table, sources, Constraint, "a constraint from cbfjax.constraints")
        parameters = list(inspect.signature(kinds[chosen].__init__).parameters.values())[1:]
        names = [one.name for one in parameters if one.default is one.empty or one.name in table]
        return kinds[chosen](**{name: argument(name) for name in names})


def _read_body(top: Table, system: System, sources: Sources) -> Body:
    if "body" not in top:
        if isinstance(system, Robot):
            return system.body
        if "fleet" in top:
            return Body.ball(top.table("fleet").numbers("radius").max(initial=0))
        raise ValueError("The robot has no shape to keep clear. Add [body] with its radius.")
    table = top.table("body").allow("radius", "function", "footprint", "overshoot")
    with table.blamed():
        if "function" in table:
            return made_by(table.allow("function"), sources, Body, "a cbfjax.Body")
        if "footprint" in table:
            own = table.allow("footprint", "overshoot").given(float, "overshoot")
            return Body.footprint(table.numbers("footprint"), **own)
        return Body.ball(table.allow("radius").get("radius", float))
