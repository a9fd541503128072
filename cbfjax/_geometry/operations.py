"""Combine regions. Each function picks the traced or the host route, and returns the fields.

`solids` is imported where it is used, so that half-spaces and boxes never load shapely.
"""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from .._arrays import is_traced
from . import algebra, assembly, halfspaces
from .assembly import Fields
from .cells import Cells, content, host_walls
from .frame import Frame, shared_frame
from .polytope import Polytope, intersect
from .source import Source, untraceable

if TYPE_CHECKING:
    from .region import Region
    from .solids import Solid

_MANY_PAIRS = 200


def current_source(region: "Region") -> Source | None:
    source = region._source
    return source if source and source.digest == content(region).digest() else None


def _solid(region: "Region") -> "Solid":
    from .solids import Solid

    return Solid(content(region).polytopes(), current_source(region))


def built(solid: "Solid", frame: Frame | None, cause: str = "it has no area") -> Fields:
    if not solid.cells:
        raise ValueError(f"the region is empty: {cause}")
    exact, cells = assembly.shared_rows(solid.cells)
    walls = assembly.rounded_inward(exact, cells)
    cells = halfspaces.solid_cells(walls, cells)
    if not cells:
        raise ValueError(
            "the region is too small for float32 this far from the origin; "
            "move it nearer the origin, or turn on jax_enable_x64"
        )
    unchanged = all(map(np.array_equal, walls, exact))
    # Cells that are the whole shape need no source, and without one such regions can be stacked.
    redundant = unchanged and solid.source and not (solid.source.lossy or solid.source.depth)
    return assembly.fields(walls, cells, frame, None if redundant else solid.source)


def _common_frame(a: "Region", b: "Region") -> Frame | None:
    if a.dim != b.dim:
        raise ValueError(
            f"cannot combine regions of dimension {a.dim} and {b.dim}; "
            "extrude the lower one with a floor and a ceiling"
        )
    return shared_frame(a.frame, b.frame)


def _renumbered(region: "Region", after: "Region") -> Cells:
    return tuple(tuple(row + len(after.offsets) for row in cell) for cell in region.cells)


def _joined(a: "Region", b: "Region", cells: Cells, union: bool) -> Fields:
    """The rows of both regions in order, under new cells."""
    frame = _common_frame(a, b)
    if is_traced(a, b):
        normals = jnp.concatenate([a.normals, b.normals])
        return Fields(normals, jnp.concatenate([a.offsets, b.offsets]), cells, frame)
    source = None
    if current_source(a) or current_source(b):
        from .solids import combined_source

        source = combined_source(_solid(a), _solid(b), union)
    return assembly.fields(intersect(host_walls(a), host_walls(b)), cells, frame, source)


def union(a: "Region", b: "Region") -> Fields:
    return _joined(a, b, a.cells + _renumbered(b, a), union=True)


def _worth_a_fresh_cover(a: "Region", b: "Region") -> bool:
    """Intersecting two covers cell by cell multiplies their cells and adds up their losses."""
    if a.dim != 2 or min(len(a.cells), len(b.cells)) == 1:
        return False
    lossy = untraceable(current_source(a), current_source(b)) is not None
    return lossy or len(a.cells) * len(b.cells) > _MANY_PAIRS


def intersection(a: "Region", b: "Region") -> Fields:
    frame = _common_frame(a, b)
    cause = "the two regions do not overlap"
    if not is_traced(a, b) and _worth_a_fresh_cover(a, b):
        from .solids import planar_intersection

        if _solid(a).is_planar() and _solid(b).is_planar():
            return built(planar_intersection(_solid(a), _solid(b)), frame, cause)
    algebra.check_piece_count(len(a.cells) * len(b.cells))
    theirs = _renumbered(b, a)
    cells = tuple(first + second for first in a.cells for second in theirs)
    if not is_traced(a, b):
        walls = intersect(host_walls(a), host_walls(b))
        cells = halfspaces.solid_cells(walls, cells)
        if not cells:
            raise ValueError(f"the region is empty: {cause}")
        if len(a.cells) * len(b.cells) > 1:
            cells = _pruned(walls, cells)
    return _joined(a, b, cells, union=False)


def _pruned(walls: Polytope, cells: Cells) -> Cells:
    kept = [cells[index] for index in algebra.maximal([walls.take(cell) for cell in cells])]
    needed = algebra.needed_rows([walls.take(cell) for cell in kept])
    return tuple(tuple(cell[row] for row in rows) for cell, rows in zip(kept, needed, strict=True))


def difference(region: "Region", obstacle: "Region") -> Fields:
    from . import solids

    frame = _common_frame(region, obstacle)
    rest = solids.difference(_solid(region), _solid(obstacle), content(obstacle).rounding)
    return built(rest, frame, "the obstacle covers all of it")


def extruded(region: "Region", floor: Any, ceiling: Any) -> Fields:
    count, dim = len(region.offsets), region.dim + 1
    cells = tuple((*cell, count, count + 1) for cell in region.cells)
    vertical = np.outer([1.0, -1.0], np.eye(dim)[-1]) + 0.0
    if is_traced(region, floor, ceiling):
        normals = jnp.concatenate([jnp.pad(region.normals, ((0, 0), (0, 1))), vertical])
        offsets = jnp.concatenate([region.offsets, jnp.stack([-floor, ceiling])])
        return Fields(normals, offsets, cells, region.frame)
    walls = intersect(host_walls(region).lifted(dim), Polytope(vertical, np.r_[-floor, ceiling]))
    source = current_source(region)
    if source:
        source = source._replace(heights=(*source.heights, (float(floor), float(ceiling))))
    return assembly.fields(assembly.rounded_inward(walls, cells), cells, region.frame, source)


def shrunk(region: "Region", radius: Any) -> Fields:
    convex = len(region.cells) == 1
    if convex and is_traced(region, radius):
        return Fields(region.normals, region.offsets - radius, region.cells, region.frame)
    if is_traced(radius):
        raise ValueError("shrinking a union needs the radius as a number; do it outside the trace")
    cause = f"a ball of radius {radius:g} fits nowhere in it; use a smaller radius"
    if not convex or untraceable(current_source(region)):
        from . import solids

        return built(solids.shrunk(_solid(region), float(radius)), region.frame, cause)
    walls = host_walls(region).shrunk(radius)
    if not halfspaces.solid_cells(walls, region.cells):
        raise ValueError(f"the region is empty: {cause}")
    return assembly.fields(assembly.rounded_inward(walls, region.cells), region.cells, region.frame)
