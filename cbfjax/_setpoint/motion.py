"""The acceleration that a wanted velocity or position asks for, over one hold."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._limits import Box, Limits, gauge, parts_of
from .._linalg import norm

# Of the acceleration limit. The rest corrects rounding and a sideways velocity, and keeps the
# profile gentler than the filter's own brake, which then has no cause to act on the way.
_BRAKING_SHARE = 0.9
_CLEAR = 0.505  # a half, and enough more to outweigh rounding
_UNLIMITED = 1e15
# The last holds of the profile could hit the target, and would then overshoot it. To be told from a
# stream that crosses the profile, they move at whole multiples of this share of what a hold sheds.
_NOTCH = 1 / (20 * math.pi)


def to_velocity(wanted: Array, v: Array, limits: Limits, speeds: Limits | None, dt: float) -> Array:
    """Toward `wanted` at full effort."""

    def along(wanted: Array, v: Array) -> Array:
        return _within(limits, (_within(speeds, wanted) - v) / dt)

    return _by_line(along, limits, speeds, wanted, v)


def to_position(
    target: Array, q: Array, v: Array, limits: Limits, speeds: Limits | None, dt: float
) -> Array:
    """Onto `target` in this hold if the limits allow it, and else by the quickest way to rest."""

    def along(target: Array, q: Array, v: Array) -> Array:
        gap = target - q
        rounding = float(jnp.finfo(q.dtype).eps) * (norm(target) + norm(gap))
        hit = 2 * (gap - v * dt) / dt**2
        # Exact hits never damp an error in v, so each gives up as much as rounding hides anyway.
        hit -= lax.stop_gradient(hit * _ratio(rounding / dt**2, norm(hit), most=1.0))
        can_hit = (gauge(limits, hit)[0] <= 1) & (gauge(speeds, v + hit * dt)[0] <= 1)
        landing, ringing = _is_landing(gap, v, limits, dt, 4 * rounding), norm(gap) <= rounding
        return jnp.where(can_hit & ~landing & ~ringing, hit, _profile(gap, v, limits, speeds, dt))

    return _by_line(along, limits, speeds, target, q, v)


def _by_line(
    along: Callable[..., Array], limits: Limits, speeds: Limits | None, *vectors: Array
) -> Float[Array, " n"]:
    """Boxes leave each axis to itself. Any other limits couple them, and the way is straight."""
    if not all(isinstance(part, Box) for part in (*parts_of(limits), *parts_of(speeds))):
        return along(*vectors)
    return jnp.sum(jax.vmap(along)(*map(jnp.diag, vectors)), axis=0)


def _profile(gap: Array, v: Array, limits: Limits, speeds: Limits | None, dt: float) -> Array:
    """Toward the next velocity from which braking at every later hold ends at rest on the target.

    From a speed w, k holds that each shed c and a last one that sheds the rest cover
    dt·((k + ½)w − c·k(k + 1)/2).
    """
    ahead = gap / dt - v / 2  # what is left if this hold ends at rest, as a velocity
    left = norm(ahead)
    way = ahead * _ratio(1.0, left)
    shed, gained, top = _shed(way, limits, dt), dt * _reach(limits, way), _reach(speeds, way)
    holds = lax.stop_gradient(jnp.floor((jnp.sqrt(1 + 8 * left / shed) - 1) / 2))
    onto = ahead / (holds + 1) + way * shed * holds / 2
    notch, could_hit = _NOTCH * shed, left - 1.5 * norm(onto) <= _CLEAR * gained
    onto = jnp.where((holds > 0) & could_hit, way * notch * jnp.floor(norm(onto) / notch), onto)
    joins = (norm(onto) <= top) & (gauge(limits, (onto - v) / dt)[0] <= 1)
    # Short of the profile, stay where the next hold cannot hit the target: it would overshoot.
    short = jnp.maximum((left - _CLEAR * gained) / 1.5, left - _CLEAR * top)
    speed = jnp.minimum(jnp.minimum(norm(onto), top), jnp.maximum(short, 0))
    return _within(limits, (jnp.where(joins, onto, way * speed) - v) / dt)


def _is_landing(gap: Array, v: Array, limits: Limits, dt: float, rounding: Array) -> Array:
    """Whether the profile led here, and is in its last holds."""
    speed = norm(v)
    way = v * _ratio(1.0, speed)
    shed = _shed(way, limits, dt)
    holds, notches = jnp.floor(speed / shed), speed / (_NOTCH * shed)
    miss = norm(gap - dt * ((holds + 0.5) * v - way * shed * holds * (holds + 1) / 2))
    blur = 16 * float(jnp.finfo(v.dtype).eps) * notches
    notched = (speed > shed / 2) & (jnp.abs(notches - jnp.round(notches)) <= blur)
    slack = jnp.where(notched, (holds + 2) * _NOTCH * shed * dt, 0)
    return (notched | (holds == 0)) & (miss <= rounding + slack)


def _shed(way: Array, limits: Limits, dt: float) -> Array:
    """The speed that the profile loses in a hold."""
    return _BRAKING_SHARE * dt * _reach(limits, -way)


def _reach(limits: Limits | None, way: Array) -> Array:
    """How far the limits extend along a unit vector."""
    return 1 / jnp.maximum(gauge(limits, way)[0], 1 / _UNLIMITED)


def _within(limits: Limits | None, w: Array) -> Array:
    return w / jnp.maximum(gauge(limits, w)[0], 1)


def _ratio(above: Array | float, below: Array, most: float = math.inf) -> Array:
    return jnp.minimum(above / jnp.where(below > 0, below, 1), most)
