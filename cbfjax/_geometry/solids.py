"""Operations that build new cells on the host: through polygons in 2-D, and on cells otherwise."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from . import algebra, polytope, shapes
from .cover import cover
from .polytope import Polytope, intersect
from .source import Source, untraceable


class Solid(NamedTuple):
    """A region on the host."""

    cells: list[Polytope]
    source: Source | None = None

    @property
    def dim(self) -> int:
        return self.cells[0].normals.shape[1]

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = polytope.bounding_boxes(self.cells)
        return lower.min(axis=0), upper.max(axis=0)

    def is_planar(self) -> bool:
        return self.dim == 2 and bool(np.isfinite(self.bounds()).all())

    def shape(self, within: shapely.Geometry | None = None) -> shapely.Geometry:
        """The exact outline. An unbounded region is cut off some way outside `within`."""
        if self.source and self.source.outline:
            return shapely.from_wkb(self.source.outline)
        if within is None:
            return shapes.union_of(self.cells)
        window = _window(within)
        return shapes.union_of(intersect(cell, window) for cell in self.cells)


def _window(shape: shapely.Geometry) -> Polytope:
    x0, y0, x1, y1 = shape.bounds
    pad = shapes.size_of(shape) / 8
    return polytope.box(np.array([x0, y0]) - pad, np.array([x1, y1]) + pad)


def covered(shape: shapely.Geometry, depth: float = 0.0, pixels: bool = False) -> Solid:
    shape = shapes.tidy(shape)
    if shape.is_empty:
        return Solid([])
    cells = cover(shape, depth, pixels)
    lossy = shapes.union_of(cells).area < shape.area * (1 - 1e-9)
    return Solid(cells, Source(shape.wkb, (), lossy, pixels, depth))


def _settings(*solids: Solid) -> dict[str, Any]:
    sources = [solid.source for solid in solids if solid.source]
    return {
        "depth": max((source.depth for source in sources), default=0.0),
        "pixels": any(source.pixels for source in sources),
    }


def combined_source(a: Solid, b: Solid, union: bool) -> Source | None:
    """The source of `a | b` or `a & b`, one of which has a source."""
    if not a.is_planar():
        a, b = b, a
    if not a.is_planar() or (union and not b.is_planar()):
        return untraceable(a.source, b.source)
    first = a.shape()
    shape = first.union(b.shape()) if union else first.intersection(b.shape(first))
    lossy = untraceable(a.source, b.source) is not None
    return Source(shapes.tidy(shape).wkb, (), lossy, **_settings(a, b))


def planar_intersection(a: Solid, b: Solid) -> Solid:
    return covered(a.shape().intersection(b.shape()), **_settings(a, b))


def difference(region: Solid, obstacle: Solid, rounding: float) -> Solid:
    """`rounding` is the relative precision of the obstacle's walls, by which it is grown."""
    source = obstacle.source
    if source and not source.outline:
        raise ValueError(
            "the obstacle's cells only approximate it from inside, so subtracting them would be "
            "unsafe; subtract the parts that it was made from, one at a time"
        )
    reach = np.abs(np.nan_to_num(region.bounds(), posinf=0, neginf=0)).max()
    grown = Solid([cell.shrunk(-4 * rounding * reach) for cell in obstacle.cells], source)
    if region.is_planar():
        shape = region.shape()
        return covered(shape.difference(grown.shape(shape)), **_settings(region, obstacle))
    cells, exact = region.cells, untraceable(region.source, source) is None
    if source and source.lossy:
        cells, _ = algebra.subtract(cells, *_around_prism(source, region))
    else:
        for cell in grown.cells:
            cells, whole = algebra.subtract(cells, cell)
            exact &= whole
    return Solid(cells, None if exact else Source(b""))


def _around_prism(prism: Source, region: Solid) -> tuple[Polytope, list[Polytope]]:
    """A box around an extruded outline, and cells that cover the space outside the outline."""
    lower, upper = region.bounds()
    if not np.isfinite(upper - lower).all():
        raise ValueError("the region is unbounded; intersect it with a box before subtracting this")
    shape = shapely.from_wkb(prism.outline)
    space = shapely.box(*lower[:2], *upper[:2])
    floors, ceilings = np.reshape(prism.heights, (-1, 2)).T
    hull = polytope.box(np.r_[shape.bounds[:2], floors], np.r_[shape.bounds[2:], ceilings])
    beside = covered(space.difference(shape), pixels=prism.pixels).cells
    ends = [face for face, normal in enumerate(hull.normals) if normal[2:].any()]
    return hull, [c.lifted(region.dim) for c in beside] + [algebra.outside(hull, f) for f in ends]


def _as_prism(region: Solid) -> tuple[Solid, np.ndarray] | None:
    """The floor plan and the ranges of height (k, 2), if every cell has the same ranges."""
    lower, upper = polytope.bounding_boxes(region.cells)
    if region.dim < 2 or not np.isfinite(upper - lower).all():
        return None
    if np.ptp(lower[:, 2:], axis=0).any() or np.ptp(upper[:, 2:], axis=0).any():
        return None
    plan = []
    for normals, offsets in region.cells:
        level = ~normals[:, 2:].any(axis=1)
        if (np.count_nonzero(normals[~level], axis=1) > 1).any():
            return None
        plan.append(Polytope(normals[level, :2], offsets[level]))
    return Solid(plan, region.source), np.c_[lower[0, 2:], upper[0, 2:]]


def shrunk(region: Solid, radius: float) -> Solid:
    prism = _as_prism(region)
    if prism is None:
        return Solid(algebra.shrink(region.cells, radius), untraceable(region.source))
    plan, heights = prism[0], prism[1] + [radius, -radius]
    cells, source = covered(shapes.eroded(plan.shape(), radius), **_settings(plan))
    if source is None or (heights[:, 0] >= heights[:, 1]).any():
        return Solid([])
    slab = polytope.box(np.r_[0, 0, heights[:, 0]], np.r_[0, 0, heights[:, 1]])
    slab = slab.take(np.flatnonzero(slab.normals[:, 2:].any(axis=1)))
    source = source._replace(heights=tuple(map(tuple, heights.tolist())))
    if region.source and not region.source.outline:
        source = region.source
    return Solid([intersect(cell.lifted(region.dim), slab) for cell in cells], source)
