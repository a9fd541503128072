"""The boxes, corners and simplices of a region's cells. They need concrete walls."""

import numpy as np

from .. import polytope
from ..fields import Fields
from .table import Table, balls, boxes, table_of


def cell_boxes(region: Fields) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's bounding box, as (lower[C, n], upper[C, n]); infinite where it is unbounded."""
    lower, upper = boxes(table := table_of(region))
    if not np.isfinite(upper - lower).all() and balls(table)[1].min() < 0:
        raise ValueError("a cell is empty since its walls were moved; rebuild with from_halfspaces")
    return lower.copy(), upper.copy()


def require_bounded(table: Table) -> None:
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
    alive = polytope.has_interior(centres, radii - shrink)
    return [
        polytope.vertices(cell.shrunk(shrink), centre) if kept else np.empty((0, table.dim))
        for cell, centre, kept in zip(table.polytopes(), centres, alive, strict=True)
    ]


def cell_simplices(region: Fields) -> tuple[np.ndarray, np.ndarray]:
    """Simplices (S, n + 1, n) that tile each cell, and the cell (S,) that each belongs to."""
    tiles = {
        cell: polytope.simplices(corners)
        for cell, corners in enumerate(cell_vertices(region))
        if len(corners)
    }
    owners = np.repeat(list(tiles), [len(tile) for tile in tiles.values()])
    return np.concatenate(list(tiles.values())), owners
