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
    with jax.enable_x64(True):
        found = _slopes(cast(flow, np.float64), jnp.asarray(x, float), jnp.asarray(u, float))
        end, (a, b), rates = jax.tree.map(np.asarray, found)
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
    offset: np.ndarray,
    gain: np.ndarray,
    metric: np.ndarray,
    trim: np.ndarray,
    inputs: Limits | None,
) -> Needs:
    identity = np.eye(len(offset))
    # The ways from an equilibrium are d = basis·y, with ‖y‖ = ‖metric·d‖.
    left, sizes, _ = np.linalg.svd(metric @ offset @ np.linalg.inv(metric))
    basis = np.linalg.solve(metric, left[:, sizes > 0.5])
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
    along = np.linalg.solve(metric, left[:, sizes <= 0.5])
    wrong = np.hstack([model.moved[:, None], (model.a - identity) @ along])
    return Needs(
        float(np.linalg.norm(metric @ offset @ moved, 2)),
        float(radius),
        extents,
        lengths((identity - offset) @ (moved - basis)),
        float(np.abs(metric @ wrong).max()),
    )
