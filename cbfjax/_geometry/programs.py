"""Linear programs over polyhedra: their inscribed balls and their bounding boxes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import OptimizeResult, linprog

from .polyhedron import MANY, Polyhedron, stack_of
from .simplex import minimisers

# Keeps the inscribed-ball program of an unbounded polyhedron bounded.
_RADIUS_CAP = 1e9
# Small programs are solved side by side in one call, because SciPy's overhead dwarfs each of them.
_PROGRAMS_PER_CALL = 256
_HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


def _minimise(cost: np.ndarray, blocks: list[np.ndarray], limits: np.ndarray) -> OptimizeResult:
    """Minimise cost @ x under each block of inequalities, every block with an x of its own."""
    matrix = sparse.block_diag(blocks, format="csr")
    matrix.eliminate_zeros()
    costs = np.tile(cost, len(blocks))
    return linprog(costs, matrix, limits, bounds=(None, None), options=_HIGHS_OPTIONS)


def inscribed_balls(polyhedra: Sequence[Polyhedron]) -> tuple[np.ndarray, np.ndarray]:
    """Centres and radii of the largest balls. An empty polyhedron has a negative radius."""
    if not polyhedra:
        return np.empty((0, 0)), np.empty(0)
    return stacked_balls(stack_of(polyhedra)) if len(polyhedra) >= MANY else _few_balls(polyhedra)


def stacked_balls(stack: Polyhedron) -> tuple[np.ndarray, np.ndarray]:
    normals, offsets = stack
    rows = np.concatenate([normals, np.full((*offsets.shape, 1), -1.0)], axis=2)
    centres = minimisers(-np.eye(rows.shape[2])[-1], rows, offsets)[:, :-1]
    if len(hard := np.flatnonzero(np.isnan(centres[:, 0]))):
        centres[hard] = _few_balls([stack.take(index) for index in hard])[0]
    heights = np.einsum("kfn,kn->kf", normals, centres) + offsets
    return centres, heights.min(axis=1, initial=_RADIUS_CAP)


def _few_balls(polyhedra: Sequence[Polyhedron]) -> tuple[np.ndarray, np.ndarray]:
    radius_only = np.eye(polyhedra[0].normals.shape[1] + 1)[-1]
    centres: list[np.ndarray] = []
    for start in range(0, len(polyhedra), _PROGRAMS_PER_CALL):
        batch = polyhedra[start : start + _PROGRAMS_PER_CALL]
        blocks = [np.vstack([np.hstack([-a, np.ones((len(a), 1))]), radius_only]) for a, _ in batch]
        limits = np.concatenate([np.append(b, _RADIUS_CAP) for _, b in batch])
        result = _minimise(-radius_only, blocks, limits)
        if not result.success:
            raise ValueError(
                f"could not find a point inside a cell ({result.message}); "
                "move the region nearer the origin or use larger units"
            )
        centres.extend(result.x.reshape(len(batch), -1)[:, :-1])
    # Measured again so that the solver's tolerance never overstates a radius.
    radii = [p.heights(c).min(initial=_RADIUS_CAP) for p, c in zip(polyhedra, centres, strict=True)]
    return np.array(centres) + 0.0, np.array(radii) + 0.0


def inscribed_ball(normals: ArrayLike, offsets: ArrayLike) -> tuple[np.ndarray, float]:
    """The largest ball in the half-spaces, of any scale. A negative radius means none fits."""
    a, b = np.asarray(normals, dtype=float), np.asarray(offsets, dtype=float)
    lengths = np.linalg.norm(a, axis=1)
    real = lengths > 0
    if np.any(b[~real] < 0):
        return np.zeros(a.shape[1]), -np.inf
    unit = Polyhedron(a[real] / lengths[real, None], b[real] / lengths[real])
    centres, radii = inscribed_balls([unit])
    return centres[0], float(radii[0])


def has_interior(centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Whether each inscribed ball is larger than the rounding error at its place."""
    return radii > 1e-12 * np.abs(centres).max(axis=-1, initial=1e-3)


def lowest(polyhedra: Sequence[Polyhedron], direction: np.ndarray) -> np.ndarray:
    """The least of direction @ q over each non-empty polyhedron, -inf where there is none."""
    limits = np.concatenate([polyhedron.offsets for polyhedron in polyhedra])
    result = _minimise(direction, [-polyhedron.normals for polyhedron in polyhedra], limits)
    if result.success:
        return result.x.reshape(len(polyhedra), -1) @ direction
    if len(polyhedra) == 1:
        return np.array([-np.inf])
    half = len(polyhedra) // 2
    return np.r_[lowest(polyhedra[:half], direction), lowest(polyhedra[half:], direction)]


def bounding_boxes(polyhedra: Sequence[Polyhedron]) -> tuple[np.ndarray, np.ndarray]:
    return stacked_boxes(stack_of(polyhedra)) if len(polyhedra) >= MANY else _few_boxes(polyhedra)


def stacked_boxes(stack: Polyhedron) -> tuple[np.ndarray, np.ndarray]:
    axes = np.eye(stack.normals.shape[2])
    lower, upper = (
        np.stack([minimisers(sign * axis, *stack) @ axis for axis in axes], axis=1)
        for sign in (1, -1)
    )
    if len(hard := np.flatnonzero(np.isnan(upper - lower).any(axis=1))):
        lower[hard], upper[hard] = _few_boxes([stack.take(index) for index in hard])
    return lower + 0.0, upper + 0.0


def _few_boxes(polyhedra: Sequence[Polyhedron]) -> tuple[np.ndarray, np.ndarray]:
    axes = np.eye(polyhedra[0].normals.shape[1])
    lower = np.stack([lowest(polyhedra, axis) for axis in axes], axis=1)
    upper = np.stack([-lowest(polyhedra, -axis) for axis in axes], axis=1)
    return lower + 0.0, upper + 0.0
