"""The geofence of a QGroundControl plan."""

from typing import Any

import numpy as np
import pyproj
import shapely

from ..outline import as_vertices, check_vertex_count, enclosed
from .drawing import Drawing
from .text import member

_CIRCLE_VERTICES = 128


def read_plan(document: dict[str, Any]) -> Drawing:
    """Inside every inclusion fence and outside every exclusion fence, as PX4 and ArduPilot do."""
    fence = member(document, "geoFence", dict, {})
    polygons, circles = member(fence, "polygons", list, []), member(fence, "circles", list, [])
    if fence.get("polygon"):
        # Version 1 of the format has a single inclusion polygon.
        polygons = [*polygons, {"polygon": fence["polygon"], "inclusion": True}]
    outlines = [member(entry, "polygon", list) for entry in polygons]
    check_vertex_count(sum(map(len, outlines)) + _CIRCLE_VERTICES * len(circles))
    inclusive = [member(entry, "inclusion", bool) for entry in polygons + circles]
    if not any(inclusive):
        raise ValueError("it has no inclusion fence, so the region is unbounded; add one")
    rings = [as_vertices("a fence polygon", outline)[:, ::-1] for outline in outlines]
    rings += [_circle(member(entry, "circle", dict), entry["inclusion"]) for entry in circles]
    if np.ptp(np.concatenate(rings)[:, 0]) > 180:
        rings = [np.c_[ring[:, 0] % 360, ring[:, 1]] for ring in rings]
    areas = np.array([enclosed(f"fence {i} (lon, lat)", ring) for i, ring in enumerate(rings)])
    shape = shapely.intersection_all(areas[inclusive])
    if shape.area == 0:
        raise ValueError(
            "its inclusion fences do not overlap, and a vehicle must be inside all of them; "
            "keep one, or save each in its own plan and join the regions with |"
        )
    for area in areas[np.logical_not(inclusive)]:
        shape = shape.difference(area)
    return Drawing(shape, "degrees")


def _circle(circle: dict[str, Any], inclusion: bool) -> np.ndarray:
    """A polygon inside an inclusion circle, or around an exclusion circle."""
    lat, lon = as_vertices("a circle's center", [member(circle, "center", list)])[0]
    radius = circle.get("radius")
    if isinstance(radius, bool) or not isinstance(radius, int | float) or not 0 < radius < 1e7:
        raise ValueError(f"a circle's radius must be a positive number of metres; got {radius!r}")
    if abs(lat) > 90:
        raise ValueError(f"a circle's center has latitude {lat:g}; put latitude first")
    reach = radius if inclusion else radius / np.cos(np.pi / _CIRCLE_VERTICES)
    bearings = np.linspace(0, 360, _CIRCLE_VERTICES, endpoint=False)
    lons, lats, bearings, reaches = np.broadcast_arrays(lon, lat, bearings, reach)
    lons, lats, _ = pyproj.Geod(ellps="WGS84").fwd(lons, lats, bearings, reaches)
    return np.c_[lons, lats]
