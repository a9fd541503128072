"""Host side of sampling: simple shapes that cover each cell, to draw positions from."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._arrays import is_traced
from .._callback import on_host
from .._geometry import Region, cell_boxes, cell_simplices

# Above this, a triangulation has too many simplices, and boxes serve instead.
_MOST_TRIANGULATED = 4


class Pieces(NamedTuple):
    """Simplices or boxes `corner + weights·edges`, sorted by cell."""

    corners: Array
    edges: Array
    ends: Array  # a piece's cell, plus the share of that cell taken by it and the pieces before it
    log_volumes: Array  # of each cell's pieces together
    is_simplex: Array
    lower: Array  # each cell's bounding box
    upper: Array


def pieces_of(region: Region) -> Pieces:
    """The cover of a region. A traced region is measured through a callback, and gets boxes."""
    if not is_traced(region):
        return _pieces(region, region.dim <= _MOST_TRIANGULATED)
    cells, n, dtype = len(region.cells), region.dim, region.offsets.dtype
    shapes = (cells, n), (cells, n, n), (cells,), (cells,), (), (cells, n), (cells, n)
    return on_host(
        lambda concrete: _pieces(concrete, triangulate=False),
        Pieces._make(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes),
        region,
    )


def _pieces(region: Region, triangulate: bool) -> Pieces:
    lower, upper = cell_boxes(region)
    n = region.dim
    if triangulate:
        simplices, cells = cell_simplices(region)
        order = np.argsort(cells, kind="stable")
        simplices, cells = simplices[order], cells[order]
        corners, edges = simplices[:, 0], simplices[:, 1:] - simplices[:, :1]
        volumes = np.abs(np.linalg.det(edges)) / math.factorial(n)
    else:
        corners, edges = lower, (upper - lower)[:, :, None] * np.eye(n)
        cells, volumes = np.arange(len(lower)), np.prod(upper - lower, axis=1)
    totals = np.bincount(cells, volumes, len(lower))
    if not np.isfinite(totals).all():
        raise ValueError("The region is unbounded, so it cannot be sampled. Close it with a box.")
    ends = np.cumsum(volumes / totals[cells])
    fields = corners, edges, ends, np.log(totals), triangulate, lower, upper
    return Pieces._make(np.asarray(field, region.offsets.dtype) for field in fields)
