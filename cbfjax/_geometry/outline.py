"""Shapely polygons: checked rings in, and conversions to and from convex cells."""

from collections.abc import Callable, Sequence

import numpy as np
import shapely

from . import programs
from .arguments import as_floats, check_limit
from .polygons import all_vertices
from .polyhedron import Polyhedron

MAX_VERTICES, MAX_RINGS = 100_000, 20_000
# Outlines with more vertices than this are simplified inward before they are covered.
_DETAILED = 1_500
_ARC_SEGMENTS = 16


def check_vertex_count(count: int) -> None:
    check_limit("the outline has {} vertices", count, MAX_VERTICES, "simplify or crop it")


def as_vertices(name: str, ring: object) -> np.ndarray:
    """The x and y of a ring's vertices."""
    points = as_floats(name, ring)
    if not isinstance(points, np.ndarray):
        raise ValueError(f"{name} is being traced; build polygons outside jit, vmap and grad")
    if points.ndim != 2 or not 2 <= points.shape[1] <= 4:
        raise ValueError(f"{name} must be a list of (x, y) vertices; got shape {points.shape}")
    if np.isinf(points[:, :2]).any():
        raise ValueError(f"{name} has an infinite coordinate; give finite numbers")
    check_vertex_count(len(points))
    return points[:, :2]


def enclosed(name: str, points: np.ndarray) -> shapely.Polygon:
    """The area inside one ring, open or closed and of either winding."""
    if len(np.unique(points, axis=0)) < 3 or shapely.multipoints(points).convex_hull.area == 0:
        raise ValueError(f"{name} encloses no area; give three or more vertices not on one line")
    shape = shapely.Polygon(points)
    if not shape.is_valid:
        place = shapely.is_valid_reason(shape).partition("[")[2].rstrip("]").replace(" ", ", ")
        raise ValueError(
            f"{name} crosses or touches itself at ({place}); list its vertices in order around it"
        )
    return shape


def with_holes(
    rings: Sequence[np.ndarray], where: str, note: Callable[[str], object]
) -> tuple[shapely.Geometry, list[shapely.Geometry]]:
    """The area inside the first ring and outside the others, and what of those is outside it."""
    check_vertex_count(sum(map(len, rings)))
    outline = enclosed(f"the outline{where}", rings[0])
    holes = [enclosed(f"hole {index}{where}", ring) for index, ring in enumerate(rings[1:])]
    shape = outline.difference(shapely.union_all(holes)) if holes else outline
    if shape.is_empty:
        raise ValueError(f"the region is empty: holes fill the outline{where}. Are they swapped?")
    shapely.prepare(outline)
    strays = np.flatnonzero(~shapely.covers(outline, holes)).tolist() if holes else []
    if strays:
        note(
            f"hole {', '.join(map(str, strays))}{where} lies outside its outline, wholly or in part"
        )
    return shape, [holes[index].difference(outline) for index in strays]


def size_of(shape: shapely.Geometry) -> float:
    x0, y0, x1, y1 = shape.bounds
    return float(np.hypot(x1 - x0, y1 - y0))


def ring_count(shape: shapely.Geometry) -> int:
    return int((1 + shapely.get_num_interior_rings(shapely.get_parts(shape))).sum())


def tidy(shape: shapely.Geometry, speck: float = 1e-12) -> shapely.Geometry:
    """One form for one area: no stray lines, no needless vertices, and a fixed vertex order."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    parts = parts[shapely.area(parts) > speck * shape.area]
    if not len(parts):
        return shapely.Polygon()
    check_limit("the area has {} parts and holes", ring_count(parts), MAX_RINGS)
    shape = shapely.normalize(parts[0] if len(parts) == 1 else shapely.multipolygons(parts))
    noise = 1e-12 * size_of(shape) + 1e-15 * np.abs(shape.bounds).max()
    return shapely.normalize(shape.simplify(noise))


def thinned(shape: shapely.Geometry) -> shapely.Geometry:
    """The shape, with very fine detail given up for at most about 0.1% of its area."""
    if shapely.get_num_coordinates(shape) <= _DETAILED:
        return shape
    step = 5e-4 * shape.area / shape.length
    simpler = tidy(shape.simplify(0.9 * step).buffer(-step, join_style="mitre"))
    fewer = shapely.get_num_coordinates(simpler) < 0.8 * shapely.get_num_coordinates(shape)
    return simpler if fewer and shape.covers(simpler) else shape


def boundary_edges(shape: shapely.Geometry) -> np.ndarray:
    """Every edge (E, 2, 2), directed so that the shape is on its left."""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    real = (ring[1:] == ring[:-1]) & (points[1:] != points[:-1]).any(axis=1)
    return np.stack([points[:-1], points[1:]], axis=1)[real]


def hulls(corners: list[np.ndarray]) -> np.ndarray:
    owners = np.repeat(np.arange(len(corners)), list(map(len, corners)))
    return shapely.convex_hull(shapely.multipoints(np.concatenate(corners), indices=owners))


def union_of(cells: list[Polyhedron]) -> shapely.Geometry:
    """The area of bounded planar cells."""
    centres, radii = programs.inscribed_balls(cells)
    solid = np.flatnonzero(programs.has_interior(centres, radii))
    corners = all_vertices([cells[index] for index in solid], centres[solid])
    if not corners:
        return shapely.Polygon()
    # Snapping closes the cracks that rounding leaves between cells that touch.
    grid = 10 ** (np.floor(np.log10(np.abs(np.concatenate(corners)).max())) - 12)
    snapped = shapely.union_all(shapely.set_precision(hulls(corners), grid), grid_size=grid)
    return tidy(shapely.set_precision(snapped, 0))


def grown(shape: shapely.Geometry, distance: float) -> shapely.Geometry:
    """The points within `distance` of the shape, and a few more, since chords stand for arcs."""
    return shape.buffer(1.005 * distance, quad_segs=_ARC_SEGMENTS) if distance else shape


def eroded(shape: shapely.Geometry, radius: float) -> shapely.Geometry:
    """The points at least `radius` inside the shape.

    Shapely's buffer draws arcs with chords, which come too near a corner. These are tangents.
    """
    edges = boundary_edges(thinned(shape)) @ np.array([1, 1j])
    heading = edges[:, 1:] - edges[:, :1]
    step = np.pi / _ARC_SEGMENTS
    cap = np.exp(1j * step * (np.arange(_ARC_SEGMENTS) + 0.5)) * radius / np.cos(step / 2)
    cap = cap[None, :] * -1j * heading / np.abs(heading)
    outlines = np.c_[edges[:, 1:] + cap, edges[:, :1] - cap]
    capsules = shapely.polygons(np.stack([outlines.real, outlines.imag], axis=-1))
    return tidy(thinned(shape).difference(shapely.union_all(capsules)))
