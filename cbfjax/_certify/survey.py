"""A search for the states that strain a brake most.

It is an evolution in NumPy around one compiled function, the dynamics, so that `design` is quick.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._geometry import Region, cell_boxes, cell_faces, inscribed_ball
from .._sides import Sides
from .._systems.base import System

BATCH = 1024
_PARENTS, _FAMILIES = 4, 32  # each family climbs its own peak

_affine = jax.jit(lambda system, states: jax.vmap(system.affine)(states))


class Points(NamedTuple):
    cells: np.ndarray
    q: np.ndarray
    v: np.ndarray

    def take(self, rows: np.ndarray) -> "Points":
        return Points(*(field[rows] for field in self))


def dynamics(system: System, q: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(f₂, G₂) at each state, in whole batches so that there is one compilation."""
    states = np.resize(np.hstack([q, v]), (-(-len(q) // BATCH), BATCH, system.layout.size))
    batches = zip(*(_affine(system, batch) for batch in states), strict=True)
    drifts, gains = (np.concatenate(parts, dtype=float)[: len(q)] for parts in batches)
    return drifts, gains


def inputs_for(gains: np.ndarray, *accelerations: np.ndarray) -> list[np.ndarray]:
    """G₂⁺ times each of the accelerations; NaN where G₂ is not usable."""
    usable = np.isfinite(gains).all(axis=(1, 2))
    gains = np.where(usable[:, None, None], gains, np.eye(*gains.shape[1:]))
    wanted = np.stack(accelerations, axis=-1)
    try:
        inputs = np.linalg.solve(gains, wanted)
    except np.linalg.LinAlgError:  # not square, or singular somewhere
        inputs = np.linalg.pinv(gains) @ wanted
    return list(np.moveaxis(np.where(usable[:, None, None], inputs, np.nan), -1, 0))


class Survey:
    """Draws positions in a region, and velocities within `speeds` and a box of `widths`."""

    def __init__(self, region: Region, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.normals, self.offsets = (np.asarray(part, float) for part in cell_faces(region))
        self.lower, self.upper = cell_boxes(region)
        self.centres = (self.lower + self.upper) / 2
        depths = np.einsum("cfn,cn->cf", self.normals, self.centres) + self.offsets
        for cell in np.flatnonzero(depths.min(axis=1) <= 1e-3 * np.min(self.upper - self.lower, 1)):
            self.centres[cell] = inscribed_ball(self.normals[cell], self.offsets[cell])[0]

    def reach(
        self, cells: np.ndarray, starts: np.ndarray, steps: np.ndarray, depth: float = 0.0
    ) -> np.ndarray:
        """How much of each step keeps its end `depth` inside the cell."""
        normals = self.normals[cells]
        heights = np.einsum("sfn,sn->sf", normals, starts) + self.offsets[cells] - depth
        falls = -np.einsum("sfn,sn->sf", normals, steps)
        shares = np.where(falls > 0, heights / np.where(falls > 0, falls, 1), np.inf)
        return np.maximum(shares.min(axis=1), 0)

    def _within(self, points: Points, speeds: Sides, widths: np.ndarray) -> Points:
        cells, q, v = points
        centres = self.centres[cells]
        out = np.clip(q, self.lower[cells], self.upper[cells]) - centres
        q = centres + np.minimum(self.reach(cells, centres, out), 1)[:, None] * out
        v = np.clip(v, -widths, widths)
        return Points(cells, q, v / np.maximum(speeds.gauge(v), 1)[:, None])

    def draw(self, speeds: Sides, widths: np.ndarray, count: int = BATCH) -> Points:
        """Many lie on the bounds, some move along few axes, and some move slowly."""
        rng, shape = self.rng, (count, len(widths))
        cells = rng.integers(len(self.lower), size=count)
        q = self.lower[cells] + rng.uniform(-0.1, 1.1, shape) * (self.upper - self.lower)[cells]
        moving = rng.random(shape) < rng.choice([0.3, 1.0], (count, 1))
        v = widths * rng.uniform(-1.5, 1.5, shape) * np.where(moving, 1, 0.01)
        points = self._within(Points(cells, q, v), speeds, widths)
        return points._replace(v=points.v * rng.choice([1.0, 1.0, 1.0, 0.05], (count, 1)))

    def mutate(
        self, points: Points, scores: np.ndarray, speeds: Sides, widths: np.ndarray
    ) -> Points:
        """A new batch: in each family, the best few and their children."""
        rng, size = self.rng, BATCH // _FAMILIES
        ranked = np.argsort(-np.nan_to_num(scores, nan=np.inf).reshape(_FAMILIES, -1), axis=1)
        best = ranked[:, :_PARENTS] + len(scores) // _FAMILIES * np.arange(_FAMILIES)[:, None]
        cells, q, v = points.take(best[:, np.arange(size) % _PARENTS].ravel())
        is_child = (np.arange(BATCH) % size >= _PARENTS)[:, None]
        steps = is_child * 10 ** rng.uniform(-1.7, 0, (BATCH, 1))
        noise = steps * rng.normal(size=(2, *q.shape)) * (rng.random((2, *q.shape)) < 0.4)
        q, v = q + noise[0] * (self.upper - self.lower)[cells] / 2, v + noise[1] * widths
        return self._within(Points(cells, q, v), speeds, widths)

    def climb(
        self, score: Callable[[Points], np.ndarray], speeds: Sides, widths: np.ndarray, rounds: int
    ) -> tuple[float, Points]:
        """The highest score found, and where. A NaN counts as the highest."""
        points = self.draw(speeds, widths, 2 * BATCH)
        scores = score(points)
        for _ in range(rounds):
            scores = score(points := self.mutate(points, scores, speeds, widths))
        top = int(np.argmax(np.nan_to_num(scores, nan=np.inf, posinf=np.inf)))
        return float(scores[top]), points.take(np.array([top]))
