"""The next level of a search: a cut in each way to fail, of which a run must pass one.

Scores have a row for each run and a column for each way, and the first column is the least room of
all. It is −∞ for a run that failed. Ways are compared by their ranks and their own spreads, never
by their lengths, so a wall that is near but hard to reach hides no other.
"""

import numpy as np

# A way's distance is the room that is left, over the mean by which runs pass its cut. That is the
# logarithm of its odds if its tail is exponential: 12 for a normal one at 10⁻¹².
_NEAR, _FAR, _HOPELESS = 5.0, 15.0, 200.0
_OTHERS = 3.0  # the most that the other ways keep together, for each run that the first one keeps


def passes(scores: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    return np.any(scores < cuts, axis=1) | (scores[:, 0] == -np.inf)


def tightened(scores: np.ndarray, cuts: np.ndarray, count: int) -> np.ndarray:
    """Cuts, none higher than now, that at most `count` runs pass, apart from those that failed."""
    if len(scores) <= count:
        return cuts
    # Runs that tie all take the last of their ranks, and so go on together or not at all.
    ranks, shares = np.full(scores.shape, np.inf), _shares(scores, cuts)
    for way in np.flatnonzero(shares):
        rows = np.flatnonzero(scores[:, way] < cuts[way])
        _, places, ties = np.unique(scores[rows, way], return_inverse=True, return_counts=True)
        ranks[rows, way] = np.cumsum(ties)[places] / shares[way]
    ranks[scores[:, 0] == -np.inf, 0] = 0
    level = np.partition(ranks.min(axis=1), count)[count]
    return np.minimum(cuts, np.min(np.where(ranks >= level, scores, np.inf), axis=0))


def _shares(scores: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """How many runs each way keeps, relative to the first. A distant way keeps few."""
    finite = np.isfinite(scores)
    edges = np.where(cuts < np.inf, cuts, np.max(scores, axis=0, where=finite, initial=-np.inf))
    below = finite & (scores < edges)
    edges = np.where(below.any(axis=0), edges, 0)
    spreads = np.sum(edges - scores, axis=0, where=below) / np.maximum(below.sum(axis=0), 1)
    distances = np.divide(edges, spreads, out=np.full(len(cuts), np.inf), where=spreads > 0)
    nearest = np.clip(distances.min(), _NEAR, _FAR)
    others = (distances[1:] < _HOPELESS) * (nearest / np.maximum(distances[1:], nearest)) ** 2
    return np.append(1, others / max(others.sum() / _OTHERS, 1))


def variances(normals: np.ndarray, scores: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Of each normal, among runs that pass the same way. Between ways it says nothing of a step."""
    passed = (scores < cuts)[:, ::-1]  # The first column stands for all, so it is asked last.
    ways, total = np.argmax(passed, axis=1), np.zeros(normals.shape[1])
    for way in np.unique(ways):
        total += np.sum(ways == way) * normals[ways == way].var(axis=0)
    return total / len(ways)
