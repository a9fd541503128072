"""Place a number of spheres on a solid so that they stand out from it as little as they can.

A sphere whose centre is d deep stands out by its radius less d. The centres are tuned on samples,
and the radii then come from `Solid.cover`, which is exact.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .solid import Solid, radius_around, spread_out

_ROUNDS = 3  # of adding the corners that the samples missed
_ROUNDING = 1e-6  # metres, for Qhull's joggle and for float32


class Subspace(NamedTuple):
    """Where centres may be: origin + weights·directions."""

    origin: np.ndarray
    directions: np.ndarray


ANYWHERE = Subspace(np.zeros(3), np.eye(3))


class Draft(NamedTuple):
    overshoot: float  # on the samples
    centres: np.ndarray


class Enclosure(NamedTuple):
    spheres: np.ndarray  # rows of x, y, z and radius
    overshoot: float


def draft(solid: Solid, count: int, allowed: Subspace) -> Draft:
    points, pads = solid.samples, solid.sample_pads
    starts = [_slices(points, count), _clusters(points, count)][: min(count, 2)]
    tried = (_tune(solid.level, start, allowed, points, pads, (0.02, 0.005)) for start in starts)
    return min(tried, key=lambda found: found.overshoot)


def enclose(solid: Solid, found: Draft, allowed: Subspace, floors: np.ndarray) -> Enclosure:
    """Spheres that hold the whole solid. If they can, they stay above the planes `floors`."""
    points, pads, results = solid.samples, solid.sample_pads, []
    for _ in range(_ROUNDS + 2 * len(floors)):
        # Touching a floor counts as much as the overshoot so far.
        level = functools.partial(_level, solid, floors - [0, 0, 0, found.overshoot])
        softnesses = (0.01, 0.002) if len(floors) else (0.002,)
        found = _tune(level, found.centres, allowed, points, pads, softnesses)
        shares = solid.cover(found.centres, found.overshoot - level(found.centres)[0])
        centres, cells = found.centres[[*map(bool, shares)]], [*filter(None, shares)]
        radii = np.array([*map(radius_around, centres, cells)]) + _ROUNDING
        overshoot = solid.overshoot(centres, radii)
        sunk = np.max(radii[:, None] - centres @ floors[:, :3].T - floors[:, 3], initial=0)
        results.append((overshoot + 10 * sunk, Enclosure(np.c_[centres, radii], overshoot)))
        for centre, own in zip(centres, cells, strict=True):
            for cell in own:
                far = cell.points[np.argsort(np.linalg.norm(cell.points - centre, axis=1))[-12:]]
                points, pads = np.r_[points, far], np.r_[pads, [cell.pad] * len(far)]
    return min(results, key=lambda result: result[0])[1]


def _level(solid: Solid, floors: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    levels, slopes = solid.level(centres)
    for floor in floors:
        depths = -centres @ floor[:3] - floor[3]
        slopes = np.where((depths > levels)[:, None], -floor[:3], slopes)
        levels = np.maximum(levels, depths)
    return levels, slopes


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
    level: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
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
        levels, slopes = level(centres)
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
