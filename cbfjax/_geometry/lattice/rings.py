"""Outlines as linked vertices, so that millions can be traced, smoothed and filled at once."""

from typing import NamedTuple

import numpy as np

from ..buckets import spans


class Rings(NamedTuple):
    """An edge runs from each point to the `following` one, with the free space on its left."""

    points: np.ndarray
    following: np.ndarray
    # The free area that has been given up behind each edge.
    lost: np.ndarray

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        return self.points, self.points[self.following]


def _runs(padded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the longest edges between rows."""
    steps = padded[1:] - padded[:-1]
    rows, columns = np.divmod(np.flatnonzero(steps[:, 1:] != steps[:, :-1]), steps.shape[1] - 1)
    signs = steps[rows, columns + 1]
    first = np.flatnonzero(signs)
    corners, backward = columns + 1j * rows, signs[first] < 0
    return corners[first + backward], corners[first + ~backward]


def traced(free: np.ndarray) -> Rings:
    """The exact outline of the pixels. Pixel (row, column) is the unit square at column + row·i."""
    padded = np.pad(free, 1).view(np.int8)
    across = _runs(padded)
    down = [1j * ends.conj() for ends in _runs(np.ascontiguousarray(padded.T))]
    starts, ends = np.r_[across[0], down[1]], np.r_[across[1], down[0]]
    level, rising = starts.imag == ends.imag, (ends - starts).real + (ends - starts).imag > 0

    def order(points: np.ndarray, kind: np.ndarray, side: np.ndarray) -> np.ndarray:
        place = points.imag.astype(np.int64) * padded.shape[1] + points.real.astype(np.int64)
        return np.argsort(4 * place + 2 * kind + side, kind="stable")

    # Where two pixels meet at a corner alone, the outline turns left, which parts the free ones.
    following = np.empty(len(starts), dtype=int)
    following[order(ends, level, rising == level)] = order(starts, ~level, rising)
    return Rings(starts, following, np.zeros(len(starts)))


def smoothed(rings: Rings, depth: float, longest: float = np.inf) -> Rings:
    """Cut off corners of the free space, smallest first, so that walls only ever move in.

    No cut is deeper than `depth` or longer than `longest`, and the nooks behind an edge are at
    most `depth` deep on average. What is left of a ragged wall runs along its tips.
    """
    points, following, lost = rings.points, rings.following.copy(), rings.lost.copy()
    before, kept = np.empty_like(following), np.ones(len(points), dtype=bool)
    before[following] = active = np.arange(len(points))
    costs, ties = np.full(len(points), np.inf), np.random.default_rng(0).random(len(points)) / 1e4
    while len(active):
        back, ahead = before[active], following[active]
        start = points[back]
        chords = points[ahead] - start
        lengths = np.sqrt(chords.real**2 + chords.imag**2)
        areas = ((points[active] - start).conj() * chords).imag / 2
        totals = areas + lost[back] + lost[active]
        fits = (np.maximum(2 * areas, totals) <= depth * lengths) & (lengths <= longest)
        fits = ((areas == 0) | (fits & (areas > 0))) & (back != ahead)
        costs[active] = own = np.where(fits, areas + ties[active], np.inf)
        cut = (own < costs[back]) & (own < costs[ahead])
        if not cut.any():
            break
        back, ahead = back[cut], ahead[cut]
        following[back], before[ahead], lost[back] = ahead, back, totals[cut]
        kept[active[cut]] = False
        waiting = np.zeros(len(points), dtype=bool)
        waiting[active[fits & ~cut]] = waiting[back] = waiting[ahead] = True
        active = np.flatnonzero(waiting)
    return Rings(points[kept], (np.cumsum(kept) - 1)[following[kept]], lost[kept])


def filled(rings: Rings, shape: tuple[int, ...]) -> np.ndarray:
    """The pixels whose centres the rings wind around."""
    starts, ends = rings.edges()
    first, last = (np.ceil(points.imag - 0.5).astype(int) for points in (starts, ends))
    edge, rows = spans(np.minimum(first, last), np.abs(last - first))
    start, along = starts[edge], (ends - starts)[edge]
    columns = np.ceil(start.real + (rows + 0.5 - start.imag) * along.real / along.imag - 0.5)
    turns = np.zeros((shape[0], shape[1] + 1), dtype=np.int8)
    places = rows * turns.shape[1] + columns.astype(int)
    np.add.at(turns.ravel(), places, np.where(along.imag < 0, 1, -1).astype(np.int8))
    return np.cumsum(turns, axis=1, dtype=np.int8)[:, :-1] > 0


def pieces(rings: Rings, longest: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges cut into short pieces, as starts, ends, and the length of each one's edge."""
    starts, ends = rings.edges()
    lengths = np.abs(ends - starts)
    counts = np.ceil(lengths / longest).astype(int)
    edge, place = spans(np.zeros_like(counts), counts)
    start, step = starts[edge], (ends - starts)[edge] / counts[edge]
    return start + place * step, start + (place + 1) * step, lengths[edge]
