"""The acceleration that a wanted velocity or position asks for, over one hold."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays import Tree
from .._limits import Limits, gauge, room
from .._linalg import dot, norm

# Of the acceleration limit. The rest corrects rounding and a sideways velocity, and keeps the
# profile gentler than the filter's own brake, which then has no cause to act on the way.
_BRAKING_SHARE = 0.9
_CLEAR = 0.505  # a half, and enough more to outweigh rounding
_UNLIMITED = 1e15
# The last holds of the profile could hit the target, and would then overshoot it. To be told from a
# stream that crosses the profile, they move at whole multiples of this share of what a hold sheds.
_NOTCH = 1 / (20 * math.pi)
# A hit from rest falls short by this many roundings. The next call sees no history, and can still
# tell a target that stayed there from a stream that stopped dead.
_SHORT = 4


class Kinematics(NamedTuple):
    """The limits on a set-point's acceleration and velocity."""

    acceleration: Limits
    velocity: Limits | None
    share: Float[Array, ""]  # of the velocity limits, that a command may use
    dt: float
    by_axis: bool  # whether each axis goes its own way. Otherwise the way is straight

    def gentlest(self, v: Array) -> Float[Array, ""]:
        """A change of velocity that one hold can make in any direction."""
        least = room(self.acceleration, jnp.zeros_like(v))
        return self.dt * jnp.where(jnp.isfinite(least), least, 0)


def to_velocity(wanted: Array, v: Array, limits: Kinematics) -> Array:
    """Toward `wanted` at full effort."""

    def along(wanted: Array, v: Array) -> Array:
        used = gauge(limits.velocity, wanted)[0]
        wanted *= jnp.where(used > limits.share, _ratio(limits.share, used), 1)
        return within(limits.acceleration, (wanted - v) / limits.dt)

    return _by_line(along, limits, wanted, v)


def to_position(target: Array, q: Array, v: Array, limits: Kinematics) -> tuple[Array, Array]:
    """Onto `target` in this hold if the limits allow it, and else by the quickest way to rest.

    Returns:
        The acceleration, and the part of `v` that is left over from a step made in one hold.
    """
    dt, eps = limits.dt, float(jnp.finfo(q.dtype).eps)

    def allows(acceleration: Array) -> Array:
        return gauge(limits.acceleration, acceleration)[0] <= 1

    def along(target: Array, q: Array, v: Array) -> tuple[Array, Array]:
        gap, rests = target - q, jnp.all(v == 0)
        # Near a target of 0, the lengths that the last holds covered set the rounding.
        rounding = eps * (norm(target) + norm(gap) + dt * (norm(v) + limits.gentlest(v)))
        hit = 2 * (gap - v * dt) / dt**2
        # Exact hits never damp an error in v, so each gives up as much as rounding hides anyway.
        given_up = rounding * jnp.where(rests, 2 * _SHORT, 1)
        hit -= lax.stop_gradient(hit * _ratio(given_up / dt**2, norm(hit), most=1.0))
        can_hit = allows(hit) & (gauge(limits.velocity, v + hit * dt)[0] <= limits.share)
        can_hit &= ~rests | (allows(-hit) & (norm(gap) > 4 * _SHORT * rounding))
        # To hit a target that has not moved would turn v round for ever.
        can_hit &= norm(gap) > 2 * _SHORT * rounding
        can_hit &= ~_is_landing(gap, v, limits.acceleration, dt, 4 * rounding)
        stayed = norm(gap - v * _ratio(_SHORT * rounding, norm(v))) <= _SHORT * rounding / 2
        spare = jnp.where(stayed & allows(-v / dt), v, 0)
        return jnp.where(can_hit, hit, _profile(gap, v, limits)), spare

    return _by_line(along, limits, target, q, v)


def _by_line(along: Callable[..., Tree], limits: Kinematics, *vectors: Array) -> Tree:
    if not limits.by_axis:
        return along(*vectors)
    return jax.tree.map(lambda rows: jnp.sum(rows, 0), jax.vmap(along)(*map(jnp.diag, vectors)))


def _profile(gap: Array, v: Array, kinematics: Kinematics) -> Array:
    """Toward the next velocity from which braking at every later hold ends at rest on the target.

    From a speed w, k holds that each shed c and a last one that sheds the rest cover
    dt·((k + ½)w − c·k(k + 1)/2).
    """
    limits, speeds, share, dt, _ = kinematics
    ahead = gap / dt - v / 2  # what is left if this hold ends at rest, as a velocity
    left = norm(ahead)
    way = ahead * _ratio(1.0, left)
    shed, gained = _shed(way, limits, dt), dt * _reach(limits, way)
    top = share * _reach(speeds, way)
    holds = lax.stop_gradient(jnp.floor((jnp.sqrt(1 + 8 * left / shed) - 1) / 2))
    onto = ahead / (holds + 1) + way * shed * holds / 2
    notch, could_hit = _NOTCH * shed, left - 1.5 * norm(onto) <= _CLEAR * gained
    onto = jnp.where((holds > 0) & could_hit, way * notch * jnp.floor(norm(onto) / notch), onto)
    joins = (norm(onto) <= top) & (gauge(limits, (onto - v) / dt)[0] <= 1)
    # Short of the profile, stay where the next hold cannot hit the target: it would overshoot.
    short = jnp.maximum((left - _CLEAR * gained) / 1.5, left - _CLEAR * top)
    short = jnp.maximum(short, jnp.minimum(dot(v, way), 0))  # It may drift on away, to that end.
    speed = jnp.minimum(jnp.minimum(norm(onto), top), short)
    return within(limits, (jnp.where(joins, onto, way * speed) - v) / dt)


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


def within(limits: Limits | None, w: Array) -> Array:
    return w / jnp.maximum(gauge(limits, w)[0], 1)


def _ratio(above: Array | float, below: Array, most: float = math.inf) -> Array:
    return jnp.minimum(above / jnp.where(below > 0, below, 1), most)
