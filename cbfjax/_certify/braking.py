"""What the brake asks of the input, across the safe set."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._constraints.brake import brake_rate
from .._filter import SafetyFilter
from .._limits import available, balls, halfspaces
from .._linalg import matvec, norm
from .._systems.base import input_for
from .._systems.builtin import DoubleIntegrator
from .search import Peak, peaks
from .shape import fastest, fastest_along
from .sides import Sides


class Demand(NamedTuple):
    """In the input limit that is strained most. Without limits, `needed` is ‖u‖."""

    needed: float
    available: float
    state: np.ndarray | None = None

    @property
    def is_met(self) -> bool:
        return math.isfinite(self.needed) and self.needed <= self.available


def brake(filt: SafetyFilter, x: Float[Array, " 2n"]) -> Float[Array, " m"]:
    """The input that holds the look-ahead point still."""
    rate = brake_rate(filt.safe_set.gamma, filt.dt or 0.0).astype(x.dtype)
    return input_for(*filt.system.affine(x), -rate * x[filt.system.n :])


def proved_demand(filt: SafetyFilter) -> Demand | None:
    """An upper bound, for a system whose brake is linear in v."""
    if not isinstance(filt.system, DoubleIntegrator):
        return None
    force = float(filt.system.mass) * float(brake_rate(filt.safe_set.gamma, filt.dt or 0.0))
    if filt.inputs is None:
        return Demand(force * fastest(filt.safe_set), math.inf)
    inputs = Sides.of(filt.inputs, filt.system.m)
    speeds = np.append(
        fastest_along(filt.safe_set, -inputs.c), [fastest(filt.safe_set)] * len(inputs.radii)
    )
    demands = map(Demand, (force * speeds).tolist(), inputs.available.tolist())
    return max(demands, key=lambda one: one.needed - one.available, default=Demand(0.0, math.inf))


def searched_demand(filt: SafetyFilter, key: PRNGKeyArray, samples: int) -> Demand:
    return _worst(filt, peaks(_braking_excess, filt, key, samples, rounds=3))


def holding_demand(filt: SafetyFilter, key: PRNGKeyArray, samples: int) -> Demand:
    """What it takes to hold the system at rest."""
    return _worst(filt, peaks(_holding_excess, filt, key, samples))


def dynamics_constants(filt: SafetyFilter, key: PRNGKeyArray, samples: int) -> list[float]:
    """The paper's k₁, k₂ and k_G."""
    return [peak.value for peak in peaks(_constants, filt, key, samples)]


def _available(filt: SafetyFilter) -> Array:
    if filt.inputs is None:
        return jnp.full(1, jnp.inf)
    return available(filt.inputs, filt.system.m)


def _units(filt: SafetyFilter) -> Array:
    """The size of each limit, so that a wrist's strain compares with a shoulder's."""
    sizes = jnp.abs(_available(filt))
    return jnp.where(jnp.isfinite(sizes) & (sizes > 0), sizes, 1)


def _braking_excess(filt: SafetyFilter, x: Array) -> Array:
    """How far the brake is past each input limit, as a share of it."""
    u = brake(filt, x)
    if filt.inputs is None:
        return norm(u)[None]
    rounded = [norm(weights * u)[None] for weights, _ in balls(filt.inputs, len(u))]
    used = jnp.concatenate([matvec(halfspaces(filt.inputs, len(u))[0], u), *rounded])
    return (used - _available(filt)) / _units(filt)


def _holding_excess(filt: SafetyFilter, x: Array) -> Array:
    return _braking_excess(filt, _at_rest(x))


def _at_rest(x: Array) -> Array:
    return x.at[len(x) // 2 :].set(0)


def _worst(filt: SafetyFilter, found: list[Peak]) -> Demand:
    row = int(np.argmax([peak.value for peak in found]))
    (excess, state), available = found[row], float(_available(filt)[row])
    if excess == -math.inf:
        return Demand(0.0, available, state)
    excess *= float(_units(filt)[row])
    return Demand(excess + (0 if filt.inputs is None else available), available, state)


def _constants(filt: SafetyFilter, x: Array) -> Array:
    drifts, gains = jax.vmap(filt.system.affine)(jnp.stack([x, _at_rest(x)]))
    speed = jnp.maximum(norm(x[filt.system.n :]), jnp.finfo(x.dtype).tiny ** 0.25)
    weakest = lax.linalg.svd(gains[0], compute_uv=False)[-1]
    return jnp.stack([norm(drifts[1]), norm(drifts[0] - drifts[1]) / speed, 1 / weakest])
