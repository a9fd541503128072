"""Choose cells in rounds: one seed in each tile, and tiles that halve until enough is held."""

import numpy as np

from ..arguments import check_limit
from ..buckets import batches, in_boxes, tile_keys
from ..polygons import Polygons, dot
from .demands import TILE, Demands
from .growth import FACES, Boundary

MAX_CELLS = 200_000
# The share of the area's points that are never seeds, and so measure the cover without bias.
_JUDGES = 0.15
_PASSAGE_ROUNDS = 40


def held(cells: Polygons, demands: Demands) -> tuple[np.ndarray, np.ndarray]:
    """Every (cell, demand) that the cell meets."""
    x, y = cells.corners.real, cells.corners.imag
    low, high = x.min(axis=1) + 1j * y.min(axis=1), x.max(axis=1) + 1j * y.max(axis=1)
    (normals, offsets), found = cells.faces(), [np.empty((2, 0), dtype=int)]
    segments = demands.halves.any()
    for batch in batches(((high - low).real * (high - low).imag).astype(int), 1_000_000):
        owners, near = in_boxes(demands.keys, TILE, low[batch], high[batch])
        sizes, points = np.bincount(owners, minlength=len(batch)), demands.middles[near]
        halves, depths = demands.halves[near] if segments else points, np.full(len(near), np.inf)
        for face in range(cells.counts[batch].max()):
            normal = np.repeat(normals[batch, face], sizes)
            heights = dot(normal, points) + np.repeat(offsets[batch, face], sizes)
            np.minimum(
                depths, heights - np.abs(dot(normal, halves)) if segments else heights, out=depths
            )
        met = depths >= demands.needs[near]
        found.append(np.stack([batch[owners[met]], near[met]]))
    cell, demand = np.concatenate(found, axis=1)
    return cell, demand


def _without(demands: Demands, *met: np.ndarray) -> Demands:
    unmet = np.ones(len(demands.needs), dtype=bool)
    unmet[np.concatenate(met)] = False
    return demands.take(np.flatnonzero(unmet))


def _worthwhile(cell: np.ndarray, demand: np.ndarray, count: int, least: float) -> np.ndarray:
    """Which cells gain enough, when each demand counts for the best cell that meets it."""
    gains = np.bincount(cell, minlength=count)
    scores, best = (
        (gains * count + np.arange(count))[cell],
        np.zeros(demand.max(initial=0) + 1, int),
    )
    np.maximum.at(best, demand, scores)
    won = np.bincount(cell[scores == best[demand]], minlength=count)
    return won >= np.maximum(max(least, 1), gains / 2)


class Rounds:
    """A growing cover, with the points of the `area` that it misses. Each stands for `weight`."""

    def __init__(self, area: Demands, weight: float) -> None:
        self._random, self._weight = np.random.default_rng(0), max(weight, 1e-9) / (1 - _JUDGES)
        judging = self._random.random(len(area.needs)) < _JUDGES
        self._area, self._judges = area.take(~judging), area.take(judging)
        self._total = max(judging.sum(), 1)
        self.cells = Polygons(np.empty((0, FACES), dtype=complex), np.empty(0, dtype=int))

    def missing(self) -> float:
        """The share of the area that no cell holds."""
        return len(self._judges.needs) / self._total

    def _tiles(self, points: np.ndarray, size: float) -> np.ndarray:
        """Small numbers for tiles, whose borders move from one round to the next."""
        keys = tile_keys(points + size * complex(*self._random.random(2)), size)
        rows, columns = keys >> 21, keys & (2**21 - 1)
        return rows * (columns.max(initial=0) + 1) + columns

    def _best_in_tiles(self, tiles: np.ndarray, merits: np.ndarray) -> np.ndarray:
        merits = merits * self._random.uniform(0.7, 1, len(merits))
        best = np.zeros(tiles.max(initial=0) + 1)
        np.maximum.at(best, tiles, merits)
        return np.flatnonzero((merits == best[tiles]) & (merits > 0))

    def _add(self, cells: Polygons) -> None:
        self.cells = Polygons(*map(np.concatenate, zip(self.cells, cells, strict=True)))
        check_limit("the map needs at least {} convex cells", len(self.cells.counts), MAX_CELLS)
        self._judges = _without(self._judges, held(cells, self._judges)[1])

    def fill(self, walls: Boundary, size: float, reach: float, least: float) -> None:
        """Add cells that each gain the area `least`."""
        area, least = self._area, least / self._weight
        # A wide search round a seed in a small room would be wasted.
        room = size / 5 - 16
        if area.spare.max(initial=0) <= room:
            return
        tiles = self._tiles(area.middles, size)
        patches = self._tiles(area.middles, max(size / 4, 4))
        merits = (
            np.bincount(patches)[patches]
            * (area.spare + 0.2)
            * (np.bincount(tiles)[tiles] >= least)
        )
        seeds = self._best_in_tiles(tiles, merits * (area.spare > room))
        if not len(seeds):
            return
        cells, _ = walls.grown(area.take(seeds), reach)
        cell, demand = held(cells, area)
        kept = _worthwhile(cell, demand, len(cells.counts), least)
        self._area = _without(area, demand[kept[cell]])
        self._add(cells.take(kept))

    def hold(self, passages: Demands, smooth: Boundary, exact: Boundary, reach: float) -> int:
        """Add cells until every demand is met, the tightest first. Returns how many are not."""
        passages, before = _without(passages, held(self.cells, passages)[1]), len(self.cells.counts)
        for turn in range(_PASSAGE_ROUNDS):
            if not len(passages.needs):
                break
            size, walls = max(reach / (1 + turn / 3), 3), smooth if turn < 2 else exact
            seeds = self._best_in_tiles(
                self._tiles(passages.middles, size), 1 / passages.needs + passages.spare / 1e3
            )
            cells, sources = walls.grown(
                passages.take(seeds), reach if walls is smooth else reach / 2
            )
            cell, demand = held(cells, passages)
            whole = np.zeros(len(sources), dtype=bool)
            whole[cell[demand == seeds[sources][cell]]] = True
            kept = _worthwhile(cell[whole[cell]], demand[whole[cell]], len(sources), 1)
            # A need is an estimate. Where the true walls allow less, the best there is will do.
            kept |= ~whole & (walls is exact)
            beyond = np.setdiff1d(seeds, seeds[sources[whole]]) if walls is exact else seeds[:0]
            passages = _without(passages, demand[kept[cell]], beyond)
            self._add(cells.take(kept))
        added = self.cells.take(np.arange(before, len(self.cells.counts)))
        self._area = _without(self._area, held(added, self._area)[1])
        return len(passages.needs)
