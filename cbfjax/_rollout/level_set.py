"""On the host: what a linear feedback needs for a level set of its cost to be a terminal set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import cast
from .._limits import Limits
from .._sides import Sides
from .flow import Flow


class Linearised(NamedTuple):
    """About (x, u): a hold gives x + moved + a·dx + b·du, and ẋ changes by rates·(dx, du)."""

    moved: np.ndarray
    a: np.ndarray
    b: np.ndarray
    rates: np.ndarray
    sags: np.ndarray  # a hold's chord has an error of at most sags·|ẋ|


def linearised(flow: Flow, x: np.ndarray, u: np.ndarray) -> Linearised:
    point = jnp.asarray(x, float), jnp.asarray(u, float)
    found = point[0], *_slopes(cast(flow, float), *point)
    x, end, (a, b), rates = jax.tree.map(lambda part: np.asarray(part, float), found)
    steep, span = np.abs(rates[0]), flow.dt / flow.substeps
    growth = _exponential(steep * span)
    steps = (np.abs(_exponential(rates[0] * span * k)) for k in range(flow.substeps))
    sags = flow.dt**2 / 8 * np.max([steep @ growth @ step for step in steps], axis=0)
    return Linearised(end - x, a, b, np.hstack(rates), sags)


def _exponential(a: np.ndarray) -> np.ndarray:
    from scipy.linalg import expm

    return np.asarray(expm(a))


@jax.jit
def _slopes(flow: Flow, x: Array, u: Array) -> tuple:
    def end(x: Array, u: Array) -> Array:
        return flow.hold(x.dtype)(x, u).end

    return end(x, u), jax.jacfwd(end, (0, 1))(x, u), jax.jacfwd(flow.system._field, (0, 1))(x, u)


class Needs(NamedTuple):
    """Each is for ‖metric·d‖ = 1."""

    contraction: float
    radius: float  # of the largest level set in which no input saturates
    extents: np.ndarray  # of one hold's chord, from the equilibrium
    drifts: np.ndarray  # of the equilibrium, in one hold
    residual: float  # how far the equilibria are from being such, in that norm

    def reach(self, contraction: float | None = None) -> np.ndarray:
        """With it, each hold's box about its equilibrium lies inside the last one's."""
        return np.maximum(self.extents, self.drifts / (1 - (contraction or self.contraction)))


def needs_of(
    model: Linearised,
    sliding: np.ndarray,
    gain: np.ndarray,
    metric: np.ndarray,
    trim: np.ndarray,
    inputs: Limits | None,
) -> Needs:
    """The equilibrium may change after a hold, but only for one that is nearer by the metric."""
    identity, basis = np.eye(len(metric)), np.linalg.inv(metric)  # d = basis·y, with ‖y‖ ≤ 1
    moved = (model.a - model.b @ gain) @ basis

    def lengths(rows: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.norm(rows, axis=1))

    rates = lengths(model.rates @ np.vstack([identity, -gain]) @ basis)
    extents = np.maximum(lengths(basis), lengths(moved)) + model.sags @ rates
    sides, pushes = Sides.of(inputs, len(trim)), gain @ basis
    used = [*lengths(sides.c @ pushes)]
    used += [np.linalg.norm(weights[:, None] * pushes, 2) for weights in sides.weights]
    with np.errstate(divide="ignore"):
        radius = np.min((sides.available - sides.used(trim)) / np.array(used), initial=np.inf)
    wrong = np.hstack([model.moved[:, None], (model.a - identity) @ sliding @ basis])
    return Needs(
        float(np.linalg.norm(metric @ moved, 2)),
        float(radius),
        extents,
        lengths(sliding @ (moved - basis)),
        float(np.abs(metric @ wrong).max()),
    )


def clips_to_the_nearest(
    sliding: np.ndarray, metric: np.ndarray, is_clipped: np.ndarray, tolerance: float
) -> bool:
    """Whether clipping these axes of the nearest equilibrium gives the nearest that is allowed.

    Each must be a direction of the equilibria, and at right angles to the others by the metric.
    """
    white = metric @ sliding @ np.linalg.inv(metric)
    if np.abs(white - white.T).max() > tolerance or np.abs(white @ white - white).max() > tolerance:
        return False
    for axis in np.flatnonzero(is_clipped):
        own = metric[:, axis] / np.linalg.norm(metric[:, axis])
        # Its row of the projection is then that of the projection on this axis alone.
        row = sliding[axis] @ np.linalg.inv(metric) * np.linalg.norm(metric[:, axis])
        if np.abs(row - own).max() > tolerance:
            return False
    return True
