"""Obstacles that are moved to another frame or grown, and regions that have no frame."""

import warnings

import numpy as np
import shapely

from ..fields import Source
from ..frame import MAX_REACH, Frame
from ..outline import grown, size_of
from .combining import extruded
from .covering import built, tiled
from .table import CellTable, boxes

# Edges this short are straight in both frames, to within the share below of the origins' distance.
_LONGEST_EDGE, _BOW = 500.0, 2e-9


def reframed(source: Source, old: Frame, new: Frame) -> CellTable:
    """An obstacle that knows its outline, as it lies in another frame."""
    shape = shapely.from_wkb(source.outline)
    shape = shapely.segmentize(shape, max(_LONGEST_EDGE, size_of(shape) / 2000))
    shape = shapely.transform(shape, lambda points: new.to_local(*old.to_lonlat(points).T))
    slack = source.slack + _BOW * float(np.hypot(*old.to_local(*new)))
    return _prism(shape, source._replace(slack=slack))


def widened(obstacle: CellTable, radius: float) -> CellTable:
    """At least the points within `radius` of an obstacle."""
    source = obstacle.source
    if not (source and source.outline):
        return CellTable(obstacle.walls.shrunk(-radius), obstacle.cells, source)
    heights = tuple((floor - radius, ceiling + radius) for floor, ceiling in source.heights)
    return _prism(grown(shapely.from_wkb(source.outline), radius), source._replace(heights=heights))


def _prism(shape: shapely.Geometry, source: Source) -> CellTable:
    table = built(*tiled(shape, source._replace(heights=(), lossy=True, coarse=False)))
    for floor, ceiling in source.heights:
        table = extruded(table, floor, ceiling)
    return table


def check_unplaced(table: CellTable) -> None:
    """A region with no frame is about to be taken to be in the metres of one that has."""
    lower, upper = boxes(table)
    gap = np.hypot.reduce(np.maximum(np.maximum(lower, -upper), 0)[:, :2], axis=1).min()
    if gap > MAX_REACH:
        raise ValueError(
            f"the regions are in different frames: one is in metres from a place on Earth, and the "
            f"other lies {gap / 1e3:,.0f} km from its origin. Load that one with its projection, "
            'as in Region.load(path, crs="EPSG:32632", frame=first.frame)'
        )
    if table.source and table.source.loaded:
        warnings.warn(
            "the regions may be in different frames: one was loaded in degrees, and the other in "
            "metres from an origin of its own. Load that one with crs=, or with frame=(lon, lat) "
            "of its origin",
            stacklevel=4,
        )
