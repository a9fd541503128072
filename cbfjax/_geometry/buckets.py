"""Index arithmetic for many ranges, tiles and boxes at once. Points are complex numbers."""

import numpy as np


def spans(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every index of many ranges, as (which range, index)."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + np.repeat(starts - np.cumsum(counts) + counts, counts)


def batches(costs: np.ndarray, limit: int) -> list[np.ndarray]:
    """Runs of consecutive indices that cost about `limit` each."""
    cuts = np.flatnonzero(np.diff(np.cumsum(costs) // limit)) + 1
    return np.split(np.arange(len(costs)), cuts) if len(costs) else []


def tile_keys(points: np.ndarray, size: float) -> np.ndarray:
    """A number for each point's tile, which rises along rows. Points lie between 0 and 2²⁰."""
    return ((points.imag / size).astype(np.int64) << 21) + (points.real / size).astype(np.int64)


def in_boxes(
    keys: np.ndarray, size: float, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(box, point) for the points in tiles that each box meets, given their sorted `tile_keys`."""
    (left, right), (bottom, top) = (
        (np.maximum(np.stack(ends), 0) / size).astype(np.int64)
        for ends in ((low.real, high.real), (low.imag, high.imag))
    )
    boxes, rows = spans(bottom, top - bottom + 1)
    starts = np.searchsorted(keys, (rows << 21) + left[boxes])
    strips, points = spans(starts, np.searchsorted(keys, (rows << 21) + right[boxes] + 1) - starts)
    return boxes[strips], points
