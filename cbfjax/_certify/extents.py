"""How far convex limits reach, in NumPy."""

import itertools

import numpy as np
from scipy.optimize import linprog

from .._limits import Ball, Box, Limits, Polytope, parts_of
from .._sides import Sides

_MOST_ENUMERATED = 50_000  # choices of sides, when looking for a polytope's vertices


def support(limits: Limits | None, direction: np.ndarray) -> float:
    """A bound on direction·w within the limits. It is exact for a single part."""
    return min((_support(part, direction) for part in parts_of(limits)), default=np.inf)


def _support(part: Box | Ball | Polytope, direction: np.ndarray) -> float:
    if isinstance(part, Ball):
        radii = np.where(direction != 0, np.asarray(part.radius, float), 0)
        return float(np.linalg.norm(radii * direction))
    if isinstance(part, Box):
        ends = np.where(direction > 0, part.upper, np.where(direction < 0, part.lower, 0))
        return float(direction @ ends)
    c, d = Sides.of(part, len(direction))[:2]
    result = linprog(-direction, A_ub=c, b_ub=d, bounds=(None, None))
    return -result.fun if result.success else np.inf


def extents(limits: Limits | None, size: int) -> np.ndarray:
    """A bound on |w| along each axis."""
    return np.array([max(support(limits, axis), support(limits, -axis)) for axis in np.eye(size)])


def longest(limits: Limits | None, weights: np.ndarray) -> float:
    """A bound on ‖weights·w‖ within the limits. It is exact for a ball or a box."""
    size, counted = len(weights), weights > 0
    bounds = [float(np.linalg.norm(weights[counted] * extents(limits, size)[counted]))]
    for part in parts_of(limits):
        if isinstance(part, Ball):
            bounds.append(float(np.max(weights[counted] * extents(part, size)[counted])))
        elif isinstance(part, Polytope) and np.isfinite(extents(part, size)).all():
            corners = _vertices(*Sides.of(part, size)[:2])
            bounds += (
                [float(np.linalg.norm(corners * weights, axis=1).max())] if len(corners) else []
            )
    return min(bounds)


def _vertices(c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Those of a bounded polytope, or none if it has too many sides to try."""
    choices = list(
        itertools.islice(itertools.combinations(range(len(d)), c.shape[1]), _MOST_ENUMERATED)
    )
    if len(choices) == _MOST_ENUMERATED:
        return np.zeros((0, c.shape[1]))
    rows = np.array(choices)
    rows = rows[np.abs(np.linalg.det(c[rows])) > 1e-12]
    points = np.linalg.solve(c[rows], d[rows][..., None])[..., 0]
    return points[np.all(points @ c.T <= d + 1e-9 * np.abs(d).max(), axis=1)]


def most_taken(sides: Sides, limits: Limits | None) -> np.ndarray:
    """A bound on what the points within `limits` take of each side."""
    flat = [support(limits, row) for row in sides.c]
    return np.array([*flat, *(longest(limits, weights) for weights in sides.weights)])
