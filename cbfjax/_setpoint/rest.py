"""Come to rest exactly, where a held input alone cannot."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._kernel import if_any
from .._limits import trim
from .._obstacles.obstacles import Obstacles
from .._systems.layout import Layout
from .base import BaseGuard, mass_of
from .command import Aim
from .straight import Output


def at_rest(
    guard: BaseGuard, aim: Aim, x: Array, after: Array, out: Output, obstacles: Obstacles | None
) -> tuple[Array, Array]:
    """The next state and its input. They are `after` and `out.u` on each axis that moves on."""
    layout = guard._layout
    stop = trim(guard.filter.inputs, -mass_of(guard.filter) * layout.split(x)[1] / guard._dt)
    exact, stops = _without_rounding(layout, *lax.stop_gradient((aim, x, after)))
    after, u = _valued(exact, after), _valued(jnp.where(stops, stop, out.u), out.u)
    if aim.target is None:
        return after, u
    # No held input ends a one-hold step without passing it. So it stays put, if that is safe.
    stays = (aim.spare != 0) & out.ok
    rest = layout.join(aim.target, jnp.zeros_like(aim.target))
    stayed = jnp.where(layout.join(stays, stays), rest, after)

    def is_safe() -> Array:
        later = None if obstacles is None else obstacles._later(guard._dt)
        safe_set, later, x = lax.stop_gradient((guard.filter.safe_set, later, stayed))
        states = safe_set._states().later(guard._dt)
        return states.seeing(later).barrier(x) >= -safe_set.epsilon / 2

    safe = if_any(jnp.any(stays), is_safe, jnp.asarray(False))
    return jnp.where(safe, stayed, after), jnp.where(safe & stays, stop, u)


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
