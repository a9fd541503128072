"""Drop cells that the others all but cover, judged on samples. Dropping a cell is always safe."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .. import programs
from ..polyhedron import Polyhedron

# Up to this many cells, a subtraction stays exact.
_FEW = 32
_LOSS = 0.001
_DEPTH_SHARE = 0.01
_SAMPLES, _SAMPLES_PER_CELL = 30_000, 128


def thinned(cells: list[Polyhedron], fixed: list[Polyhedron]) -> list[Polyhedron]:
    """Those of `cells` that add volume or a passage to the rest and to the `fixed` cells."""
    pool = cells + fixed
    if len(pool) <= _FEW or not cells:
        return cells
    lower, upper = programs.bounding_boxes(pool)
    if not np.isfinite(upper - lower).all():
        return cells
    low, high = lower.min(axis=0), upper.max(axis=0)
    depth = _DEPTH_SHARE * (high - low).max()
    random = np.random.default_rng(0)
    samples = random.uniform(low, high, (_SAMPLES, len(low)))
    levels = np.array([[0.0], [depth]])
    holds = np.array([cell.depths(samples) >= levels for cell in pool])
    holders = holds.sum(axis=0)
    spare = _LOSS * np.count_nonzero(holders, axis=1)
    centres, radii = programs.inscribed_balls(cells)
    kept = np.ones(len(pool), dtype=bool)
    for index in np.argsort(holds[: len(cells), 0].sum(axis=1), kind="stable"):
        costs = np.count_nonzero(holds[index] & (holders == 1), axis=1)
        if (costs > spare / 8).any():
            continue
        level = min(depth, radii[index] / 2)
        core = cells[index].shrunk(1.01 * level)
        points = _spread(core, centres[index], upper[index] - lower[index], random)
        near = kept & (lower < upper[index]).all(axis=1) & (upper > lower[index]).all(axis=1)
        others = [pool[other] for other in np.flatnonzero(near) if other != index]
        if others and _joined_without(points, level, others):
            kept[index] = False
            holders -= holds[index]
            spare -= costs
    return [cell for cell, keep in zip(cells, kept, strict=False) if keep]


def _spread(
    cell: Polyhedron, centre: np.ndarray, extent: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Points all over a cell, by a few steps of hit-and-run from its centre."""
    points = np.tile(centre, (_SAMPLES_PER_CELL, 1))
    for _ in range(4 * len(centre)):
        directions = random.normal(size=points.shape) * extent
        closing = np.maximum(-directions @ cell.normals.T, 1e-200)
        reach = (cell.heights(points) / closing).min(axis=1, keepdims=True)
        points += random.uniform(size=reach.shape) * reach * directions
    return points


def _joined_without(points: np.ndarray, level: float, others: list[Polyhedron]) -> bool:
    """Whether the other cells hold nearly all of the points, and link those that they hold."""
    held = np.array([other.depths(points) >= level for other in others], dtype=float)
    held = held[:, held.any(axis=0)]
    return held.shape[1] >= 0.95 * len(points) and connected_components(held.T @ held)[0] == 1
