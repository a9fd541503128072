"""A row that bends with the velocity, as a limit on a speed does, as a ball."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import norm
from .._solvers.problem import NormBound
from .operating_point import Iterate

_FLAT = 0.01  # the bend, times the size of the velocity, below which the row itself serves


def bends_of(function: Callable[[Array], Array], v: Array) -> Float[Array, " n"]:
    """How fast it falls away along each axis."""

    def bend(axis: Array) -> Array:
        return -jax.jvp(lambda v: jax.jvp(function, (v,), (axis,))[1], (v,), (axis,))[1]

    bends = jax.vmap(bend)(jnp.eye(len(v), dtype=v.dtype))
    return jnp.where(jnp.isfinite(bends) & (bends > 0), bends, 0)


def as_ball(
    now: Iterate, spare: Array, facing: Array, bends: Array
) -> tuple[NormBound, Bool[Array, ""]]:
    """The row spare + facing·d ≥ 0, for a change d of the next velocity; and whether it bends.

    With the row alone, the answers would slide along it, to each side in turn. The ball bends along
    `facing` too, which makes it the very limit for a norm. The brake is always within it.
    """
    later = now.ahead.velocity
    size, bend = norm(later), jnp.max(bends / jnp.maximum(1 - facing**2, 1 / 4))
    is_bent = (bend * size > _FLAT) & (spare < size)
    squares = jnp.where(is_bent, bends / jnp.where(is_bent, bend, 1) + facing**2, 1)
    weights, bend = jnp.sqrt(jnp.maximum(squares, _FLAT**2)), jnp.where(is_bent, bend, 1)
    to_centre = facing / (weights * bend)
    away = jnp.where(is_bent, norm(to_centre), 1)
    radius = jnp.where(is_bent, away + spare / (bend * away), 1)
    braked = now.v - now.brake_rate * now.dt * now.stopping.layout.braked(now.v)
    radius = jnp.maximum(radius, norm(weights * (braked - later) - to_centre))
    offset = weights * (now.v + now.dt * now.drift - later) - to_centre
    step = jnp.where(is_bent, weights[:, None] * now.dt * now.gain, 0)
    return NormBound(step, jnp.where(is_bent, offset, 0), radius), is_bent
