"""A uniform grid that lists, for each tile, the cells that reach into it."""

import hashlib

import numpy as np

from .buckets import batches, spans
from .polyhedron import Polyhedron

# With no more cells than this, scanning them all is as fast as looking them up.
FEW_CELLS = 12
# Tiles for each cell, until there are this many; past that, fewer for each.
_TILES_PER_CELL, _MANY_TILES, _FEWEST_PER_CELL = 512, 2**16, 8


class Grid:
    """`lists[tiles[index]]` are the cells of the tile at `index`, padded by repetition.

    It is a static field of a region, so it is hashed and compared on every jitted call.
    """

    def __init__(
        self, walls: Polyhedron, cells: Polyhedron, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        # What the lists are true of. A smaller change is within the padding below.
        self.walls = [part.astype(np.float32) for part in walls]
        self.origin = lower.min(axis=0)
        extent = upper.max(axis=0) - self.origin
        budget = min(_TILES_PER_CELL * len(lower), max(_MANY_TILES, _FEWEST_PER_CELL * len(lower)))
        self.shape = _resolution((upper - lower) / extent, budget)
        self.step = extent / self.shape
        # A float32 position may be rounded into the next tile.
        pad = 1e-6 * np.abs([lower, upper]).max()
        members = self._reached(cells, np.array([lower - pad, upper + pad]), pad)
        self.tiles, self.lists = _tabulated(members[0], members[1], int(self.shape.prod()))
        parts = (self.origin, self.step, self.shape, self.tiles, self.lists, *self.walls)
        self._digest = hashlib.blake2b(b"".join(part.tobytes() for part in parts)).digest()

    def _reached(self, stack: Polyhedron, boxes: np.ndarray, pad: float) -> np.ndarray:
        """Every (cell, tile) in which the cell may reach into the tile."""
        first, last = np.clip((boxes - self.origin) // self.step, 0, self.shape - 1).astype(int)
        normals = stack.normals
        offsets = stack.offsets + np.abs(normals) @ (self.step / 2 + pad)
        sizes, found = last - first + 1, []
        for batch in batches(sizes.prod(axis=1) * offsets.shape[1], 500_000):
            owners, places = spans(np.zeros_like(batch), sizes[batch].prod(axis=1))
            cells, indices = batch[owners], first[batch[owners]]
            for axis in range(len(self.shape)):
                places, steps = np.divmod(places, sizes[cells, axis])
                indices[:, axis] += steps
            middles = self.origin + (indices + 0.5) * self.step
            touched = (np.einsum("kfn,kn->kf", normals[cells], middles) >= -offsets[cells]).all(
                axis=1
            )
            found.append(
                [cells[touched], np.ravel_multi_index(tuple(indices[touched].T), tuple(self.shape))]
            )
        return np.concatenate(found, axis=1)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._digest == other._digest


def _resolution(widths: np.ndarray, budget: int) -> np.ndarray:
    """Tiles along each axis: finest where the cells are narrow, and one where all span it."""
    shape = np.ones(widths.shape[1], dtype=int)
    typical = np.where(widths.min(axis=0) > 0.999, np.inf, widths.mean(axis=0))
    while 2 * shape.prod() <= budget and np.isfinite(typical).any():
        shape[np.argmin(shape * typical)] *= 2
    return shape


def _tabulated(cells: np.ndarray, tiles: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """From pairs of cells and tiles: a list number for every tile, and the distinct lists."""
    filled = np.bincount(tiles, minlength=count)
    table = np.zeros((count, width := filled.max()), dtype=np.int32)
    table[spans(np.zeros_like(filled), filled)] = cells[np.argsort(tiles, kind="stable")]
    table = np.where(np.arange(width) < filled[:, None], table, table[:, :1])
    rows = table.view(np.dtype((np.void, table.strides[0]))).ravel()
    _, distinct, numbers = np.unique(rows, return_index=True, return_inverse=True)
    return numbers.astype(np.int32), table[distinct]
