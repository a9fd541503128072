"""Proofs that two spheres on a robot never touch, anywhere within its joint limits."""

from collections.abc import Callable

import numpy as np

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
