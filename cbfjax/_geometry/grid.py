"""A uniform grid that lists, for each tile, the cells that reach into it."""

import hashlib
from collections.abc import Sequence

import numpy as np

from .polytope import Polytope

# With no more cells than this, scanning them all is as fast as looking them up.
FEW_CELLS = 12
_TILES_PER_CELL, _MAX_TILES = 512, 2**16


class Grid:
    """`lists[tiles[index]]` are the cells of the tile at `index`, padded by repetition.

    It is a static field of a region, so it is hashed and compared on every jitted call.
    """

    def __init__(
        self, walls: Polytope, cells: Sequence, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        # What the lists are true of. A smaller change is within the padding below.
        self.walls = [part.astype(np.float32) for part in walls]
        self.origin = lower.min(axis=0)
        extent = upper.max(axis=0) - self.origin
        budget = min(_TILES_PER_CELL * len(cells), _MAX_TILES)
        self.shape = _resolution((upper - lower) / extent, budget)
        self.step = extent / self.shape
        # A float32 position may be rounded into the next tile.
        pad = 1e-6 * np.abs([lower, upper]).max()
        members = [
            self._reached(walls.take(c), low - pad, high + pad, pad)
            for c, low, high in zip(cells, lower, upper, strict=True)
        ]
        self.tiles, self.lists = _tabulated(members, int(self.shape.prod()))
        parts = (self.origin, self.step, self.shape, self.tiles, self.lists, *self.walls)
        self._digest = hashlib.blake2b(b"".join(part.tobytes() for part in parts)).digest()

    def _reached(self, cell: Polytope, low: np.ndarray, high: np.ndarray, pad: float) -> np.ndarray:
        first, last = np.clip(
            (np.array([low, high]) - self.origin) // self.step, 0, self.shape - 1
        ).astype(int)
        indices = np.indices(last - first + 1).reshape(len(first), -1).T + first
        middles = self.origin + (indices + 0.5) * self.step
        reach = np.abs(cell.normals) @ (self.step / 2 + pad)
        touched = Polytope(cell.normals, cell.offsets + reach).depths(middles) >= 0
        return np.ravel_multi_index(tuple(indices[touched].T), tuple(self.shape))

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


def _tabulated(members: list[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """From each cell's tiles: a list number for every tile, and the distinct lists."""
    width = np.bincount(np.concatenate(members)).max()
    table, filled = np.zeros((count, width), dtype=np.int32), np.zeros(count, dtype=int)
    for cell, tiles in enumerate(members):
        table[tiles, filled[tiles]] = cell
        filled[tiles] += 1
    table = np.where(np.arange(width) < filled[:, None], table, table[:, :1])
    rows = table.view(np.dtype((np.void, table.strides[0]))).ravel()
    _, distinct, numbers = np.unique(rows, return_index=True, return_inverse=True)
    return numbers.astype(np.int32), table[distinct]
