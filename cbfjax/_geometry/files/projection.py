"""From a file's coordinates to degrees, and from degrees to local metres."""

import functools
from typing import Any

import numpy as np
import shapely

from .. import outline
from ..frame import MAX_REACH, Frame

_LONGEST_EDGE_DEGREES = 0.02
CIRCLE_VERTICES = 128
# The share of its radius by which a polygon around a circle reaches past one inside it.
CIRCLE_GAP = 1 / np.cos(np.pi / CIRCLE_VERTICES) - 1


@functools.lru_cache(maxsize=16)
def transformer(system: Any) -> Any:
    import pyproj

    try:
        found = pyproj.Transformer.from_crs(system, "OGC:CRS84", always_xy=True)
    except pyproj.exceptions.ProjError:
        found = None
    if found is None or pyproj.CRS(system).is_geocentric:
        raise ValueError(
            f"its coordinate system {system!r:.80} is unknown; name one such as EPSG:32632"
        )
    return found


def in_degrees(ring: np.ndarray, system: Any) -> np.ndarray:
    """A ring in a named coordinate reference system, with x or longitude first."""
    convert = transformer(system)
    if len(ring) > 1 and not (convert.source_crs is None or convert.source_crs.is_geographic):
        longest = max(1000.0, np.ptp(ring, axis=0).max() / 1000)
        line = shapely.segmentize(shapely.LineString(np.r_[ring, ring[:1]]), longest)
        ring = shapely.get_coordinates(line)
    degrees = np.stack(convert.transform(*ring.T), axis=1)
    if not np.isfinite(degrees).all():
        raise ValueError(f"its coordinates lie outside the system {system!r:.80}; check the crs")
    return degrees


def circle(centre: np.ndarray, radius: float, degrees: bool, around: bool) -> np.ndarray:
    """A polygon around a circle, or inside it."""
    reach = radius * (1 + CIRCLE_GAP * around)
    bearings = np.linspace(0, 360, CIRCLE_VERTICES, endpoint=False)
    if not degrees:
        return centre + reach * np.c_[np.sin(np.radians(bearings)), np.cos(np.radians(bearings))]
    import pyproj

    lons, lats, reaches, _ = np.broadcast_arrays(*centre, reach, bearings)
    lons, lats, _ = pyproj.Geod(ellps="WGS84").fwd(lons, lats, bearings, reaches)
    return np.c_[lons, lats]


def could_be_degrees(points: np.ndarray) -> bool:
    reach = np.abs(points).max(axis=0)
    return bool(reach.max() <= 180 and reach.min() <= 90)


def check_degrees(points: np.ndarray) -> None:
    (west, south), (east, north) = points.min(axis=0), points.max(axis=0)
    if not (max(-south, north) <= 90 and max(-west, east) <= 360):
        raise ValueError(
            f"its coordinates reach ({west:g}, {south:g}) to ({east:g}, {north:g}), which cannot "
            'be longitude and latitude; put longitude first, or pass crs= or units="metres"'
        )


def middle(shape: shapely.Geometry) -> Frame:
    west, south, east, north = shape.bounds
    return Frame(round(((west + east) / 2 + 180) % 360 - 180, 6), round((south + north) / 2, 6))


def projected(
    shape: shapely.Geometry, frame: Frame, outward: bool
) -> tuple[shapely.Geometry, float]:
    """A shape in degrees as local metres, and how far its edges were moved to the safe side."""
    reach = np.hypot(*frame.to_local(*shapely.get_coordinates(shape).T).T).max()
    if not reach <= MAX_REACH:
        raise ValueError(
            f"read as degrees it reaches {reach / 1e3:,.0f} km from the origin {tuple(frame)}, and "
            f'the limit is {MAX_REACH / 1e3:.0f} km; check the frame, or pass units="metres"'
        )
    shape = shapely.segmentize(outline.tidy(shape, speck=0), _LONGEST_EDGE_DEGREES)
    # An edge that is straight in degrees bows in metres. Moving by the largest bow keeps the
    # result safe on either reading of the edge.
    edges = outline.boundary_edges(shape)
    chords = shapely.linestrings(frame.to_local(edges[..., 0], edges[..., 1]))
    bow = shapely.distance(chords, shapely.points(frame.to_local(*edges.mean(axis=1).T))).max()
    local = shapely.transform(shape, lambda points: frame.to_local(*points.T))
    shift = 1.05 * bow + 1e-6
    return local.buffer(shift if outward else -shift, join_style="mitre"), shift
