"""The box of a few thresholds that best tells the failed runs from the rest."""

import itertools
import math
from typing import NamedTuple

import numpy as np

_MOST_CONDITIONS = 3
_COST = 0.02  # of the F-score: what one more condition must gain
_SWEEPS = 3


class Threshold(NamedTuple):
    column: int
    sign: int  # +1 for "above", and −1 for "below"
    value: float

    def holds(self, inputs: np.ndarray) -> np.ndarray:
        return self.sign * inputs[:, self.column] > self.sign * self.value


def inside(box: list[Threshold], inputs: np.ndarray) -> np.ndarray:
    return np.logical_and.reduce([np.ones(len(inputs), bool), *(one.holds(inputs) for one in box)])


def best_box(inputs: np.ndarray, failed: np.ndarray, columns: list[int]) -> list[Threshold]:
    """Every choice of sides is tried, since an interaction need not show in any one of them."""
    sides = list(itertools.product(columns, (1, -1)))
    boxes = [
        _fitted(inputs, failed, chosen)
        for count in range(1, _MOST_CONDITIONS + 1)
        for chosen in itertools.combinations(sides, count)
    ]
    best = max(boxes, key=lambda box: _score(failed, inside(box, inputs)) - _COST * len(box))
    return _rounded(best, inputs, failed)


def _rounded(box: list[Threshold], inputs: np.ndarray, failed: np.ndarray) -> list[Threshold]:
    """To a fifth of an input's spread or finer, where that costs next to nothing."""
    least = _score(failed, inside(box, inputs)) - _COST / 2
    for k, one in enumerate(box):
        column = inputs[:, one.column]
        value = round(one.value, -math.floor(math.log10(column.std() / 5))) + 0.0
        tried = [*box[:k], one._replace(value=value), *box[k + 1 :]]
        if value not in column and _score(failed, inside(tried, inputs)) >= least:
            box = tried
    return box


def _score(failed: np.ndarray, chosen: np.ndarray) -> float:
    """The harmonic mean of precision and coverage."""
    return 2 * np.sum(failed & chosen) / (np.sum(failed) + np.sum(chosen))


def _fitted(inputs: np.ndarray, failed: np.ndarray, sides: tuple) -> list[Threshold]:
    """From the failures' medians, move one threshold at a time to its best place."""
    box = [
        Threshold(
            column, sign, float(np.nextafter(np.median(inputs[failed, column]), -sign * np.inf))
        )
        for column, sign in sides
    ]
    for _, k in itertools.product(range(_SWEEPS), range(len(box))):
        rows, (column, sign, _) = inside(box[:k] + box[k + 1 :], inputs), box[k]
        values, places = np.unique(-sign * inputs[rows, column], return_inverse=True)
        if len(values) > 1:
            hits, counts = (np.cumsum(np.bincount(places, w)) for w in (failed[rows], None))
            last = np.argmax((hits / (counts + failed.sum()))[:-1])
            box[k] = Threshold(column, sign, -sign * _plain(*values[last : last + 2]) + 0.0)
    return box


def _plain(low: float, high: float) -> float:
    """The number with the fewest digits that lies strictly between two."""
    middle, digits = (float(low) + float(high)) / 2, -math.floor(math.log10(high - low))
    for rounded in (round(middle, digits + more) for more in range(-3, 3)):
        if low < rounded < high:
            return rounded
    return middle
