"""Come to rest exactly, where a held input alone cannot."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._limits import trim
from .._systems.layout import Layout
from .base import BaseGuard, mass_of
from .command import Aim


def at_rest(guard: BaseGuard, aim: Aim, x: Array, after: Array, u: Array) -> tuple[Array, Array]:
    """The next state and its input. They are `after` and `u` on each axis that moves on."""
    layout = guard._layout
    stop = trim(guard.filter.inputs, -mass_of(guard.filter) * layout.split(x)[1] / guard._dt)
    exact, stops = _without_rounding(layout, *lax.stop_gradient((aim, x, after)))
    return _valued(exact, after), _valued(jnp.where(stops, stop, u), u)


def _without_rounding(layout: Layout, aim: Aim, before: Array, after: Array) -> tuple[Array, Array]:
    """`after`, at rest on the axes that only rounding keeps moving; and which those are."""
    (q0, v0), (q, v), dt = layout.split(before), layout.split(after), aim.limits.dt
    eps, gentlest = 4 * float(jnp.finfo(q.dtype).eps), aim.limits.gentlest(v)
    stops = jnp.abs(v) <= eps * (jnp.abs(v0) + gentlest)
    if aim.target is not None:
        rounding = eps * (jnp.abs(q) + dt * gentlest)
        slow = jnp.maximum(jnp.abs(v0), jnp.abs(v)) <= jnp.minimum(rounding / dt, gentlest / 4)
        arrived, blocked = (stops | slow) & (jnp.abs(aim.target - q) <= rounding), jnp.all(slow)
        q = jnp.where(arrived, aim.target, jnp.where(blocked, q0, q))
        stops |= arrived | blocked
    return layout.join(q, jnp.where(stops, 0, v)), stops


def _valued(value: Array, like: Array) -> Array:
    """`value`, with the derivative of `like`."""
    return lax.stop_gradient(value) + (like - lax.stop_gradient(like))
