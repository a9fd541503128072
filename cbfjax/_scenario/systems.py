"""The [system] and [uncertainty] tables."""

import numpy as np

from .._store.kinds import SYSTEMS, arguments
from .._systems.base import System
from .._systems.ode import from_ode
from .._uncertainty import Uncertainty
from .robots import ROBOT_KEYS, ROBOT_KINDS, read_robot
from .sources import Sources
from .table import Table
from .users import made_by, tracing


def read_system(table: Table, sources: Sources) -> System:
    built_in = {name for kind in SYSTEMS.values() for name in arguments(kind)}
    table.allow("kind", "function", "m", "size", *ROBOT_KEYS, *built_in)
    kind = table.choice("kind", [*SYSTEMS, *ROBOT_KINDS, "ode", "python"])
    with table.blamed():
        if kind in ROBOT_KINDS:
            return read_robot(kind, table, sources)
        if kind == "ode":
            return _read_ode(table.allow("kind", "function", "n", "m", "size"), sources)
        if kind == "python":
            table.allow("kind", "function")
            return made_by(table, sources, System, "a system, such as systems.from_functions(...)")
        names = arguments(SYSTEMS[kind])
        values = table.allow("kind", *names).given(np.ndarray, *names)
        if kind == "car":
            values |= {name: table.get(name, float) for name in ("wheelbase", "max_steering")}
        return SYSTEMS[kind](**values | ({"n": table.get("n", int)} if "n" in names else {}))


def _read_ode(table: Table, sources: Sources) -> System:
    f = sources.function(reference := table.get("function", str))
    sizes = table.get("n", int), table.get("m", int), table.get("size", int, None)
    with tracing(reference, but=ValueError):
        return from_ode(f, *sizes)


def read_uncertainty(table: Table, sources: Sources) -> Uncertainty:
    table.allow("design", *arguments(Uncertainty))
    spread, lag = table.table("spread", {}), None
    if isinstance(table.data.get("lag"), dict):
        lag = tuple(map(table.table("lag").allow("lower", "upper").numbers, ("lower", "upper")))
    elif "lag" in table:
        lag = table.numbers("lag").tolist()
    with table.blamed():
        return Uncertainty(
            plant=read_system(table.table("plant"), sources) if "plant" in table else None,
            spread=spread.given(np.ndarray, *spread.data),
            **table.given(np.ndarray, "disturbance", "noise"),
            **table.given(float, "disturbance_period", "delay", "sigmas", "obstacle_error"),
            lag=lag,
            **table.given(float, "smoothing", "missed_chance"),
            **table.given(int, "missed"),
        )
