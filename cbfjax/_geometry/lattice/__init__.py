"""Cover a map of up to millions of corners, in time that grows as its area does.

Behind this file, lengths are in pixels of a lattice and points are complex numbers.
"""

import numpy as np
import shapely
from scipy import ndimage

from ..arguments import check_limit
from ..outline import boundary_edges
from ..pixels import Pixels
from ..polygons import Polygons, pairs
from ..polyhedron import Polyhedron
from .rings import Rings, filled, pieces, smoothed, traced
from .schedule import SMOOTHING, grown

MAX_CORNERS, MAX_OBSTACLES = 6_000_000, 60_000
# The shares of the area that may be missed. A polygon may be what an earlier cover left.
_LOSS, _POLYGON_LOSS = 0.02, 0.008
# Pixels of more metres than this are split, as long as the lattice stays small.
_COARSE, _MOST_SPLIT, _SMALL_LATTICE = 0.05, 16, 4e6
# A polygon's lattice has this many pixels across its typical width, within the limit.
_ACROSS, _LARGE_LATTICE = 60, 16e6


def cover_pixels(
    pixels: Pixels, radius: float, smooth: float | None, depth: float, progress: bool
) -> list[Polyhedron]:
    """Cells that keep `radius` from every pixel that is not chosen. Lengths are in metres."""
    check_limit("the map's walls have {} corners", pixels.corner_count(), MAX_CORNERS)
    rows, columns = (np.flatnonzero(pixels.chosen.any(axis=axis)) for axis in (1, 0))
    free = _without_specks(
        pixels.chosen[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1], pixels.resolution
    )
    split = min(
        np.ceil(pixels.resolution / _COARSE - 0.2), _MOST_SPLIT, np.sqrt(_SMALL_LATTICE / free.size)
    )
    split = max(int(split), 1)
    step, free = pixels.resolution / split, np.pad(free.repeat(split, 0).repeat(split, 1), 1)
    rings, loss = traced(free), _LOSS
    if smooth is None:
        # A robot with a size smooths the walls itself, as it cannot enter their nooks.
        smooth = min(SMOOTHING * step, SMOOTHING * _COARSE) if radius < step else 0.0
    if smooth:
        rings, loss = smoothed(rings, smooth / step * (1 + 1e-9)), _POLYGON_LOSS
        free &= filled(rings, free.shape)
    corners, counts = grown(free, rings, radius / step, depth / step, loss, progress)
    placed = pixels.placed((pairs(corners) - 1) / split + [columns[0], rows[0]])
    return Polygons(placed @ [1, 1j], counts).polyhedra()


def _without_specks(free: np.ndarray, resolution: float) -> np.ndarray:
    """Less free patches of a few small pixels, which stray beams leave in unexplored space."""
    parts, count = ndimage.label(free)
    rows, columns = np.divmod(
        np.flatnonzero(np.diff(free, prepend=False, append=False)), free.shape[1] + 1
    )
    sizes = np.bincount(parts[rows[::2], columns[::2]], columns[1::2] - columns[::2], count + 1)
    kept = sizes > min(4, 0.25 / resolution**2)
    if not kept.any():
        raise ValueError(
            f"the map's {count:,} parts and holes are all specks; check its thresholds"
        )
    free = free if kept[1:].all() else kept[parts]
    obstacles = ndimage.label(~free, np.ones((3, 3)))[1]
    check_limit("the map has {} separate obstacles", obstacles, MAX_OBSTACLES)
    return free


def cover_polygon(
    shape: shapely.Geometry, radius: float, depth: float, progress: bool
) -> list[Polyhedron]:
    """Cells that keep `radius` from the shape's own edges. The lattice only steers them."""
    low, high = np.reshape(shape.bounds, (2, 2))
    step = max(
        2 * shape.area / shape.length / _ACROSS, np.sqrt(np.prod(high - low) / _LARGE_LATTICE)
    )
    step = max(step, (high - low).max() / 2**16)
    origin = low @ [1, 1j] - step * (2 + 2j)
    starts, ends = ((boundary_edges(shape) @ [1, 1j] - origin) / step).T
    following = np.empty(len(starts), dtype=int)
    following[np.argsort(ends)] = np.argsort(starts)
    rings = Rings(starts, following, np.zeros(len(starts)))
    free = filled(rings, tuple(((high - low)[::-1] / step).astype(int) + 5))
    # A wall may be thinner than a pixel.
    on_walls = pieces(rings, 0.5)[0]
    free[on_walls.imag.astype(int), on_walls.real.astype(int)] = False
    corners, counts = grown(free, rings, radius / step, depth / step, _POLYGON_LOSS, progress)
    return Polygons(origin + step * corners, counts).polyhedra()
