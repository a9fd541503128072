"""What every reader returns, and its conversion to metres."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from .. import outline
from ..frame import Frame

# The projection stretches distances by 0.1% this far from its origin.
_MAX_REACH = 500e3
_LONGEST_EDGE_DEGREES = 0.02


class Drawing(NamedTuple):
    """An area in the file's coordinates, with their units if the file states them."""

    shape: shapely.Geometry
    units: str | None
    pixels: bool = False


def merged(polygons: Sequence[Sequence[Any]]) -> shapely.Geometry:
    """The union of polygons, each a list of rings with the outline first."""
    if not polygons:
        raise ValueError("it holds no polygon; a region needs an area, not points or lines")
    outline.check_vertex_count(sum(len(ring) for rings in polygons for ring in rings))
    parts = []
    for index, rings in enumerate(polygons):
        where = f" of polygon {index}" if len(polygons) > 1 else ""
        points = [outline.as_vertices(f"a ring{where}", ring) for ring in rings]
        parts.append(outline.with_holes(points, where))
    for outer, inner in shapely.STRtree(parts).query(parts, predicate="contains_properly").T[:1]:
        raise ValueError(
            f"polygon {inner} lies inside polygon {outer}; "
            "make it a hole of that polygon if it is a keep-out, and remove it if not"
        )
    return shapely.union_all(parts)


def in_stated_system(shape: shapely.Geometry, system: str) -> Drawing:
    """A shape in a named coordinate reference system, with x or longitude first."""
    import pyproj

    try:
        convert = pyproj.Transformer.from_crs(system, "OGC:CRS84", always_xy=True).transform
    except pyproj.exceptions.ProjError:
        raise ValueError(
            f"its coordinate system {system!r} is unknown; export it in WGS84 (EPSG:4326)"
        ) from None
    if pyproj.CRS(system).is_projected:
        shape = shapely.segmentize(outline.tidy(shape), max(1000.0, outline.size_of(shape) / 1000))
    return Drawing(shapely.transform(shape, convert, interleaved=False), "degrees")


def could_be_degrees(shape: shapely.Geometry) -> bool:
    reach = np.abs(shapely.get_coordinates(shape)).max(axis=0)
    return bool(reach.max() <= 180 and reach.min() <= 90)


def projected(shape: shapely.Geometry, frame: Frame | None) -> tuple[shapely.Geometry, Frame]:
    """A shape in degrees as local metres, about its own middle unless a frame is given."""
    west, south, east, north = shape.bounds
    if not (max(-south, north) <= 90 and max(-west, east) <= 360):
        raise ValueError(
            f"its coordinates reach ({west:g}, {south:g}) to ({east:g}, {north:g}), which cannot "
            'be longitude and latitude; put longitude first, or pass units="metres"'
        )
    if east - west > 180:
        shape = _across_antimeridian(shape)
        west, _, east, _ = shape.bounds
    if frame is None:
        frame = Frame(
            round(((west + east) / 2 + 180) % 360 - 180, 6), round((south + north) / 2, 6)
        )
    reach = np.hypot(*frame.to_local(*shapely.get_coordinates(shape).T).T).max()
    if not reach <= _MAX_REACH:
        raise ValueError(
            f"read as degrees it reaches {reach / 1e3:,.0f} km from the origin {tuple(frame)}, and "
            f'the limit is {_MAX_REACH / 1e3:.0f} km; check the frame, or pass units="metres"'
        )
    shape = shapely.segmentize(outline.tidy(shape), _LONGEST_EDGE_DEGREES)
    # An edge that is straight in degrees bows in metres. Moving in by the largest bow keeps the
    # result inside on either reading of the edge.
    edges = outline.boundary_edges(shape)
    chords = shapely.linestrings(frame.to_local(edges[..., 0], edges[..., 1]))
    bow = shapely.distance(chords, shapely.points(frame.to_local(*edges.mean(axis=1).T))).max()
    local = shapely.transform(shape, lambda points: frame.to_local(*points.T))
    return local.buffer(-1.05 * bow - 1e-6, join_style="mitre"), frame


def _across_antimeridian(shape: shapely.Geometry) -> shapely.Geometry:
    parts = shapely.transform(shapely.get_parts(shape), lambda p: np.c_[p[:, 0] % 360, p[:, 1]])
    if not shapely.is_valid(parts).all():
        raise ValueError("it spans over 180 degrees of longitude; split it at the antimeridian")
    return shapely.union_all(parts)
