"""Convex limits as arrays of sides: in JAX for one point, and in NumPy for many at once."""

import functools
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._arrays import Numbers, cast, namespace
from ._limits import Ball, Intersection, Limits, Polytope, balls, halfspaces
from ._linalg import matvec, norm


class Sides(NamedTuple):
    """c·w ≤ d for the flat sides, and ‖weights·w‖ ≤ radii for the round ones."""

    c: Numbers
    d: Numbers
    weights: Numbers
    radii: Numbers

    @staticmethod
    def traced(limits: Limits | None, like: Array) -> "Sides":
        """For points such as `like`. A flat side may lie at infinity."""
        rounded, size = balls(limits, len(like)), len(like)
        weights, radii = (
            jnp.array([ball[part] for ball in rounded], like.dtype) for part in (0, 1)
        )
        return Sides(*cast(halfspaces(limits, size), like.dtype), weights.reshape(-1, size), radii)

    @staticmethod
    def of(limits: Limits | None, size: int) -> "Sides":
        """The finite sides, in NumPy."""
        c, d, *rounded = (np.asarray(part, float) for part in Sides.traced(limits, jnp.zeros(size)))
        return Sides(c[np.isfinite(d)], d[np.isfinite(d)], *rounded)

    @property
    def _xp(self) -> ModuleType:
        return namespace(self.d)

    def _along(self, normals: Numbers, points: Numbers) -> Numbers:
        return points @ normals.T if self._xp is np else matvec(normals, points)

    @property
    def available(self) -> Numbers:
        return self._xp.concatenate([self.d, self.radii])

    def used(self, points: Numbers) -> Numbers:
        """What each point takes of each side."""
        length = functools.partial(np.linalg.norm, axis=-1) if self._xp is np else norm
        rounded = length(points[..., None, :] * self.weights)
        return self._xp.concatenate([self._along(self.c, points), rounded], axis=-1)

    def taken_by(self, box: Numbers) -> Numbers:
        """The most that a point of ±box takes of each side."""
        return self._replace(c=abs(self.c)).used(box)

    def less(self, taken: Numbers) -> "Sides":
        left = self.available - taken
        return self._replace(d=left[: len(self.d)], radii=left[len(self.d) :])

    def gauge(self, points: Numbers) -> Numbers:
        return self._xp.max(self.used(points) / self.available, axis=-1, initial=0)

    def share_within(self, starts: Numbers, steps: Numbers) -> Numbers:
        """How much of each step stays within the sides, from a start that does; it may be +inf."""
        xp, rises = self._xp, self._along(self.c, steps)
        meets = (rises > 0) & xp.isfinite(self.d)
        gaps = xp.where(meets, self.d, 0) - self._along(self.c, starts)
        flat = xp.where(meets, gaps / xp.where(meets, rises, 1), xp.inf)
        p, along = (side[..., None, :] * self.weights for side in (starts, steps))
        square, half = xp.sum(along * along, axis=-1), xp.sum(p * along, axis=-1)
        inside = half * half + square * (self.radii**2 - xp.sum(p * p, axis=-1))
        meets = (square > 0) & (inside > 0)
        crossing = (xp.sqrt(xp.where(meets, inside, 1)) - half) / xp.where(meets, square, 1)
        rounded = xp.where(square > 0, xp.where(meets, crossing, 0), xp.inf)
        return xp.min(xp.concatenate([flat, rounded], axis=-1), axis=-1, initial=xp.inf)

    def holds(self, points: Numbers) -> Numbers:
        return self._xp.all(self.used(points) <= self.available, axis=-1)

    def as_limits(self) -> Limits:
        with np.errstate(divide="ignore"):
            rounded = [Ball(r / w) for w, r in zip(self.weights, self.radii, strict=True)]
        return Intersection((*([Polytope(-self.c, self.d)] if len(self.d) else []), *rounded))
