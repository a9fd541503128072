"""The [system], [limits] and [filter] tables."""

import dataclasses
from typing import Any

import numpy as np

from .._certify import design
from .._certify.paper_rule import fitting_shrink
from .._filter import Gains, SafetyFilter
from .._limits import Ball, Box, Limits, Polytope
from .._safe_set import SafeSet
from .._store import load_filter
from .._store.kinds import SOLVERS, SYSTEMS, arguments
from .._systems.base import System
from .regions import read_region, robot_of
from .robots import ROBOT_KEYS, ROBOT_KINDS, read_robot
from .sources import Sources
from .table import Table

_GAINS = arguments(Gains)


def read_system(table: Table, sources: Sources) -> System:
    table.allow(
        "kind", "function", *ROBOT_KEYS, *{a for kind in SYSTEMS.values() for a in arguments(kind)}
    )
    kind = table.choice("kind", [*SYSTEMS, *ROBOT_KINDS, "python"])
    with table.blamed():
        if kind in ROBOT_KINDS:
            return read_robot(kind, table, sources)
        if kind == "python":
            reference = table.allow("kind", "function").get("function", str)
            return _call(reference, sources.function(reference))
        names = arguments(SYSTEMS[kind])
        values = table.allow("kind", *names).given(np.ndarray, *names)
        return SYSTEMS[kind](**values | ({"n": table.get("n", int)} if "n" in names else {}))


def _call(reference: str, function: Any) -> System:
    try:
        system = function if isinstance(function, System) else function()
    except Exception as error:  # the user's function can raise anything
        raise ValueError(f"{reference}() raised {type(error).__name__}: {error}") from error
    if not isinstance(system, System):
        raise ValueError(
            f"{reference}() must return a system, such as systems.from_functions(...)."
        )
    return system


def read_filter(top: Table, sources: Sources) -> SafetyFilter:
    table = top.table("filter", {})
    table.allow(
        "file",
        "gamma",
        "epsilon",
        "dt",
        "union",
        "solver",
        "max_iterations",
        "speed_reserve",
        *_GAINS,
    )
    if "file" in table:
        if len(table.data) > 1 or "region" in top or "limits" in top:
            raise ValueError("filter.file holds the region, limits and settings. Leave those out.")
        own = read_system(top.table("system"), sources) if "system" in top else None
        return load_filter(sources.file(table.get("file", str)), system=own)

    system = read_system(top.table("system"), sources)
    region = read_region(top.table("region"), system, sources)
    limits = top.table("limits", {}).allow("inputs", "velocity")
    inputs, velocity = (_read_limits(limits, key, system) for key in ("inputs", "velocity"))
    with table.blamed():
        solver = SOLVERS[table.choice("solver", SOLVERS, "active_set")]
        options = {"dt": table.get("dt", float, None), "union": table.get("union", str, None)}
        options["solver"] = solver(**table.given(int, "max_iterations"))
        options |= table.given(float, "speed_reserve")
        epsilon = table.get("epsilon", float, None)
        if "gamma" not in table:
            filt = design(
                system, region, inputs=inputs, velocity=velocity, epsilon=epsilon, **options
            )
        else:
            safe_set = SafeSet(
                region, table.get("gamma", float), 1 if epsilon is None else epsilon, velocity
            )
            if epsilon is None:
                fitting = safe_set.gamma * fitting_shrink(safe_set)
                safe_set = dataclasses.replace(safe_set, epsilon=fitting)
            filt = SafetyFilter(system, safe_set, inputs, **options)
        gains = dataclasses.replace(filt.gains, **table.given(float, *_GAINS))
        return dataclasses.replace(filt, gains=gains)


def _read_limits(limits: Table, key: str, system: System) -> Limits | None:
    if key not in limits:
        return None
    if isinstance(limits.data[key], str):
        return getattr(robot_of(limits, key, system), key)
    table = limits.table(key).allow("lower", "upper", "radius", "normals", "offsets")
    with table.blamed():
        if "radius" in table:
            return Ball(table.allow("radius").get("radius", float))
        if "normals" in table or "offsets" in table:
            table.allow("normals", "offsets")
            return Polytope(table.numbers("normals"), table.numbers("offsets"))
        return Box(table.numbers("lower", None), table.numbers("upper", None))
