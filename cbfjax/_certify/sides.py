"""Convex limits in NumPy, for many points at once."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from .._limits import Ball, Box, Intersection, Limits, Polytope, balls, halfspaces, parts_of

_MOST_ENUMERATED = 50_000  # choices of sides, when looking for a polytope's vertices


class Sides(NamedTuple):
    """c·w ≤ d for the finite flat sides, and ‖weights·w‖ ≤ radii for the round ones."""

    c: np.ndarray
    d: np.ndarray
    weights: np.ndarray
    radii: np.ndarray

    @staticmethod
    def of(limits: Limits | None, size: int) -> "Sides":
        c, d = (np.asarray(part, float) for part in halfspaces(limits, size))
        rounded = balls(limits, size)
        weights = np.array([w for w, _ in rounded], float).reshape(-1, size)
        radii = np.array([r for _, r in rounded], float)
        return Sides(c[np.isfinite(d)], d[np.isfinite(d)], weights, radii)

    @property
    def available(self) -> np.ndarray:
        return np.concatenate([self.d, self.radii])

    def used(self, points: np.ndarray) -> np.ndarray:
        """What each point takes of each side."""
        rounded = np.linalg.norm(points[..., None, :] * self.weights, axis=-1)
        return np.concatenate([points @ self.c.T, rounded], axis=-1)

    def taken_by(self, box: np.ndarray) -> np.ndarray:
        """The most that a point of ±box takes of each side."""
        return np.concatenate([np.abs(self.c) @ box, np.linalg.norm(self.weights * box, axis=1)])

    def less(self, taken: np.ndarray) -> "Sides":
        d, radii = np.split(self.available - taken, [len(self.d)])
        return self._replace(d=d, radii=radii)

    def gauge(self, points: np.ndarray) -> np.ndarray:
        return np.max(self.used(points) / self.available, axis=-1, initial=0)

    def share_within(self, starts: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """How much of each step stays within the sides; 0 from a start that is outside."""
        gaps, rises = self.d - starts @ self.c.T, steps @ self.c.T
        p, along = (side[..., None, :] * self.weights for side in (starts, steps))
        square, half = np.sum(along**2, axis=-1), np.sum(p * along, axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            root = np.sqrt(half**2 + square * (self.radii**2 - np.sum(p**2, axis=-1)))
            flat = np.where(rises > 0, gaps / rises, np.inf)
            rounded = np.where(square > 0, (root - half) / square, np.inf)
        shares = np.concatenate([flat, rounded], axis=-1).min(axis=-1, initial=np.inf)
        return np.where(np.all(self.used(starts) <= self.available, axis=-1), shares, 0)

    def as_limits(self) -> Limits:
        with np.errstate(divide="ignore"):
            rounded = [Ball(r / w) for w, r in zip(self.weights, self.radii, strict=True)]
        return Intersection((*([Polytope(-self.c, self.d)] if len(self.d) else []), *rounded))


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
