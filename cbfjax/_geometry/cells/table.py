"""A region on the host: one table of float64 walls, and the rows of each cell."""

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import is_traced
from .. import polytope, programs
from ..fields import Cells, Fields, Source
from ..polytope import Polytope

by_content = functools.lru_cache(maxsize=32)


@dataclasses.dataclass(frozen=True)
class Table:
    """Tables with the same numbers are equal, so what is measured on them can be cached."""

    walls: Polytope = dataclasses.field(compare=False)
    cells: Cells
    source: Source | None = dataclasses.field(default=None, compare=False)
    # The relative precision of the leaves that these came from; 0 for float64.
    rounding: float = 0.0
    digest: bytes = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        numbers = self.walls.normals.tobytes() + self.walls.offsets.tobytes()
        object.__setattr__(self, "digest", hashlib.blake2b(numbers).digest())

    @property
    def dim(self) -> int:
        return self.walls.normals.shape[1]

    def stack(self) -> polytope.Stack:
        walls = self.walls.take(list(itertools.chain(*self.cells)))
        return polytope.stacked(walls, list(map(len, self.cells)))

    def polytopes(self) -> list[Polytope]:
        normals, offsets = self.walls.take(list(itertools.chain(*self.cells)))
        ends = itertools.pairwise(itertools.accumulate(map(len, self.cells), initial=0))
        return [Polytope(normals[start:end], offsets[start:end]) for start, end in ends]


def table_of(region: Fields) -> Table:
    if is_traced(region):
        raise ValueError(
            "this needs the region's walls as numbers, but they are being traced; "
            "do it outside jit, vmap and grad"
        )
    if region.normals.ndim != 2:
        raise ValueError("this needs one region, but got a stack of them; index the stack first")
    walls = Polytope(np.asarray(region.normals, float), np.asarray(region.offsets, float))
    dtype, source = region.offsets.dtype, region._source
    rounding = 0.0 if dtype == np.float64 else float(jnp.finfo(dtype).eps)
    table = Table(walls, region.cells, source, rounding)
    return (
        table
        if source and source.digest == table.digest
        else Table(walls, region.cells, None, rounding)
    )


@by_content
def balls(table: Table) -> tuple[np.ndarray, np.ndarray]:
    if len(table.cells) >= polytope.MANY:
        return programs.stacked_balls(table.stack())
    return programs.inscribed_balls(table.polytopes())


@by_content
def boxes(table: Table) -> tuple[np.ndarray, np.ndarray]:
    if len(table.cells) >= polytope.MANY:
        return programs.stacked_boxes(table.stack())
    return programs.bounding_boxes(table.polytopes())


def is_bounded(table: Table) -> bool:
    return bool(np.isfinite(boxes(table)).all())


def tabulated(cells: Sequence[Polytope], source: Source | None = None) -> Table:
    """A wall of several cells appears once."""
    numbers: dict[tuple[float, ...], int] = {}
    walls = np.column_stack(polytope.intersect(*cells)).tolist()
    found = iter([numbers.setdefault(tuple(wall), len(numbers)) for wall in walls])
    rows = tuple(tuple(itertools.islice(found, len(cell.offsets))) for cell in cells)
    table = np.array(list(numbers)) + 0.0
    return Table(Polytope(table[:, :-1], table[:, -1]), rows, source)


def rounded_inward(table: Table) -> Table:
    """Walls that the leaves can hold exactly, and that keep every cell inside the given one."""
    dtype, walls = np.dtype(jax.dtypes.canonicalize_dtype(float)), table.walls
    if dtype == np.float64:
        return table
    corners = np.abs(boxes(table))
    reach = np.where(np.isfinite(corners), corners, 0.0).max(axis=(0, 1))
    normals = walls.normals.astype(dtype).astype(float)
    limits = walls.offsets - 1.01 * np.abs(normals - walls.normals) @ reach
    offsets = limits.astype(dtype)
    offsets = np.where(offsets > limits, np.nextafter(offsets, dtype.type(-np.inf)), offsets)
    return Table(Polytope(normals, offsets.astype(float)), table.cells, table.source)


def solid_cells(walls: Polytope, cells: Cells, cause: str) -> Cells:
    """The cells that have an interior, less their rows that always hold. There must be one."""
    real, possible = np.abs(walls.normals).sum(axis=1) > 0, cells
    if not real.all():
        possible = tuple(
            tuple(row for row in cell if real[row]) or cell
            for cell in cells
            if all(real[row] or walls.offsets[row] >= 0 for row in cell)
        )
    solid = programs.has_interior(*balls(Table(walls, possible)))
    if not solid.any():
        raise ValueError(f"the region is empty: {cause}")
    return tuple(cell for cell, kept in zip(possible, solid, strict=True) if kept)
