"""Everything that one filter call needs, as plain arrays."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import all_finite, shaped
from .._constraints.base import Constraint
from .._constraints.brake import is_too_coarse
from .._constraints.cells import Cells
from .._constraints.situation import Situation
from .._limits import Limits, room
from .._safe_set.states import States
from .._systems.base import System
from .gains import Gains
from .settings import Settings


class Task(NamedTuple):
    now: Situation
    cells: Cells
    shared: tuple[Constraint, ...]
    cost_p: Array  # the input costs ½ uᵀPu + qᵀu; a flat P is a diagonal
    cost_q: Float[Array, " m"]
    inputs: Limits | None
    gains: Gains
    valid: Bool[Array, ""]  # all that it was made from is finite


def observe(filt: Settings, states: States, x: Array, u_nom: Array) -> Task:
    """The task, with zeros for what is not finite so that no gradient is poisoned."""
    n, m, dt, brake = filt.system.n, filt.system.m, filt.dt or 0.0, states.rules.brake
    known, wanted = all_finite(x), all_finite(u_nom)
    x, u_nom = jnp.where(known, x, 0), jnp.where(wanted, u_nom, 0)
    segment = states.segment(x)
    if filt.safe_set._is_guarded:
        slowing = -brake.rate(segment.time, dt) * x[n:]
        drift, gain = midway(filt.system, x[:n], x[n:], slowing, dt)
    else:
        drift, gain = filt.system.affine(x)
    known &= all_finite(drift) & all_finite(gain)
    cost_p, cost_q = jnp.ones_like(u_nom), -u_nom
    if filt.cost is not None:
        matrix, vector = filt.cost(x, u_nom)
        matrix = shaped("The cost's Q", matrix, (m, m)).astype(x.dtype)
        cost_p = (matrix + matrix.T) / 2
        cost_q = shaped("The cost's q", vector, (m,)).astype(x.dtype) / 2
    now = Situation(
        segment=segment,
        drift=jnp.where(known, drift, 0),
        gain=jnp.where(known, gain, 0),
        rules=states.rules,
        alpha=jnp.minimum(filt.gains.alpha_min, 1 / dt) if dt else filt.gains.alpha_min,
        speed_reserve=filt.speed_reserve,
        trial=None,
        dt=dt,
        drifts=filt._drifts,
    )
    # Traced values escape the constructors' checks.
    sound = (brake.gamma > 0) & (states.rules.epsilon > 0) & ~is_too_coarse(brake.gamma, dt)
    if brake.limits is not None:
        sound &= room(brake.limits, jnp.zeros(n, x.dtype)) > 0
    valid = known & wanted & sound
    return Task(now, states.cells, states.shared, cost_p, cost_q, filt.inputs, filt.gains, valid)


def midway(system: System, q: Array, v: Array, a: Array, dt: float) -> tuple[Array, Array]:
    """(f₂, G₂) at the mean state of a hold with the acceleration `a`."""
    return system.affine(jnp.concatenate([q + dt / 2 * (v + dt / 3 * a), v + dt / 2 * a]))
