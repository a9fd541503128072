"""Host-side views of a region's cells. They need concrete walls, and are cached by content."""

import functools
import hashlib
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from .._arrays import is_traced
from . import polytope
from .polytope import Polytope

if TYPE_CHECKING:
    from .assembly import Fields
    from .region import Region

Cells = tuple[tuple[int, ...], ...]
_Result = TypeVar("_Result")


class Content(NamedTuple):
    """A region's numbers in hashable form."""

    normals: bytes
    offsets: bytes
    cells: Cells
    # The relative precision of the leaves that these came from; 0 for float64.
    rounding: float = 0.0

    def digest(self) -> bytes:
        return hashlib.blake2b(self.normals + self.offsets).digest()

    def polytopes(self) -> list[Polytope]:
        offsets = np.frombuffer(self.offsets)
        walls = Polytope(np.frombuffer(self.normals).reshape(len(offsets), -1), offsets)
        return [walls.take(cell) for cell in self.cells]


def host_walls(region: "Region | Fields") -> Polytope:
    if is_traced(region):
        raise ValueError(
            "this needs the region's walls as numbers, but they are being traced; "
            "do it outside jit, vmap and grad"
        )
    if region.normals.ndim != 2:
        raise ValueError("this needs one region, but got a stack of them; index the stack first")
    return Polytope(np.asarray(region.normals, float), np.asarray(region.offsets, float))


def content(region: "Region | Fields") -> Content:
    normals, offsets = host_walls(region)
    dtype = region.offsets.dtype
    rounding = 0.0 if dtype == np.float64 else float(jnp.finfo(dtype).eps)
    return Content(normals.tobytes(), offsets.tobytes(), region.cells, rounding)


def by_content(function: Callable[[Content], _Result]) -> Callable[[Content], _Result]:
    return functools.lru_cache(maxsize=32)(function)


@by_content
def balls(key: Content) -> tuple[np.ndarray, np.ndarray]:
    return polytope.inscribed_balls(key.polytopes())


@by_content
def boxes(key: Content) -> tuple[np.ndarray, np.ndarray]:
    return polytope.bounding_boxes(key.polytopes())


def cell_boxes(region: "Region") -> tuple[np.ndarray, np.ndarray]:
    """Each cell's bounding box, as (lower[C, n], upper[C, n]); infinite where it is unbounded."""
    lower, upper = boxes(content(region))
    return lower.copy(), upper.copy()


def require_bounded(key: Content) -> None:
    lower, upper = boxes(key)
    for cell, axis in np.argwhere(~np.isfinite(upper - lower))[:1]:
        side = "upper" if np.isfinite(lower[cell, axis]) else "lower"
        raise ValueError(
            f"the region is unbounded: cell {cell} has no {side} limit on coordinate {axis}. "
            "Add a wall there, or build it with allow_unbounded=True and intersect it with a box"
        )


def cell_vertices(region: "Region", shrink: float = 0.0) -> list[np.ndarray]:
    """The corners (k, n) of each cell with its faces moved in by `shrink`; k = 0 if it is empty."""
    key = content(region)
    require_bounded(key)
    centres, radii = balls(key)
    alive = polytope.has_interior(centres, radii - shrink)
    return [
        polytope.vertices(cell.shrunk(shrink), centre) if kept else np.empty((0, region.dim))
        for cell, centre, kept in zip(key.polytopes(), centres, alive, strict=True)
    ]


def cell_simplices(region: "Region") -> tuple[np.ndarray, np.ndarray]:
    """Simplices (S, n + 1, n) that tile each cell, and the cell (S,) that each belongs to."""
    tiles = {
        cell: polytope.simplices(corners)
        for cell, corners in enumerate(cell_vertices(region))
        if len(corners)
    }
    owners = np.repeat(list(tiles), [len(tile) for tile in tiles.values()])
    return np.concatenate(list(tiles.values())), owners
