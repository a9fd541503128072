"""The [region] table."""

import functools
import operator
from typing import Any

from .._geometry import Region
from .._systems.base import System
from .._systems.robots.robot import Robot
from .sources import Sources
from .table import Table, advice

_SHAPES = {
    "lower": ("lower", "upper"),
    "normals": ("normals", "offsets", "cells"),
    "outline": ("outline", "holes"),
    "file": ("file", "units"),
    "from": ("from",),
    "parts": ("parts",),
}
_CHANGES = ("floor", "ceiling", "obstacles", "shrink")


def read_region(
    table: Table, system: System, sources: Sources, frame: Any = None, obstacle: bool = False
) -> Region:
    """A shape, extruded, less its obstacles, and shrunk: in that order."""
    table.allow(*(key for keys in _SHAPES.values() for key in keys), *_CHANGES)
    shapes = [name for name, keys in _SHAPES.items() if any(key in table for key in keys)]
    if len(shapes) != 1:
        raise ValueError(f"[{table.name}] needs one shape. {advice('', _SHAPES)} Got {shapes}.")
    if obstacle and "shrink" in table:
        raise ValueError(f"{table.path('shrink')} would thin an obstacle. Shrink the region.")
    with table.blamed():
        region = _shape(shapes[0], table, system, sources, frame, obstacle)
        if "floor" in table or "ceiling" in table:
            region = region.extrude(table.get("floor", float), table.get("ceiling", float))
        for inner in _tables(table, "obstacles"):
            region -= read_region(inner, system, sources, region.frame or frame, obstacle=True)
        return region.shrink(table.get("shrink", float, 0.0))


def robot_of(table: Table, key: str, system: System) -> Robot:
    word = table.choice(key, ["urdf", "mjcf"])
    if not isinstance(system, Robot):
        raise ValueError(f'{table.path(key)} = "{word}" needs a system of kind "urdf" or "mjcf".')
    return system


def _shape(
    shape: str, table: Table, system: System, sources: Sources, frame: Any, obstacle: bool
) -> Region:
    if shape == "lower":
        return Region.box(table.numbers("lower"), table.numbers("upper"))
    if shape == "normals":
        walls = table.numbers("normals"), table.numbers("offsets"), table.get("cells", list, None)
        return Region.from_halfspaces(*walls, allow_unbounded=obstacle)
    if shape == "outline":
        return Region.from_polygon(table.numbers("outline"), table.get("holes", list, []))
    if shape == "file":
        path = sources.file(table.get("file", str))
        return Region.load(path, units=table.get("units", str, None), frame=frame)
    if shape == "from":
        return robot_of(table, "from", system).region
    parts: list[Region] = []
    for inner in _tables(table, "parts"):
        parts.append(read_region(inner, system, sources, frame, obstacle))
        frame = frame or parts[-1].frame
    if not parts:
        raise ValueError(f"{table.path('parts')} is empty.")
    return functools.reduce(operator.or_, parts)


def _tables(table: Table, key: str) -> list[Table]:
    return [
        Table(f"{table.path(key)}[{i}]", data) for i, data in enumerate(table.get(key, list, []))
    ]
