"""Autopilots' fences: QGroundControl plans, Mission Planner waypoints and ArduPilot fence text.

All put latitude first. A vehicle must be inside every inclusion fence, as in PX4 and ArduPilot.
"""

import itertools
import re
from typing import Any

import numpy as np

from ..._arrays import Numeric
from ..outline import as_vertices, check_vertex_count
from .drawing import Drawing, Role, Zone, as_radius
from .text import member

# MAVLink's MAV_CMD_NAV_FENCE_* commands.
_POLYGONS: dict[float, Role] = {5001: "fence", 5002: "forbidden"}
_CIRCLES: dict[float, Role] = {5003: "fence", 5004: "forbidden"}
_WAYPOINT, _RETURN_POINT = 16, 5000


def _zone(name: str, points: Numeric, role: Role, radius: float | None = None) -> Zone:
    ring = as_vertices(name, points)
    if np.abs(ring[:, 0]).max() > 90:
        raise ValueError(f"{name} has latitude {np.abs(ring[:, 0]).max():g}; put latitude first")
    return Zone(name, [ring[:, ::-1]], role, radius)


def read_plan(document: dict[str, Any]) -> Drawing:
    fence, drawing = member(document, "geoFence", dict, {}), Drawing("degrees", geodesic=True)
    polygons, circles = member(fence, "polygons", list, []), member(fence, "circles", list, [])
    if fence.get("polygon"):
        # Version 1 of the format has a single inclusion polygon.
        polygons = [*polygons, {"polygon": fence["polygon"], "inclusion": True}]
    for index, entry in enumerate(polygons + circles):
        name = f"fence {index}"
        role: Role = "fence" if member(entry, "inclusion", bool) else "forbidden"
        if index < len(polygons):
            drawing.zones.append(_zone(name, member(entry, "polygon", list), role))
        else:
            circle = member(entry, "circle", dict)
            radius = as_radius(name, circle.get("radius"))
            drawing.zones.append(_zone(name, [member(circle, "center", list)], role, radius))
    known = ("polygon", "polygons", "circles", "version", "breachReturn")
    drawing.skipped += [f"geoFence.{key:.40}" for key in fence if key not in known and fence[key]]
    return drawing


def read_waypoints(text: str) -> Drawing:
    header, _, body = text.lstrip().partition("\n")
    if not header.startswith("QGC WPL"):
        raise ValueError("its first line must be QGC WPL 110, as Mission Planner writes it")
    drawing, rows = Drawing("degrees", geodesic=True), iter(_rows(body, 12, first_line=2))
    for line, row in rows:
        name, command, size = f"the fence at line {line}", row[3], row[4]
        if command in _CIRCLES:
            drawing.zones.append(_zone(name, [row[8:10]], _CIRCLES[command], as_radius(name, size)))
        elif command in _POLYGONS:
            # Every vertex gives the number of vertices, and nothing else parts two polygons.
            more = int(size) - 1 if 3 <= size < 1e6 else 0
            group = [row, *(other for _, other in itertools.islice(rows, more))]
            if not more or [other[3:5] for other in group] != [row[3:5]] * (more + 1) or size % 1:
                raise ValueError(
                    f"{name} says that it has {size:g} vertices, but they do not follow; "
                    "save the fence again"
                )
            drawing.zones.append(_zone(name, [other[8:10] for other in group], _POLYGONS[command]))
        elif command != _RETURN_POINT and (row[0], command) != (0, _WAYPOINT):
            drawing.skipped.append(f"command {command:g} at line {line}")
    return drawing


def is_fence_text(text: str) -> bool:
    """Whether it is a return point and then a closed ring, in degrees and with no header."""
    try:
        points = np.array([row for _, row in _rows(text, 2)]).reshape(-1, 2)
    except ValueError:
        return False
    closed = len(points) > 4 and (points[1] == points[-1]).all() and (points[0] != points[1]).any()
    return bool(closed and (np.abs(points) <= [90, 180]).all())


def read_fence_text(text: str, return_point: bool) -> Drawing:
    points = [row for _, row in _rows(text, 2)]
    if len(points) < 3:
        raise ValueError("it needs three or more lines, each a latitude and a longitude")
    if return_point and points[1] != points[-1]:
        raise ValueError(
            "a fence is a return point and then corners, of which the last repeats the first; "
            "add that line, or name the file .poly if it has no return point"
        )
    return Drawing("degrees", [_zone("the fence", points[return_point:], "fence")], geodesic=True)


def _rows(text: str, width: int, first_line: int = 1) -> list[tuple[int, list[float]]]:
    check_vertex_count(text.count("\n") // 2)
    rows = []
    for number, line in enumerate(text.split("\n"), first_line):
        line = line.partition("#")[0].strip()
        words = re.split(r"[\s;]+", line.replace(",", "."))
        words = words if len(words) == width and "." not in line else re.split(r"[\s;,]+", line)
        try:
            row = [float(word) for word in words if word]
        except ValueError:
            row = [np.nan]
        if row and len(row) != width:
            raise ValueError(f"line {number} must hold {width} numbers; got {line!r:.60}")
        rows += [(number, row)] if row else []
    return rows
