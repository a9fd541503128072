"""The boxes, corners and simplices of a region's cells. They need concrete walls."""

import itertools

import numpy as np

from .. import polyhedron, programs
from ..fields import Fields
from ..polygons import all_vertices
from .table import CellTable, balls, boxes, table_of


def cell_boxes(region: Fields) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's bounding box, as (lower[C, n], upper[C, n]); infinite where it is unbounded."""
    lower, upper = boxes(table := table_of(region))
    if not np.isfinite(upper - lower).all() and balls(table)[1].min() < 0:
        raise ValueError("a cell is empty since its walls were moved; rebuild with from_halfspaces")
    return lower.copy(), upper.copy()


def require_bounded(table: CellTable) -> None:
    lower, upper = boxes(table)
    for cell, axis in np.argwhere(~np.isfinite(upper - lower))[:1]:
        side = "upper" if np.isfinite(lower[cell, axis]) else "lower"
        raise ValueError(
            f"the region is unbounded: cell {cell} has no {side} limit on coordinate {axis}. "
            "Add a wall there, or build it with allow_unbounded=True and intersect it with a box"
        )


def cell_vertices(region: Fields, shrink: float = 0.0) -> list[np.ndarray]:
    """The corners (k, n) of each cell with its faces moved in by `shrink`; k = 0 if it is empty."""
    table = table_of(region)
    require_bounded(table)
    centres, radii = balls(table)
    alive = programs.has_interior(centres, radii - shrink)
    cells = [cell.shrunk(shrink) for cell in itertools.compress(table.polyhedra(), alive)]
    found = iter(all_vertices(cells, centres[alive]))
    return [next(found) if kept else np.empty((0, table.dim)) for kept in alive]


def cell_simplices(region: Fields) -> tuple[np.ndarray, np.ndarray]:
    """Simplices (S, n + 1, n) that tile each cell, and the cell (S,) that each belongs to."""
    vertices = cell_vertices(region)
    many = sum(map(bool, map(len, vertices))) >= polyhedron.MANY and region.normals.shape[1] == 2
    tiles = {
        cell: _fan(corners) if many else polyhedron.simplices(corners)
        for cell, corners in enumerate(vertices)
        if len(corners) > 2 * many
    }
    owners = np.repeat(list(tiles), [len(tile) for tile in tiles.values()])
    return np.concatenate(list(tiles.values())), owners


def _fan(corners: np.ndarray) -> np.ndarray:
    """Triangles of a polygon whose corners are in order, as they are among many."""
    return corners[[(0, k, k + 1) for k in range(1, len(corners) - 1)]]
