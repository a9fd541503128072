"""From an area to a table of cells, by the method that suits its size."""

import numpy as np
import shapely

from .. import outline, polyhedron
from ..cover import cover
from ..fields import Source
from ..lattice import cover_pixels, cover_polygon
from ..pixels import Pixels
from ..polyhedron import Polyhedron
from .table import CellTable, rounded_inward, solid_cells, tabulated

Cover = tuple[list[Polyhedron], Source | None]

# The most vertices for the finer method: of a drawing, of pixels, and of pixels with a radius.
_DRAWN, _STEPPED, _ROUNDED = 2_500, 500, 100
# Pixels of more metres than this are the blocks of a plan, and not the steps of a scan.
_BLOCK = 0.2
# Pixels with more corners than this are not remembered as an outline.
_REMEMBERED = 20_000
_DRAWING = Source(b"")
_CRACK = 1e-6


def built(
    cells: list[Polyhedron], source: Source | None, cause: str = "it has no area"
) -> CellTable:
    if not cells:
        raise ValueError(f"the region is empty: {cause}")
    exact = tabulated(cells)
    held = rounded_inward(exact)
    cause = (
        "it is too small for float32 this far from the origin; move it, or turn on jax_enable_x64"
    )
    # Cells that are the whole shape need no source, and without one such regions can be stacked.
    redundant = held == exact and source and not (source.lossy or source.depth or source.loaded)
    return CellTable(
        held.walls, solid_cells(held.walls, held.cells, cause), None if redundant else source
    )


def _is_small(corners: int, pixels: bool, radius: float) -> bool:
    return corners <= (_DRAWN if not pixels else _ROUNDED if radius else _STEPPED)


def covered(
    shape: shapely.Geometry, like: Source = _DRAWING, radius: float = 0.0, progress: bool = False
) -> Cover:
    """Cells that keep `radius` inside the shape, and a source with the settings of `like`."""
    shape = outline.tidy(shape)
    if shape.is_empty:
        return [], None
    corners = shapely.get_num_coordinates(outline.thinned(shape)) - outline.ring_count(shape)
    if not _is_small(corners, like.pixels, radius):
        cells = cover_polygon(shape, radius, like.depth, progress)
        return cells, like._replace(outline=b"" if radius else shape.wkb, lossy=True, coarse=True)
    shape = outline.eroded(shape, radius) if radius else shape
    if shape.is_empty:
        return [], None
    cells = cover(shape, like.depth, like.pixels)
    lossy = outline.union_of(cells).area < shape.area * (1 - 1e-9)
    return cells, like._replace(outline=shape.wkb, lossy=bool(lossy))


def covered_file(
    area: shapely.Geometry | Pixels,
    like: Source,
    radius: float,
    smooth: float | None,
    progress: bool,
) -> Cover:
    if isinstance(area, Pixels):
        corners = area.corner_count()
        blocky = area.resolution > _BLOCK and corners > _ROUNDED
        if smooth or blocky or not _is_small(corners, True, radius):
            cells = cover_pixels(area, radius, smooth, like.depth, progress)
            exact = b"" if radius or corners > _REMEMBERED else area.outline().wkb
            return cells, like._replace(outline=exact, coarse=True)
        area = area.outline()
    # A metre suits vehicles outdoors, but on a tight indoor map it would treble the cells.
    depth = max(like.depth, min(1.0, area.area / area.length / 4))
    return covered(area, like._replace(depth=float(depth)), radius, progress)


def tiled(shape: shapely.Geometry, like: Source) -> Cover:
    """Cells that hold all of a keep-out. Nothing moves between them, so they need not overlap."""
    parts = shapely.get_parts(shape)
    convex = shapely.area(shapely.convex_hull(parts)) <= shapely.area(parts) * (1 + 1e-12)
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(parts[~convex]))
    cells = []
    for piece in shapely.orient_polygons(np.r_[shapely.convex_hull(parts[convex]), triangles]):
        corners = shapely.get_coordinates(piece)[:-1]
        faces = polyhedron.from_corners(corners)
        # Rounding must open no crack, and the box keeps a sliver's tip from running away.
        box = polyhedron.box(corners.min(axis=0), corners.max(axis=0))
        faces = polyhedron.intersect(faces, box) if len(corners) == 3 else faces
        cells.append(faces.shrunk(-_CRACK * np.abs(corners).max()))
    return cells, like._replace(outline=shape.wkb)
