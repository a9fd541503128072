"""A limit on jerk: send the mean of a window of safe set-points. The manual derives its margins."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays import all_finite
from .._linalg import norm
from .._obstacles.obstacles import Obstacles
from .._refusals import Refusal
from .._status import Status, first_of
from .base import BaseGuard

Window = Float[Array, "holds 2n"]  # the newest comes first


def window_around(guard: BaseGuard, x: Array) -> Window:
    """Set-points at a constant velocity, whose mean is `x`."""
    times = guard.delay - guard._dt * jnp.arange(guard._window, dtype=x.dtype)
    v = guard._layout.split(x)[1]
    return x[None] + times[:, None] * guard._layout.join(v, jnp.zeros_like(v))[None]


def mean(window: Window) -> Float[Array, " 2n"]:
    """Exact for a window at rest."""
    return window[0] + jnp.mean(window - window[:1], axis=0)


def foreseen(guard: BaseGuard, obstacles: Obstacles | None) -> Obstacles | None:
    """The obstacles that the newest set-point must avoid, for the mean to avoid the real ones."""
    if obstacles is None or guard._window == 1:
        return obstacles
    if obstacles.acceleration is not None:
        raise Refusal.TIMED_JERK.error()
    later = obstacles._later(2 * guard.delay)._moved(-guard.delay)
    known = 0 if obstacles.velocities is None else norm(obstacles.velocities)
    return later._with("radii", later.radii + guard.delay * known)


def status_of(guard: BaseGuard, sent: Array, status: Array, obstacles: Obstacles | None) -> Array:
    """The filter judged the newest set-point. The mean may still be outside, or meet a newcomer."""
    guard, sent, obstacles = lax.stop_gradient((guard, sent, obstacles))
    (q, v), states = guard._layout.split(sent), guard.filter.safe_set._states()
    least = -8 * float(jnp.finfo(q.dtype).eps) * jnp.sum(jnp.abs(q))
    seeing = states.seeing(None if obstacles is None else obstacles._moved(guard._dt))
    rests = states.stopping.is_at_rest(states.stopping.brake.time(v), guard._dt)
    touches = ~rests & (seeing.clearance(q, v) < least)
    return first_of(
        (status != Status.SOLVED.value, status),
        (~all_finite(sent), Status.NOT_FINITE),
        (guard.filter.safe_set.region.margin(q) < least, Status.OUTSIDE),
        (touches, Status.OUTSIDE if obstacles is None else Status.OBSTRUCTED),
        otherwise=Status.SOLVED,
    )
