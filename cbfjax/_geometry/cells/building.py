"""Operations that build new cells: through polygons in 2-D, and by carving cells otherwise."""

from typing import Any

import numpy as np
import shapely

from .. import outline, polytope
from ..cover import cover
from ..fields import Source
from ..polytope import Polytope, intersect
from . import carving
from .table import Table, boxes, is_bounded, rounded_inward, solid_cells, tabulated


def built(cells: list[Polytope], source: Source | None, cause: str = "it has no area") -> Table:
    if not cells:
        raise ValueError(f"the region is empty: {cause}")
    exact = tabulated(cells)
    held = rounded_inward(exact)
    cause = (
        "it is too small for float32 this far out; move it to the origin, or turn on jax_enable_x64"
    )
    # Cells that are the whole shape need no source, and without one such regions can be stacked.
    redundant = held == exact and source and not (source.lossy or source.depth)
    return Table(
        held.walls, solid_cells(held.walls, held.cells, cause), None if redundant else source
    )


def covered(
    shape: shapely.Geometry, depth: float = 0.0, pixels: bool = False
) -> tuple[list[Polytope], Source | None]:
    shape = outline.tidy(shape)
    if shape.is_empty:
        return [], None
    cells = cover(shape, depth, pixels)
    lossy = outline.union_of(cells).area < shape.area * (1 - 1e-9)
    return cells, Source(shape.wkb, (), lossy, pixels, depth)


def is_planar(table: Table) -> bool:
    return table.dim == 2 and is_bounded(table)


def shape_of(table: Table, within: shapely.Geometry | None = None) -> shapely.Geometry:
    """The exact outline. An unbounded region is cut off some way outside `within`."""
    if table.source and table.source.outline:
        return shapely.from_wkb(table.source.outline)
    if within is None:
        return outline.union_of(table.polytopes())
    (low, high), pad = np.reshape(within.bounds, (2, 2)), outline.size_of(within) / 8
    window = polytope.box(low - pad, high + pad)
    return outline.union_of([intersect(cell, window) for cell in table.polytopes()])


def settings(*tables: Table) -> dict[str, Any]:
    sources = [table.source for table in tables if table.source]
    return {
        "depth": max((source.depth for source in sources), default=0.0),
        "pixels": any(source.pixels for source in sources),
    }


def untraceable(*tables: Table) -> Source | None:
    """The source of a combination that has no outline of its own."""
    return Source(b"") if any(table.source and table.source.lossy for table in tables) else None


def difference(region: Table, obstacle: Table) -> Table:
    """The obstacle is grown by the precision of its walls."""
    source, cause = obstacle.source, "the obstacle covers all of it"
    if source and not source.outline:
        raise ValueError(
            "the obstacle's cells only approximate it from inside, so subtracting them would be "
            "unsafe; subtract the parts that it was made from, one at a time"
        )
    reach = np.abs(np.nan_to_num(boxes(region), posinf=0, neginf=0)).max()
    grown = Table(obstacle.walls.shrunk(-4 * obstacle.rounding * reach), obstacle.cells, source)
    if is_planar(region):
        shape = shape_of(region)
        rest = shape.difference(shape_of(grown, shape))
        return built(*covered(rest, **settings(region, obstacle)), cause)
    cells, exact = region.polytopes(), untraceable(region, obstacle) is None
    if source and source.lossy:
        cells, _ = carving.subtract(cells, *_around_prism(source, region))
    else:
        for cell in grown.polytopes():
            cells, whole = carving.subtract(cells, cell)
            exact &= whole
    return built(cells, None if exact else Source(b""), cause)


def _around_prism(prism: Source, region: Table) -> tuple[Polytope, list[Polytope]]:
    """A box around an extruded outline, and cells that cover the space outside the outline."""
    if not is_bounded(region):
        raise ValueError("the region is unbounded; intersect it with a box before subtracting this")
    shape, (lower, upper) = shapely.from_wkb(prism.outline), boxes(region)
    space = shapely.box(*lower.min(axis=0)[:2], *upper.max(axis=0)[:2])
    floors, ceilings = np.reshape(prism.heights, (-1, 2)).T
    hull = polytope.box(np.r_[shape.bounds[:2], floors], np.r_[shape.bounds[2:], ceilings])
    beside, _ = covered(space.difference(shape), pixels=prism.pixels)
    ends = [face for face, normal in enumerate(hull.normals) if normal[2:].any()]
    return hull, [c.lifted(region.dim) for c in beside] + [carving.outside(hull, f) for f in ends]


def _as_prism(region: Table) -> tuple[Table, np.ndarray] | None:
    """The floor plan and the ranges of height (k, 2), if every cell has the same ranges."""
    lower, upper = boxes(region)
    if region.dim < 2 or not is_bounded(region) or np.ptp([lower, upper], axis=1)[:, 2:].any():
        return None
    plan = []
    for normals, offsets in region.polytopes():
        level = ~normals[:, 2:].any(axis=1)
        if (np.count_nonzero(normals[~level], axis=1) > 1).any():
            return None
        plan.append(Polytope(normals[level, :2], offsets[level]))
    return tabulated(plan, region.source), np.c_[lower[0, 2:], upper[0, 2:]]


def shrunk(region: Table, radius: float) -> Table:
    cause = f"a ball of radius {radius:g} fits nowhere in it; use a smaller radius"
    # Leaves that were replaced may hold normals of any length.
    lengths = np.linalg.norm(region.walls.normals, axis=1)
    lengths[(lengths == 0) | (np.abs(lengths - 1) < 1e-6)] = 1
    walls = Polytope(region.walls.normals / lengths[:, None], region.walls.offsets / lengths)
    region = Table(walls, region.cells, region.source)
    if len(region.cells) == 1 and not untraceable(region):
        solid_cells(walls.shrunk(radius), region.cells, cause)
        return rounded_inward(Table(walls.shrunk(radius), region.cells))
    prism = _as_prism(region)
    if prism is None:
        return built(carving.shrink(region.polytopes(), radius), untraceable(region), cause)
    plan, heights = prism[0], prism[1] + [radius, -radius]
    cells, source = covered(outline.eroded(shape_of(plan), radius), **settings(plan))
    if source is None or (heights[:, 0] >= heights[:, 1]).any():
        raise ValueError(f"the region is empty: {cause}")
    slab = polytope.box(np.r_[0, 0, heights[:, 0]], np.r_[0, 0, heights[:, 1]])
    slab = slab.take(np.flatnonzero(slab.normals[:, 2:].any(axis=1)))
    source = source._replace(heights=tuple(map(tuple, heights.tolist())))
    if region.source and not region.source.outline:
        source = region.source
    return built([intersect(cell.lifted(region.dim), slab) for cell in cells], source)
