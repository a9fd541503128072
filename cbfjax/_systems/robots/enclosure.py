"""Place a number of spheres on a solid so that they stand out from it as little as they can.

A sphere whose centre is d deep stands out by its radius less d. The centres are tuned on samples,
and the radii then come from `Solid.cover`, which is exact.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .solid import Solid, spread_out

_ROUNDS = 4  # of adding the corners that the samples missed
_ROUNDING = 1e-6  # metres, for Qhull's joggle and for float32


class Subspace(NamedTuple):
    """Where centres may be: origin + weights·directions."""

    origin: np.ndarray
    directions: np.ndarray


ANYWHERE = Subspace(np.zeros(3), np.eye(3))


class Draft(NamedTuple):
    overshoot: float  # on the samples
    centres: np.ndarray


def draft(solid: Solid, count: int, allowed: Subspace) -> Draft:
    points, pads = solid.samples, solid.sample_pads
    starts = [_slices(points, count), _clusters(points, count)][: min(count, 2)]
    tried = (_tune(solid, start, allowed, points, pads, (0.02, 0.005)) for start in starts)
    return min(tried, key=lambda found: found.overshoot)


def enclose(solid: Solid, found: Draft, allowed: Subspace) -> tuple[np.ndarray, float]:
    """Rows of x, y, z and radius whose balls hold the whole solid, and their overshoot."""
    points, pads, results = solid.samples, solid.sample_pads, []
    for round_ in range(_ROUNDS):
        if round_:
            found = _tune(solid, found.centres, allowed, points, pads, (0.002,))
        wanted = found.overshoot - solid.level(found.centres)[0]
        radii, corners, corner_pads = solid.cover(found.centres, wanted)
        spheres = np.c_[found.centres, radii + _ROUNDING][radii >= 0]
        results.append((spheres, solid.overshoot(spheres[:, :3], spheres[:, 3])))
        points, pads = np.r_[points, corners], np.r_[pads, corner_pads]
    return min(results, key=lambda result: result[1])


def _slices(points: np.ndarray, count: int) -> np.ndarray:
    middle = points.mean(axis=0)
    longest = np.linalg.svd(points - middle, full_matrices=False)[2][0]
    along = (points - middle) @ longest
    marks = np.linspace(along.min(), along.max(), 2 * count + 1)[1::2]
    return middle + marks[:, None] * longest


def _clusters(points: np.ndarray, count: int) -> np.ndarray:
    centres = np.resize(spread_out(points, count), (count, 3))
    for _ in range(8):
        nearest = np.linalg.norm(points[:, None] - centres, axis=2).argmin(axis=1)
        for i in np.unique(nearest):
            centres[i] = points[nearest == i].mean(axis=0)
    return centres


def _tune(
    solid: Solid,
    start: np.ndarray,
    allowed: Subspace,
    points: np.ndarray,
    pads: np.ndarray,
    softnesses: tuple[float, ...],
) -> Draft:
    """Minimise, over the centres, a soft max over points of a soft min over spheres."""
    size = float(np.linalg.norm(np.ptp(points, axis=0))) / len(start) ** 0.5 + pads.max() + 1e-9
    columns = np.ascontiguousarray(points.T)

    def centres_of(weights: np.ndarray) -> np.ndarray:
        return allowed.origin + size * weights.reshape(len(start), -1) @ allowed.directions

    def needs(centres: np.ndarray) -> tuple[np.ndarray, ...]:
        """The overshoot at which each sphere would reach each point."""
        away = centres[:, :, None] - columns
        distances = np.sqrt(np.einsum("kxp,kxp->kp", away, away)) + 1e-12
        levels, slopes = solid.level(centres)
        return distances + pads + levels[:, None], away, distances, slopes

    def cost(weights: np.ndarray, softness: float) -> tuple[float, np.ndarray]:
        need, away, distances, slopes = needs(centres_of(weights))
        need = need / (size * softness)
        least = need.min(axis=0)
        shares = np.exp(np.maximum(least - need, -60))
        total = shares.sum(axis=0)
        soft = least - np.log(total)
        stress = np.exp(np.maximum(soft - soft.max(), -60))
        shares *= stress / (stress.sum() * total)
        pull = np.einsum("kp,kxp->kx", shares / distances, away)
        gradient = (pull + shares.sum(axis=1)[:, None] * slopes) @ allowed.directions.T
        return softness * (soft.max() + np.log(stress.sum())), gradient.ravel()

    weights = ((start - allowed.origin) @ allowed.directions.T).ravel() / size
    for softness in softnesses:
        options = {"maxfun": 40, "maxls": 8, "ftol": 1e-5}
        weights = minimize(cost, weights, softness, "L-BFGS-B", jac=True, options=options).x
    centres = centres_of(weights)
    return Draft(float(needs(centres)[0].min(axis=0).max()), centres)
