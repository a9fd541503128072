"""Quantiles in bounded memory, from counts in bins of equal relative width.

The counts do not depend on the order of the values, so neither do the quantiles.
"""

import math
from collections.abc import Sequence

import numpy as np

_GROWTH = 1.002  # from one bin to the next, so a bin's middle is within 0.1% of its values
_SMALLEST = 1e-12

Sketch = dict[int, int]


def add(sketch: Sketch, values: np.ndarray) -> Sketch:
    """`sketch` with the finite `values` counted too."""
    values = values[np.isfinite(values)].astype(float)
    steps = np.log(np.maximum(np.abs(values), _SMALLEST)) - math.log(_SMALLEST)
    bins = (np.sign(values) * np.ceil(steps / math.log(_GROWTH))).astype(int)
    added = dict(sketch)
    for number, count in zip(*np.unique(bins, return_counts=True), strict=True):
        added[int(number)] = added.get(int(number), 0) + int(count)
    return added


def histogram(sketch: Sketch) -> tuple[np.ndarray, np.ndarray]:
    """The middles of the bins in rising order, and their counts."""
    bins = np.array(sorted(sketch), dtype=int)
    middles = np.sign(bins) * np.exp(math.log(_SMALLEST) + (np.abs(bins) - 0.5) * math.log(_GROWTH))
    return middles, np.array([sketch[number] for number in bins], dtype=int)


def quantiles(sketch: Sketch, levels: Sequence[float]) -> dict[float, float]:
    if not sketch:
        return dict.fromkeys(levels, math.nan)
    middles, counts = histogram(sketch)
    ranks = np.cumsum(counts)
    return {level: float(middles[np.searchsorted(ranks, level * ranks[-1])]) for level in levels}
