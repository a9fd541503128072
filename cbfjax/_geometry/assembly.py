"""From float64 cells on the host to a region's leaves."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import polytope
from .cells import Cells, Content, boxes, by_content, content
from .frame import Frame
from .grid import FEW_CELLS, Grid
from .polytope import Polytope
from .source import Source


class Fields(NamedTuple):
    """The arguments of `Region`, in order."""

    normals: jax.Array
    offsets: jax.Array
    cells: Cells
    frame: Frame | None = None
    grid: Grid | None = None
    source: Source | None = None


def fields(
    walls: Polytope, cells: Cells, frame: Frame | None = None, source: Source | None = None
) -> Fields:
    # Concrete walls stay concrete inside jit, so that host checks and `bounds` still work there.
    with jax.ensure_compile_time_eval():
        normals, offsets = jnp.asarray(walls.normals), jnp.asarray(walls.offsets)
    key = content(Fields(normals, offsets, cells))
    grid = _grid(key) if len(cells) > FEW_CELLS else None
    if source is not None:
        source = source._replace(digest=key.digest())
    return Fields(normals, offsets, cells, frame, grid, source)


@by_content
def _grid(key: Content) -> Grid | None:
    lower, upper = boxes(key)
    return Grid(key.polytopes(), lower, upper) if np.isfinite(upper - lower).all() else None


def leaf_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def shared_rows(cells: Sequence[Polytope]) -> tuple[Polytope, Cells]:
    """One table of walls, in which a wall of several cells appears once."""
    numbers: dict[tuple[float, ...], int] = {}
    rows = tuple(
        tuple(numbers.setdefault((*a, b), len(numbers)) for a, b in zip(*cell, strict=True))
        for cell in cells
    )
    table = np.array(list(numbers)) + 0.0
    return Polytope(table[:, :-1], table[:, -1]), rows


def rounded_inward(walls: Polytope, cells: Cells) -> Polytope:
    """Walls that the leaves can hold exactly, and that keep every cell inside the given one."""
    dtype = leaf_dtype()
    if dtype == np.float64:
        return walls
    corners = np.abs(polytope.bounding_boxes([walls.take(cell) for cell in cells]))
    reach = np.where(np.isfinite(corners), corners, 0.0).max(axis=(0, 1))
    normals = walls.normals.astype(dtype).astype(float)
    limits = walls.offsets - 1.01 * np.abs(normals - walls.normals) @ reach
    offsets = limits.astype(dtype)
    offsets = np.where(offsets > limits, np.nextafter(offsets, dtype.type(-np.inf)), offsets)
    return Polytope(normals, offsets.astype(float))
