"""Everything that one filter call needs, as plain arrays."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import UserFunction, all_finite, shaped
from .._backups.base import States
from .._barriers.local import LocalConstraint
from .._barriers.operating_point import OperatingPoint
from .._limits import Limits, room
from .._linalg import matvec
from .._stopping.brake import is_too_coarse
from .._stopping.precision import resolved_at
from .._systems.base import System
from .base import BaseFilter
from .cost import InertiaCost
from .gains import Gains


class ProblemData(NamedTuple):
    x: Array
    now: OperatingPoint
    states: States
    added: tuple[LocalConstraint, ...]  # for this call alone
    cost_p: Array  # the input costs ½ uᵀPu + qᵀu; a flat P is a diagonal
    cost_q: Float[Array, " m"]
    cheapest: Float[Array, " m"] | None  # the input that costs least, if that is known
    inputs: Limits | None
    gains: Gains
    valid: Bool[Array, ""]  # all that it was made from is finite


def problem_data(
    filt: BaseFilter,
    states: States,
    x: Array,
    u_nom: Array,
    added: tuple[LocalConstraint, ...] = (),
) -> ProblemData:
    """With zeros for what is not finite so that no gradient is poisoned."""
    n, dt, brake = filt.system.n, filt.dt or 0.0, states.stopping.brake
    known, wanted = all_finite(x), all_finite(u_nom)
    x, u_nom = jnp.where(known, x, 0), jnp.where(wanted, u_nom, 0)
    segment = states.stopping.segment(x)
    states = dataclasses.replace(states, backup=states.backup.on(filt.system))
    if filt.safe_set._is_guarded:
        slowing = -brake.rate(segment.time, dt) * segment.velocity
        drift, gain = midway(filt.system, segment.start, segment.velocity, slowing, dt)
    else:
        drift, gain = filt.system.affine(x)
    known &= all_finite(drift) & all_finite(gain)
    cost_p, cost_q = cost_of(filt, x, u_nom, jnp.where(known, gain, 0))
    now = OperatingPoint(
        segment=segment,
        drift=jnp.where(known, drift, 0),
        gain=jnp.where(known, gain, 0),
        stopping=resolved_at(states.stopping, segment.start),
        alpha=jnp.minimum(filt.gains.alpha_min, 1 / dt) if dt else filt.gains.alpha_min,
        speed_reserve=filt.speed_reserve,
        dt=dt,
        drifts=filt._drifts,
    )
    # Traced values escape the constructors' checks.
    in_range = (brake.gamma > 0) & (states.stopping.epsilon > 0) & ~is_too_coarse(brake.gamma, dt)
    if filt._missed:
        in_range &= ~is_too_coarse(brake.gamma, 2 * dt * (filt._missed + 1))
    if brake.limits is not None:
        in_range &= room(brake.limits, jnp.zeros(n, x.dtype)) > 0
    valid = known & wanted & in_range
    cheapest = None if isinstance(filt.cost, UserFunction) else u_nom
    return ProblemData(
        x, now, states, added, cost_p, cost_q, cheapest, filt.inputs, filt.gains, valid
    )


def cost_of(
    filt: BaseFilter, x: Array, u_nom: Array, gain: Array | None = None
) -> tuple[Array, Array]:
    """(P, q), for the cost ½ uᵀPu + qᵀu. `gain` is G₂, if that is known already."""
    m = len(u_nom)
    if isinstance(filt.cost, InertiaCost):
        p = filt.cost.matrix(filt.system, filt.system.affine(x)[1] if gain is None else gain)
        return p, -matvec(p, u_nom)
    if filt.cost is None:
        return jnp.ones_like(u_nom), -u_nom
    matrix, vector = filt.cost(x, u_nom)
    matrix = shaped("The cost's Q", matrix, (m, m)).astype(x.dtype)
    return (matrix + matrix.T) / 2, shaped("The cost's q", vector, (m,)).astype(x.dtype) / 2


def midway(system: System, q: Array, v: Array, a: Array, dt: float) -> tuple[Array, Array]:
    """(f₂, G₂) at the mean state of a hold with the acceleration `a`."""
    if system._point_mass is not None:
        return system.affine(jnp.zeros(system.layout.size, q.dtype))
    return system.affine(system.layout.after(system.layout.join(q, v), a, dt / 2, 2 / 3))
