"""Quantiles in bounded memory, from counts in bins of equal relative width.

The counts do not depend on the order of the values, so neither do the quantiles.
"""

import math
from collections.abc import Sequence

import numpy as np

_GROWTH = 1.002  # from one bin to the next, so a bin's middle is within 0.1% of its values
_SMALLEST = 1e-12
LEVELS = (0.001, 0.01, 0.05, 0.5, 0.95, 0.99, 0.999)

Sketch = dict[int, int]


def add(sketch: Sketch, values: np.ndarray) -> Sketch:
    """`sketch` with the finite `values` counted too."""
    values = values[np.isfinite(values)].astype(float)
    steps = np.log(np.maximum(np.abs(values), _SMALLEST)) - math.log(_SMALLEST)
    bins = (np.sign(values) * np.ceil(steps / math.log(_GROWTH))).astype(int)
    added, (numbers, counts) = dict(sketch), np.unique(bins, return_counts=True)
    for number, count in zip(numbers.tolist(), counts.tolist(), strict=True):
        added[number] = added.get(number, 0) + count
    return added


def histogram(sketch: Sketch) -> tuple[np.ndarray, np.ndarray]:
    """The middles of the bins in rising order, and their counts."""
    bins = np.array(sorted(sketch), dtype=int)
    middles = np.sign(bins) * np.exp(math.log(_SMALLEST) + (np.abs(bins) - 0.5) * math.log(_GROWTH))
    return middles, np.array([sketch[number] for number in bins], dtype=int)


def quantiles(
    sketch: Sketch, levels: Sequence[float], below: int = 0, above: int = 0
) -> dict[float, float]:
    """With so many more values at −∞ and at +∞."""
    if not (sketch or below or above):
        return dict.fromkeys(levels, math.nan)
    middles, counts = histogram(sketch)
    middles, ranks = np.r_[-np.inf, middles, np.inf], np.cumsum(np.r_[below, counts, above])
    return {level: float(middles[np.searchsorted(ranks, level * ranks[-1])]) for level in levels}
