"""The [region] table."""

import functools
import operator
from typing import NamedTuple

from .._geometry import Region, companions, widened
from .._robots.robot import Robot
from .._systems.base import System
from .sources import Sources
from .table import Table, advice

_WORDS, _DISTANCES = ("units", "crs"), ("radius", "margin", "smooth")
_FLAGS, _PICKS = ("block_unknown", "keep_out"), ("allow", "forbid", "ignore")
_SHAPES = {
    "lower": ("lower", "upper"),
    "normals": ("normals", "offsets", "cells"),
    "outline": ("outline", "holes"),
    "file": ("file", *_WORDS, *_DISTANCES, *_FLAGS, *_PICKS, "heights"),
    "from": ("from",),
    "parts": ("parts",),
}
_CHANGES = ("floor", "ceiling", "obstacles", "shrink")


class _Setting(NamedTuple):
    """What the tables around a region say of it."""

    frame: tuple[float, float] | None = None
    obstacle: bool = False
    heights: tuple[float, float] | None = None


def read_region(
    table: Table,
    system: System,
    sources: Sources,
    frame: tuple[float, float] | None = None,
    obstacle: bool = False,
) -> Region:
    """A shape, extruded, less its obstacles, and shrunk: in that order."""
    return _read(table, system, sources, _Setting(frame, obstacle))


def _read(table: Table, system: System, sources: Sources, setting: _Setting) -> Region:
    table.allow(*(key for keys in _SHAPES.values() for key in keys), *_CHANGES)
    shapes = [name for name, keys in _SHAPES.items() if any(key in table for key in keys)]
    if len(shapes) != 1:
        raise ValueError(f"[{table.name}] needs one shape. {advice('', _SHAPES)} Got {shapes}.")
    if setting.obstacle and "shrink" in table:
        raise ValueError(f"{table.path('shrink')} would thin an obstacle. Shrink the region.")
    with table.blamed():
        extruded = "floor" in table or "ceiling" in table
        if extruded:
            setting = setting._replace(
                heights=(table.get("floor", float), table.get("ceiling", float))
            )
        region = _shape(shapes[0], table, system, sources, setting)
        around = _Setting(region.frame or setting.frame, True, setting.heights)
        zones = []
        for inner in table.tables("obstacles"):
            zones.append(_read(inner, system, sources, around))
            around = around._replace(frame=around.frame or zones[-1].frame)
        # The robot keeps its radius from what is taken out of a region, too.
        radius = 0.0 if setting.obstacle else _radius(table)
        zones, dim = [widened(zone, radius) if radius else zone for zone in zones], region.dim
        # An obstacle with no heights of its own blocks them all.
        region = functools.reduce(operator.sub, [z for z in zones if z.dim == dim], region)
        region = region.extrude(*setting.heights) if extruded and setting.heights else region
        region = functools.reduce(operator.sub, [z for z in zones if z.dim != dim], region)
        return region.shrink(table.get("shrink", float, 0.0))


def robot_of(table: Table, key: str, system: System) -> Robot:
    word = table.choice(key, ["urdf", "mjcf"])
    if not isinstance(system, Robot):
        raise ValueError(f'{table.path(key)} = "{word}" needs a system of kind "urdf" or "mjcf".')
    return system


def _shape(shape: str, table: Table, system: System, sources: Sources, setting: _Setting) -> Region:
    if shape == "lower":
        return Region.box(table.numbers("lower"), table.numbers("upper"))
    if shape == "normals":
        walls = table.numbers("normals"), table.numbers("offsets"), table.get("cells", list, None)
        return Region.from_halfspaces(*walls, allow_unbounded=setting.obstacle)
    if shape == "outline":
        return Region.from_polygon(table.numbers("outline"), table.get("holes", list, []))
    if shape == "file":
        return _file(table, sources, setting)
    if shape == "from":
        return robot_of(table, "from", system).region
    parts: list[Region] = []
    for inner in table.tables("parts"):
        parts.append(_read(inner, system, sources, setting))
        setting = setting._replace(frame=setting.frame or parts[-1].frame)
    if not parts:
        raise ValueError(f"{table.path('parts')} is empty.")
    return functools.reduce(operator.or_, parts)


def _file(table: Table, sources: Sources, setting: _Setting) -> Region:
    path = sources.file(table.get("file", str))
    options = table.given(float, *_DISTANCES) | table.given(str, *_WORDS)
    options |= table.given(bool, *_FLAGS) | {key: table.data.get(key, ()) for key in _PICKS}
    if options.get("keep_out") and not setting.obstacle:
        raise ValueError(
            f"{table.path('keep_out')} would allow what is forbidden. List it in obstacles."
        )
    if setting.obstacle and options.get("radius") and not options.get("keep_out"):
        raise ValueError(
            f"{table.path('file')} needs keep_out = true, to grow by the robot's radius."
        )
    region = Region.load(
        path, frame=setting.frame, heights=table.numbers("heights", setting.heights), **options
    )
    sources.files += companions(path)
    return region


def _radius(table: Table) -> float:
    return max([table.get("radius", float, 0.0), *map(_radius, table.tables("parts"))])
