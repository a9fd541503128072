"""Operations that keep the rows of their regions, in order, and list new cells over them."""

import numpy as np
import shapely

from .. import outline
from ..fields import Cells, Source
from ..polyhedron import Polyhedron, intersect
from . import carving
from .building import inherited, is_coarse, is_planar, patched, shape_of, untraceable
from .covering import built, covered
from .table import CellTable, boxes, rounded_inward, solid_cells

_MANY_PAIRS = 200


def joined_cells(first: Cells, second: Cells, rows: int, union: bool) -> Cells:
    """The cells of `first | second` or `first & second`, when the first has so many rows."""
    later = tuple(tuple(row + rows for row in cell) for cell in second)
    if union:
        return first + later
    carving.check_piece_count(len(first) * len(second))
    return tuple(mine + theirs for mine in first for theirs in later)


def joined(a: CellTable, b: CellTable, union: bool) -> CellTable:
    cause = "the two regions do not overlap"
    if not union and is_coarse(a, b) and is_planar(large := a if is_coarse(a) else b):
        window = shapely.multipoints(np.concatenate(boxes(large)))
        return patched(large, shape_of(b if large is a else a, window), True, cause)
    if not union and _worth_a_fresh_cover(a, b):
        return built(*covered(shape_of(a).intersection(shape_of(b)), inherited(a, b)), cause)
    walls = intersect(a.walls, b.walls)
    cells = joined_cells(a.cells, b.cells, len(a.walls.offsets), union)
    if not union:
        cells = solid_cells(walls, cells, cause)
        cells = _pruned(walls, cells) if len(a.cells) * len(b.cells) > 1 else cells
    return CellTable(walls, cells, _joined_source(a, b, union) if a.source or b.source else None)


def _worth_a_fresh_cover(a: CellTable, b: CellTable) -> bool:
    """Intersecting two covers cell by cell multiplies their cells and adds up their losses."""
    costly = bool(untraceable(a, b)) or len(a.cells) * len(b.cells) > _MANY_PAIRS
    return costly and min(len(a.cells), len(b.cells)) > 1 and is_planar(a) and is_planar(b)


def _pruned(walls: Polyhedron, cells: Cells) -> Cells:
    kept = [cells[index] for index in carving.maximal([walls.take(cell) for cell in cells])]
    needed = carving.needed_rows([walls.take(cell) for cell in kept])
    return tuple(tuple(cell[row] for row in rows) for cell, rows in zip(kept, needed, strict=True))


def _joined_source(a: CellTable, b: CellTable, union: bool) -> Source | None:
    if is_coarse(a, b):
        return inherited(a, b)
    if not is_planar(a):
        a, b = b, a
    if not is_planar(a) or (union and not is_planar(b)):
        return untraceable(a, b)
    first = shape_of(a)
    shape = first.union(shape_of(b)) if union else first.intersection(shape_of(b, first))
    return inherited(a, b)._replace(
        outline=outline.tidy(shape, speck=0).wkb, lossy=bool(untraceable(a, b))
    )


def extruded_cells(cells: Cells, rows: int) -> Cells:
    return tuple((*cell, rows, rows + 1) for cell in cells)


def extruded(table: CellTable, floor: float, ceiling: float) -> CellTable:
    cells = extruded_cells(table.cells, len(table.walls.offsets))
    vertical = np.outer([1.0, -1.0], np.eye(table.dim + 1)[-1]) + 0.0
    slab = Polyhedron(vertical, np.r_[-floor, ceiling])
    walls, source = table.walls.lifted(table.dim + 1), table.source
    source = source and source._replace(heights=(*source.heights, (floor, ceiling)))
    return rounded_inward(CellTable(intersect(walls, slab), cells, source))
