"""The inputs that brake."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._constraints.situation import Situation
from .._limits import Limits, share_within
from .._linalg import matmul, matvec, spd_inverse, vecmat
from .._solvers.problem import inverse_lengths


class Inputs(NamedTuple):
    brake: Float[Array, " m"]
    anchor: Float[Array, " m"]  # the brake or a harder one: what the guard falls back toward
    onward: Float[Array, " m"]  # G₂⁺v


def braking_inputs(now: Situation) -> Inputs:
    """They are zeros if G₂ has lost rank."""
    scales = inverse_lengths(now.gain)
    rows = scales[:, None] * now.gain
    inverse = spd_inverse(matmul(rows, rows.T))
    inverse = jnp.where(jnp.isfinite(jnp.sum(inverse)), inverse, 0)

    def input_for(acceleration: Array) -> Array:
        # The Gram matrix squares the condition number, and one refinement wins the digits back.
        u = vecmat(matvec(inverse, scales * acceleration), rows)
        return u + vecmat(matvec(inverse, scales * acceleration - matvec(rows, u)), rows)

    brake = input_for(-now.brake_rate * now.v - now.drift)
    return Inputs(brake, brake, input_for(now.v))


def is_braking(now: Situation, u: Array) -> Array:
    """Whether `u` does give the brake's acceleration."""
    wanted = now.brake_rate * now.v + now.drift
    scale = jnp.abs(wanted) + matvec(jnp.abs(now.gain), jnp.abs(u))
    slack = float(jnp.finfo(u.dtype).eps) ** 0.5 * jnp.max(scale)
    return jnp.all(jnp.abs(wanted + matvec(now.gain, u)) <= slack)


def hurried(now: Situation, limits: Limits | None, inputs: Inputs, needed: Any) -> Inputs:
    """Where `needed`, anchor at the input that stops soonest. That only shortens the segment."""
    if needed is False:
        return inputs
    time = jnp.maximum(now.segment.time, now.dt) if limits is None else now.dt
    step = (now.brake_rate - 1 / time) * inputs.onward
    share = jnp.clip(share_within(limits, inputs.brake, step), 0, 1)
    return inputs._replace(anchor=inputs.brake + jnp.where(needed, share, 0) * step)
