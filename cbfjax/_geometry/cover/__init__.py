"""Cover a polygon with overlapping convex cells that still cover it when both are shrunk."""

import numpy as np
import shapely

from ..outline import boundary_edges, size_of, thinned
from ..polyhedron import Polyhedron, from_corners
from ..programs import inscribed_balls
from .growth import MAX_FACES, Grower, GrownCell, Seed, with_fewer_faces
from .selection import Selection
from .skeleton import Skeleton

# The cover is built for every shrink up to this share of the bounding box's diagonal.
_DEPTH_SHARE = 0.015
# The shares of the area that may go uncovered: of the shape itself, and once it is shrunk.
_LOSS, _SHRUNK_LOSS = 0.003, 0.007
_SHRINKS = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1])
# Dead ends shorter than this share of the diagonal count as a ragged edge.
_NOOK_SHARE = 0.003
_MAX_ROUNDS = 6


def cover(shape: shapely.Geometry, depth: float = 0.0, pixels: bool = False) -> list[Polyhedron]:
    """Cells inside the shape, good for shrinks up to `depth` at least.

    With `pixels`, the corners of the shape are steps of a staircase, and need not all be reached.
    """
    shape = thinned(shape)
    size = size_of(shape)
    depth = max(depth, _DEPTH_SHARE * size)
    if shape.geom_type == "Polygon" and shape.convex_hull.area <= shape.area * (1 + 1e-13):
        return [_convex(shape).faces]
    shapely.prepare(shape)
    edges = boundary_edges(shape)
    skeleton = Skeleton(shape, edges, size)
    shrinks = _SHRINKS * min(depth, 0.9 * skeleton.heights.max())
    losses = np.where(pixels | (shrinks > 0), _SHRUNK_LOSS, _LOSS)
    selection = Selection(shape, Grower(edges), shrinks, losses)
    selection.hold(*skeleton.passages(depth))
    if not pixels:
        selection.hold(*skeleton.corners())
    selection.fill()
    # A dead end joins nothing and has little area, but somebody may want to park in it.
    segments, needs = skeleton.corridors(depth)
    reached = shapely.union_all([cell.polygon() for cell in selection.cells])
    beyond = shapely.distance(reached, shapely.points(segments)).max(axis=1) > _NOOK_SHARE * size
    selection.hold(segments[beyond], needs[beyond])
    selection.prune()
    for _ in range(_MAX_ROUNDS):
        centres, radii = inscribed_balls([cell.faces for cell in selection.cells])
        if not selection.hold(*skeleton.approaches(centres, np.minimum(radii, depth))):
            break
    selection.prune()
    return [cell.faces for cell in selection.cells]


def _convex(shape: shapely.Polygon) -> GrownCell:
    """One cell: many faces cost less than several cells that overlap everywhere."""
    corners = boundary_edges(shape)[:, 0]
    cell = GrownCell(from_corners(corners), corners)
    centre = np.repeat(shapely.get_coordinates(shape.centroid), 2, axis=0)
    return with_fewer_faces(cell, Seed(centre, 0.0), 2 * MAX_FACES, _LOSS * shape.area)
