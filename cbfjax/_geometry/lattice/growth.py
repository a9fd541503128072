"""Grow thousands of convex cells at once: each takes a face from its nearest wall, in turn."""

import numpy as np

from ..buckets import batches, in_boxes, tile_keys
from ..polygons import Polygons, dot, enclosed_by, unit
from .demands import Demands, at
from .rings import Rings, filled, pieces

# The filter pads every cell to the largest face count.
FACES = 8
_MOST_CUTS = 28
_PIECE = 16
# Far above the rounding error, in pixels.
_GAP = 1e-6


def _nearest(starts: np.ndarray, ends: np.ndarray, inset: float = 0.0) -> np.ndarray:
    """The point of each segment that is nearest to the origin."""
    along = ends - starts
    return (
        starts
        + np.clip(-dot(starts, along) / (dot(along, along) + 1e-300), inset, 1 - inset) * along
    )


def _squared_distances(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    # Of two walls that meet at the nearest corner, the inset prefers the one that faces the seed.
    points = _nearest(starts, ends, 1e-4)
    return dot(points, points)


class Boundary:
    """Rings to keep `radius` from. Edges shorter than `trusted` say nothing of a wall's heading."""

    def __init__(self, rings: Rings, shape: tuple[int, ...], radius: float, trusted: float) -> None:
        self.inside, self._radius = filled(rings, shape), radius
        starts, ends, lengths = pieces(rings, _PIECE)
        keys = tile_keys((starts + ends) / 2, _PIECE / 2)
        order = np.argsort(keys)
        self._keys, self._starts, self._ends = keys[order], starts[order], ends[order]
        self._inward = np.where(lengths >= trusted, unit(1j * (ends - starts)), 0)[order]

    def grown(self, seeds: Demands, reach: float) -> tuple[Polygons, np.ndarray]:
        """Cells up to `reach` from their seeds, and the seed of each. Some seeds give none."""
        crowding = len(self._keys) / self.inside.size * (2 * (reach + self._radius + _PIECE)) ** 2
        parts = []
        for batch in batches(np.full(len(seeds.needs), int(crowding) + 50), 150_000):
            corners, counts = self._grow(seeds.take(batch), reach)
            parts.append((corners[counts > 2], counts[counts > 2], batch[counts > 2]))
        corners, counts, sources = map(np.concatenate, zip(*parts, strict=True))
        return Polygons(corners, counts), sources

    def _grow(self, seeds: Demands, reach: float) -> Polygons:
        normals, offsets, done = self._faces(seeds, reach + self._radius)
        # No edge enters the faces, so one point tells whether all they enclose is free.
        centres = np.floor(seeds.middles.real) + 1j * np.floor(seeds.middles.imag) + (0.5 + 0.5j)
        done &= (dot(normals, (centres - seeds.middles)[:, None]) + offsets).min(axis=1) > 0
        done &= at(self.inside, centres)
        cells = _with_few_faces(
            enclosed_by(normals, offsets - self._radius - 10 * _GAP, _GAP), seeds
        )
        return Polygons(cells.corners + seeds.middles[:, None], cells.counts * done)

    def _faces(self, seeds: Demands, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Faces about each seed's middle, and whether they leave out every piece of wall."""
        count, corner = len(seeds.needs), (reach + _PIECE / 2) * (1 + 1j)
        owners, near = in_boxes(
            self._keys, _PIECE / 2, seeds.middles - corner, seeds.middles + corner
        )
        starts, ends = (
            points[near] - seeds.middles[owners] for points in (self._starts, self._ends)
        )
        distances = _squared_distances(starts, ends)
        normals = [np.full(count, side, dtype=complex) for side in (1, 1j, -1, -1j)]
        offsets = [np.full(count, float(reach))] * 4
        while len(owners) and len(normals) < 4 + _MOST_CUTS:
            firsts = np.r_[0, np.flatnonzero(owners[1:] != owners[:-1]) + 1]
            live, sizes = owners[firsts], np.diff(firsts, append=len(owners))
            ties = np.flatnonzero(
                distances == np.repeat(np.minimum.reduceat(distances, firsts), sizes)
            )
            chosen = ties[np.searchsorted(ties, firsts)]
            a, b = starts[chosen], ends[chosen]
            normal = self._separator(
                a, b, self._inward[near[chosen]], seeds.halves[live], seeds.needs[live]
            )
            offset = -np.maximum(dot(normal, a), dot(normal, b)) - _GAP
            normals.append(np.ones(count, dtype=complex))
            offsets.append(np.full(count, 2.0 * reach + len(offsets)))
            normals[-1][live], offsets[-1][live] = normal, offset
            normal, offset = np.repeat(normal, sizes), np.repeat(offset, sizes)
            first, last = dot(normal, starts) + offset, dot(normal, ends) + offset
            left = np.flatnonzero((first > 0) | (last > 0))
            owners, near, starts, ends, distances, first, last = (
                array[left] for array in (owners, near, starts, ends, distances, first, last)
            )
            cut = np.flatnonzero((first < 0) | (last < 0))
            a, b, first, last = starts[cut], ends[cut], first[cut], last[cut]
            crossing = a + (b - a) * first / (first - last)
            starts[cut], ends[cut] = (
                np.where(first < 0, crossing, a),
                np.where(last < 0, crossing, b),
            )
            distances[cut] = _squared_distances(starts[cut], ends[cut])
        done = np.bincount(owners, minlength=count) == 0
        return np.stack(normals, axis=1), np.stack(offsets, axis=1), done

    def _separator(
        self, a: np.ndarray, b: np.ndarray, wall: np.ndarray, halves: np.ndarray, needs: np.ndarray
    ) -> np.ndarray:
        """The wall's own normal if that holds the seed, and else the one that holds it best."""
        gaps = np.stack(
            [-_nearest(a - end, b - end) for end in (halves, -halves)]
            + [_nearest(halves - end, -halves - end) for end in (a, b)]
        )
        gap = gaps[dot(gaps, gaps).argmin(axis=0), np.arange(len(a))]
        depth = -dot(wall, a) - np.abs(dot(wall, halves)) - self._radius
        enough = np.maximum(needs + 100 * _GAP, 0.3 * (np.abs(gap) - self._radius))
        return np.where(depth >= enough, wall, unit(gap))


def _with_few_faces(cells: Polygons, seeds: Demands) -> Polygons:
    """Cut off the corners that cost least area, sparing those that hold the seed if it can be."""
    corners, counts = np.pad(cells.corners, ((0, 0), (0, FACES))), cells.counts
    places = np.arange(corners.shape[1])
    while len(many := np.flatnonzero(counts > FACES)):
        own, count = corners[many], counts[many, None]
        before, after = (np.take_along_axis(own, (places + side) % count, 1) for side in (-1, 1))
        costs, inward = -dot(1j * (after - before), own - before), unit(1j * (after - before))
        depths = -dot(inward, before) - np.abs(dot(inward, seeds.halves[many, None]))
        costs = np.where(places < count, costs + 1e9 * (depths < seeds.needs[many, None]), np.inf)
        later = places >= costs.argmin(axis=1)[:, None]
        corners[many], counts[many] = (
            np.where(later, np.roll(own, -1, axis=1), own),
            count[:, 0] - 1,
        )
    return Polygons(np.where(places < counts[:, None], corners, corners[:, :1])[:, :FACES], counts)
