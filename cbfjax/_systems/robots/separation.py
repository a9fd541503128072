"""Proofs that two things on a robot never touch, anywhere within its joint limits."""

from collections.abc import Callable

import numpy as np

from .solid import ConvexCell
from .tree import Tree


def never_touch(
    gaps_at: Callable[[np.ndarray], np.ndarray], rates: np.ndarray, box: np.ndarray, budget: int
) -> np.ndarray:
    """Halve the box of q until, in each part, a gap is more than it can change by.

    `gaps_at(q)` bounds each gap from below, and `rates` bounds how fast each coordinate changes it.
    A gap that needs more than `budget` parts at once is not proved.
    """
    box = np.where(rates.max(axis=0, initial=0) > 0, box, 0)
    if not len(rates) or not np.isfinite(box).all():
        return np.zeros(len(rates), bool)
    middles, half = box.mean(axis=0)[None], (box[1] - box[0]) / 2
    possible, unsettled = np.ones(len(rates), bool), np.ones((1, len(rates)), bool)
    for _ in range(64):
        gaps = gaps_at(middles)
        possible &= gaps.min(axis=0) > 0
        unsettled &= (gaps <= rates @ half) & possible
        middles, unsettled = middles[unsettled.any(axis=1)], unsettled[unsettled.any(axis=1)]
        if not 0 < len(middles) <= budget:
            break
        widest = np.argmax(rates[unsettled.any(axis=0)].max(axis=0) * half)
        half[widest] /= 2
        step = np.eye(len(half))[widest] * half
        middles, unsettled = np.r_[middles - step, middles + step], np.r_[unsettled, unsettled]
    return possible & ~unsettled.any(axis=0)


def distinct(tree: Tree, travel: np.ndarray) -> np.ndarray:
    """The travel, cut to one turn where every further turn repeats it."""
    repeats = (tree.coupling == np.round(tree.coupling)) & ~tree.slides[:, None]
    periodic = (repeats | (tree.coupling == 0)).all(axis=0) & (travel[1] - travel[0] > 2 * np.pi)
    return np.where(periodic, [[-np.pi], [np.pi]], travel)


def hull_gaps(
    tree: Tree, carriers: np.ndarray, hulls: list[ConvexCell], q: np.ndarray
) -> np.ndarray:
    """A lower bound on the distance between two hulls, each in its part's frame, for each q.

    Every direction gives one, so the search for the best (Gilbert's) need not converge.
    """
    relative = np.linalg.solve(*tree.poses(q)[:, carriers].swapaxes(0, 1))
    turn, shift, (a, b) = relative[:, :3, :3], relative[:, :3, 3], (hull.points for hull in hulls)
    between, best = turn @ b.mean(axis=0) + shift - a.mean(axis=0), np.full(len(q), -np.inf)
    for _ in range(16):
        nearest = b[np.argmin(np.einsum("bx,bxy->by", between, turn) @ b.T, axis=1)]
        corner = (
            np.einsum("bxy,by->bx", turn, nearest) + shift - a[np.argmax(between @ a.T, axis=1)]
        )
        length, step = np.linalg.norm(between, axis=1) + 1e-12, corner - between
        best = np.maximum(best, np.sum(between * corner, axis=1) / length)
        share = -np.sum(between * step, axis=1) / (np.sum(step**2, axis=1) + 1e-24)
        between = between + np.clip(share, 0, 1)[:, None] * step
    return best[:, None] - sum(hull.pad for hull in hulls)
