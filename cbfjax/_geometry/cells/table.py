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
from .. import polyhedron, programs
from ..fields import Cells, Fields, Source
from ..lookup import padded_rows
from ..polyhedron import Polyhedron

by_content = functools.lru_cache(maxsize=32)


@dataclasses.dataclass(frozen=True)
class CellTable:
    """Tables with the same numbers are equal, so what is measured on them can be cached."""

    walls: Polyhedron = dataclasses.field(compare=False)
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

    def stack(self) -> Polyhedron:
        return self.walls.take(padded_rows(self.cells))

    def polyhedra(self) -> list[Polyhedron]:
        normals, offsets = self.walls.take(list(itertools.chain(*self.cells)))
        ends = itertools.pairwise(itertools.accumulate(map(len, self.cells), initial=0))
        return [Polyhedron(normals[start:end], offsets[start:end]) for start, end in ends]


def table_of(region: Fields) -> CellTable:
    if is_traced(region):
        raise ValueError(
            "this needs the region's walls as numbers, but they are being traced; "
            "do it outside jit, vmap and grad"
        )
    if region.normals.ndim != 2:
        raise ValueError("this needs one region, but got a stack of them; index the stack first")
    walls = Polyhedron(np.asarray(region.normals, float), np.asarray(region.offsets, float))
    dtype, source = region.offsets.dtype, region._source
    rounding = 0.0 if dtype == np.float64 else float(jnp.finfo(dtype).eps)
    table = CellTable(walls, region.cells, source, rounding)
    stale = source and source.digest != table.digest
    return dataclasses.replace(table, source=None) if stale else table


@by_content
def balls(table: CellTable) -> tuple[np.ndarray, np.ndarray]:
    if len(table.cells) >= polyhedron.MANY:
        return programs.stacked_balls(table.stack())
    return programs.inscribed_balls(table.polyhedra())


@by_content
def boxes(table: CellTable) -> tuple[np.ndarray, np.ndarray]:
    if len(table.cells) >= polyhedron.MANY:
        return programs.stacked_boxes(table.stack())
    return programs.bounding_boxes(table.polyhedra())


def is_bounded(table: CellTable) -> bool:
    return bool(np.isfinite(boxes(table)).all())


def tabulated(cells: Sequence[Polyhedron], source: Source | None = None) -> CellTable:
    """A wall of several cells appears once."""
    numbers: dict[tuple[float, ...], int] = {}
    walls = np.column_stack(polyhedron.intersect(*cells)).tolist()
    found = iter([numbers.setdefault(tuple(wall), len(numbers)) for wall in walls])
    rows = tuple(tuple(itertools.islice(found, len(cell.offsets))) for cell in cells)
    table = np.array(list(numbers)) + 0.0
    return CellTable(Polyhedron(table[:, :-1], table[:, -1]), rows, source)


def rounded_inward(table: CellTable) -> CellTable:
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
    return CellTable(Polyhedron(normals, offsets.astype(float)), table.cells, table.source)


def solid_cells(walls: Polyhedron, cells: Cells, cause: str) -> Cells:
    """The cells that have an interior, less their rows that always hold. There must be one."""
    real, possible = np.abs(walls.normals).sum(axis=1) > 0, cells
    if not real.all():
        possible = tuple(
            tuple(row for row in cell if real[row]) or cell
            for cell in cells
            if all(real[row] or walls.offsets[row] >= 0 for row in cell)
        )
    solid = programs.has_interior(*balls(CellTable(walls, possible)))
    if not solid.any():
        raise ValueError(f"the region is empty: {cause}")
    return tuple(cell for cell, kept in zip(possible, solid, strict=True) if kept)
