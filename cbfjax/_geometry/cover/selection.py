"""Choose few cells that hold the required segments and nearly all of the area at each shrink."""

import numpy as np
import shapely

from ..arguments import check_limit
from .growth import Grower, GrownCell, Seed

MAX_CELLS = 3_000
# Once a shrink leaves less than this share of the shape, what remains is not worth many cells.
_REMNANT = 0.1


def _solid_parts(geometries: np.ndarray) -> np.ndarray:
    parts = shapely.get_parts(geometries)
    return parts[shapely.area(parts) > 0]


class Selection:
    """A growing list of cells, with what they still miss.

    At each of the `shrinks`, the shrunk cells may miss the share `losses` of the shrunk shape.
    """

    def __init__(
        self, shape: shapely.Geometry, grower: Grower, shrinks: np.ndarray, losses: np.ndarray
    ) -> None:
        self.cells: list[GrownCell] = []
        self._grower, self._shrinks, self._boundary = grower, shrinks, shape.boundary
        self._targets = np.array([shape.buffer(-s, quad_segs=12) if s else shape for s in shrinks])
        self._budgets = losses * np.maximum(shapely.area(self._targets), _REMNANT * shape.area)
        self._shrunk: list[np.ndarray] = []
        self._segments, self._needs = np.empty((0, 2, 2)), np.empty(0)

    def _holds(self, cell: GrownCell, which: np.ndarray) -> np.ndarray:
        """Those of the required segments `which` that lie deep enough in the cell."""
        starts = self._segments[which, 0]
        near = (starts >= cell.corners.min(axis=0)) & (starts <= cell.corners.max(axis=0))
        which = which[near[:, 0] & near[:, 1]]
        depths = cell.faces.heights(self._segments[which].reshape(-1, 2)).min(axis=1)
        return which[np.minimum(depths[::2], depths[1::2]) >= self._needs[which] * (1 - 1e-7)]

    def _add(self, cell: GrownCell) -> None:
        check_limit("the map needs at least {} convex cells", len(self.cells) + 1, MAX_CELLS)
        self.cells.append(cell)
        self._shrunk.append(cell.shrunk(self._shrinks))

    def hold(self, segments: np.ndarray, needs: np.ndarray) -> bool:
        """Require more segments, and grow cells around them. Returns whether any was needed."""
        unmet = len(self._needs) + np.argsort(-needs, kind="stable")
        self._segments, self._needs = np.r_[self._segments, segments], np.r_[self._needs, needs]
        lengths = np.hypot(*(self._segments[:, 1] - self._segments[:, 0]).T) + self._needs / 10
        for cell in self.cells:
            unmet = unmet[~np.isin(unmet, self._holds(cell, unmet))]
        count = len(self.cells)
        while len(unmet):
            options = self._grower.candidates(Seed(self._segments[unmet[0]], self._needs[unmet[0]]))
            held = [np.union1d(self._holds(cell, unmet), unmet[:1]) for cell in options]
            areas = np.array([cell.polygon().area for cell in options])
            scores = [lengths[rows].sum() for rows in held] * np.sqrt(areas)
            # The first option follows the walls, so it leaves no slivers along them.
            best = 0 if scores[0] >= 0.9 * scores.max() else int(scores.argmax())
            self._add(options[best])
            unmet = unmet[~np.isin(unmet, held[best])]
        return len(self.cells) > count

    def _missing(self, level: int) -> np.ndarray:
        covered = shapely.union_all([shrunk[level] for shrunk in self._shrunk])
        return _solid_parts(self._targets[level].difference(covered))

    def fill(self) -> None:
        """Grow cells in the largest gaps until every shrink is within its budget."""
        for level in reversed(range(len(self._shrinks))):
            shrink, gaps = self._shrinks[level], self._missing(level)
            while (areas := shapely.area(gaps)).sum() > self._budgets[level]:
                largest = int(areas.argmax())
                point = shapely.get_point(shapely.maximum_inscribed_circle(gaps[largest]), 0)
                clearance = point.distance(self._boundary)
                ends = np.repeat(shapely.get_coordinates(point), 2, axis=0)
                depth = min(shrink + (clearance - shrink) / 4, 0.9999 * clearance)
                options = self._grower.candidates(Seed(ends, depth))
                shrunk = np.concatenate([cell.shrunk(np.array([shrink])) for cell in options])
                owner, hit = shapely.STRtree(gaps).query(shrunk, predicate="intersects")
                gained = shapely.area(shapely.intersection(shrunk[owner], gaps[hit]))
                gains = np.bincount(owner, gained, len(options))
                best = int(gains.argmax())
                if gains[best] < 1e-4 * areas[largest]:
                    # The gap is an artefact of the chords that stand for arcs in the target.
                    gaps = np.delete(gaps, largest)
                    continue
                self._add(options[best])
                hit = hit[owner == best]
                rest = _solid_parts(shapely.difference(gaps[hit], shrunk[best]))
                gaps = np.r_[np.delete(gaps, hit), rest]

    def prune(self) -> None:
        """Drop cells that others have made all but needless, the smallest first."""
        everything = np.arange(len(self._needs))
        held = [self._holds(cell, everything) for cell in self.cells]
        holders = np.bincount(np.concatenate(held), minlength=len(everything))
        missing = [shapely.area(self._missing(level)).sum() for level in range(len(self._shrinks))]
        spare = np.maximum(self._budgets - missing, 1e-9 * self._budgets)
        shrunk = np.array(self._shrunk)
        tree, kept = shapely.STRtree(shrunk[:, 0]), np.ones(len(held), dtype=bool)
        for index in np.argsort(shapely.area(shrunk[:, 0]), kind="stable"):
            if (holders[held[index]] < 2).any():
                continue
            kept[index] = False
            others = tree.query(shrunk[index, 0], predicate="intersects")
            costs = np.zeros_like(spare)
            for level in reversed(range(len(spare))):
                costs[level] = _area_outside(
                    shrunk[index, level], shrunk[others[kept[others]], level]
                )
                if costs[level] > spare[level] / 2:
                    kept[index] = True
                    break
            else:
                spare -= costs
                holders[held[index]] -= 1
        self.cells = [cell for cell, keep in zip(self.cells, kept, strict=True) if keep]
        self._shrunk = list(shrunk[kept])


def _area_outside(polygon: shapely.Geometry, others: np.ndarray) -> float:
    for other in others[np.argsort(-shapely.area(others))]:
        if polygon.is_empty:
            break
        if polygon.intersects(other):
            polygon = polygon.difference(other)
    return polygon.area
