"""Operations that build new cells: through polygons in 2-D, and by carving cells otherwise."""

import itertools
import warnings

import numpy as np
import shapely

from .. import outline, polyhedron
from ..fields import Source
from ..polygons import all_vertices
from ..polyhedron import Polyhedron, intersect
from . import carving
from .covering import built, covered
from .table import CellTable, balls, boxes, is_bounded, rounded_inward, solid_cells, tabulated


def is_planar(table: CellTable) -> bool:
    return table.dim == 2 and is_bounded(table)


def shape_of(table: CellTable, within: shapely.Geometry | None = None) -> shapely.Geometry:
    """The exact outline. An unbounded region is cut off some way outside `within`."""
    if table.source and table.source.outline and not is_coarse(table):
        return shapely.from_wkb(table.source.outline)
    if within is None:
        return outline.union_of(table.polyhedra())
    (low, high), pad = np.reshape(within.bounds, (2, 2)), outline.size_of(within) / 8
    window = polyhedron.box(low - pad, high + pad)
    return outline.union_of([intersect(cell, window) for cell in table.polyhedra()])


def is_coarse(*tables: CellTable) -> bool:
    return any(table.source and table.source.coarse for table in tables)


def inherited(*tables: CellTable) -> Source:
    """The settings of a combination, as a source with no outline."""
    sources = [table.source or Source(b"") for table in tables]
    return Source(
        b"",
        depth=max(source.depth for source in sources),
        pixels=any(source.pixels for source in sources),
        slack=sum(source.slack for source in sources),
        coarse=is_coarse(*tables),
        loaded=any(source.loaded for source in sources),
        movable=all(source.movable for source in sources),
    )


def untraceable(*tables: CellTable) -> Source | None:
    """The source of a combination that has no outline of its own."""
    return Source(b"") if any(table.source and table.source.lossy for table in tables) else None


def patched(table: CellTable, shape: shapely.Geometry, inside: bool, cause: str) -> CellTable:
    """The part of a coarse cover inside or outside a shape. Only cells that it cuts are redone."""
    cells, like = table.polyhedra(), inherited(table)
    plans = outline.hulls(all_vertices(cells, balls(table)[0]))
    shapely.prepare(shape)
    met, within = shapely.intersects(shape, plans), shapely.covers(shape, plans)
    cut = outline.union_of(list(itertools.compress(cells, met & ~within)))
    fresh, _ = covered(cut.intersection(shape) if inside else cut.difference(shape), like)
    if not (inside or met.any()):
        _warn_of_miss()
    return built([*itertools.compress(cells, within if inside else ~met), *fresh], like, cause)


def _warn_of_miss() -> None:
    warnings.warn(
        "the subtraction removes nothing, as the obstacle lies outside the region; "
        "check its place, its units and its frame",
        stacklevel=4,
    )


def difference(region: CellTable, obstacle: CellTable) -> CellTable:
    """The obstacle is grown by the precision of its walls."""
    source, cause = obstacle.source, "the obstacle covers all of it"
    if source and not source.outline:
        raise ValueError(
            "the obstacle's cells only approximate it from inside, so subtracting them would be "
            "unsafe; subtract its parts one at a time, and load a file with keep_out=True"
        )
    if source and source.pixels and source.loaded and not source.movable:
        warnings.warn(
            "this subtracts a ROS map's free space; load a keep-out mask with keep_out=True",
            stacklevel=3,
        )
    if source:
        exact = shapely.from_wkb(source.outline)
        exact = exact.buffer(source.slack, join_style="mitre") if source.slack else exact
        source = source._replace(outline=exact.wkb, coarse=False)
    reach = np.abs(np.nan_to_num(boxes(region), posinf=0, neginf=0)).max()
    growth = 4 * obstacle.rounding * reach + (source.slack if source else 0)
    grown = CellTable(obstacle.walls.shrunk(-growth), obstacle.cells, source)
    if is_coarse(region) and is_planar(region):
        window = shapely.box(-reach, -reach, reach, reach)
        return patched(region, shape_of(grown, window), False, cause)
    if is_planar(region):
        shape = shape_of(region)
        zone = shape_of(grown, shape)
        if not shape.relate_pattern(zone, "2********"):
            _warn_of_miss()
        return built(*covered(shape.difference(zone), inherited(region, grown)), cause)
    cells, whole = region.polyhedra(), untraceable(region, obstacle) is None
    if not carving.meets(cells, grown.polyhedra()):
        _warn_of_miss()
    if source and source.lossy:
        cells, _ = carving.subtract(cells, *_around_prism(source, region))
    else:
        for cell in grown.polyhedra():
            cells, kept = carving.subtract(cells, cell)
            whole &= kept
    return built(cells, None if whole else Source(b""), cause)


def _around_prism(prism: Source, region: CellTable) -> tuple[Polyhedron, list[Polyhedron]]:
    """A box around an extruded outline, and cells that cover the space outside the outline."""
    if not is_bounded(region):
        raise ValueError("the region is unbounded; intersect it with a box before subtracting this")
    shape, (lower, upper) = shapely.from_wkb(prism.outline), boxes(region)
    space = shapely.box(*lower.min(axis=0)[:2], *upper.max(axis=0)[:2])
    floors, ceilings = np.reshape(prism.heights, (-1, 2)).T
    hull = polyhedron.box(np.r_[shape.bounds[:2], floors], np.r_[shape.bounds[2:], ceilings])
    beside, _ = covered(space.difference(shape), Source(b"", pixels=prism.pixels))
    ends = [face for face, normal in enumerate(hull.normals) if normal[2:].any()]
    return hull, [c.lifted(region.dim) for c in beside] + [carving.outside(hull, f) for f in ends]


def _as_prism(region: CellTable) -> tuple[CellTable, np.ndarray] | None:
    """The floor plan and the ranges of height (k, 2), if every cell has the same ranges."""
    lower, upper = boxes(region)
    if region.dim < 2 or not is_bounded(region) or np.ptp([lower, upper], axis=1)[:, 2:].any():
        return None
    plan = []
    for normals, offsets in region.polyhedra():
        level = ~normals[:, 2:].any(axis=1)
        if (np.count_nonzero(normals[~level], axis=1) > 1).any():
            return None
        plan.append(Polyhedron(normals[level, :2], offsets[level]))
    return tabulated(plan, region.source), np.c_[lower[0, 2:], upper[0, 2:]]


def shrunk(region: CellTable, radius: float) -> CellTable:
    cause = f"a ball of radius {radius:g} fits nowhere in it; use a smaller radius"
    # Leaves that were replaced may hold normals of any length.
    lengths = np.linalg.norm(region.walls.normals, axis=1)
    lengths[(lengths == 0) | (np.abs(lengths - 1) < 1e-6)] = 1
    walls = Polyhedron(region.walls.normals / lengths[:, None], region.walls.offsets / lengths)
    region = CellTable(walls, region.cells, region.source)
    if len(region.cells) == 1 and not untraceable(region):
        solid_cells(walls.shrunk(radius), region.cells, cause)
        return rounded_inward(CellTable(walls.shrunk(radius), region.cells))
    prism = _as_prism(region)
    if prism is None:
        return built(carving.shrink(region.polyhedra(), radius), untraceable(region), cause)
    plan, heights = prism[0], prism[1] + [radius, -radius]
    cells, source = covered(shape_of(plan), inherited(plan), radius)
    if source is None or not cells or (heights[:, 0] >= heights[:, 1]).any():
        raise ValueError(f"the region is empty: {cause}")
    slab = polyhedron.box(np.r_[0, 0, heights[:, 0]], np.r_[0, 0, heights[:, 1]])
    slab = slab.take(np.flatnonzero(slab.normals[:, 2:].any(axis=1)))
    source = source._replace(heights=tuple(map(tuple, heights.tolist())))
    if region.source and not region.source.outline:
        source = region.source
    return built([intersect(cell.lifted(region.dim), slab) for cell in cells], source)
