"""Limits on an input, a velocity or the braking."""

import functools
import operator

from .._limits import Ball, Box, Limits, Polytope
from .._systems.base import System
from .._systems.multirotor import Multirotor
from .regions import robot_of
from .table import Table


def read_limits(outer: Table, key: str, system: System) -> Limits | None:
    """One set of limits, or a list of those that hold at once."""
    if key not in outer:
        return None
    entries = outer.data[key] if isinstance(outer.data[key], list) else [outer.data[key]]
    if not entries:
        raise ValueError(f"{outer.path(key)} is empty. Leave it out for no limits.")
    parts = [_one(Table(outer.name, {key: entry}), key, system) for entry in entries]
    return functools.reduce(operator.and_, parts)


def _one(outer: Table, key: str, system: System) -> Limits:
    if isinstance(system, Multirotor) and (key, outer.data[key]) == ("inputs", "multirotor"):
        return system.inputs
    if isinstance(outer.data[key], str) and key != "braking":
        return getattr(robot_of(outer, key, system), key)
    table = outer.table(key).allow("lower", "upper", "radius", "normals", "offsets")
    kinds = [("radius",), ("normals", "offsets"), ("lower", "upper")]
    if sum(any(name in table for name in names) for names in kinds) > 1:
        raise ValueError(f"{table.name} mixes two kinds of limit. List them: [{{ … }}, {{ … }}].")
    with table.blamed():
        if "radius" in table:
            return Ball(table.numbers("radius"))
        if "normals" in table or "offsets" in table:
            return Polytope(table.numbers("normals"), table.numbers("offsets"))
        return Box(table.numbers("lower", None), table.numbers("upper", None))
