"""The acceleration that a wanted position asks for, as a step or as a sample of a stream."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._limits import gauge
from .._linalg import dot, norm
from .marks import BRAKING, FOLLOWING, SETTING_OUT, has_mark, with_mark
from .motion import Kinematics, polar

# The share of a stream's miss that one hold makes up. All of it would hit each target, and ring at
# half the sample rate for ever. This leaves the poles at ±i/√3, and an error of a·dt²/4.
_CORRECTED = 2 / 3
# In seconds. Only the set-point's own velocity is known, so to chase a miss of a·dt·T swings for up
# to 2T. This is the T up to which a stream is kept.
_KEPT = 1.5
_LONGEST_CHASE = 0.125  # s. No miss above a times its square is chased, whatever the rate.
_TAKEN_UP = 0.6  # the share of that miss at which a chase may begin
_LEAP = 0.2  # s, times a·dt: how far beyond the set-point's stop noise may put a stream
_CLEAR = 0.505  # a half, and enough more to outweigh rounding


def to_position(target: Array, q: Array, v: Array, limits: Kinematics) -> Array:
    """Along with a stream, and else by the quickest way to rest on `target`."""

    def along(target: Array, q: Array, v: Array) -> Array:
        gap = target - q
        is_stream = _is_stream(gap, norm(target), v, limits)
        # An alpha-beta tracker, whose two corrections are those of one held acceleration.
        tracked = limits.allowed(v + 2 * _CORRECTED * (gap / limits.dt - v))
        wanted, mark, is_marked = _landing(gap, v, limits)
        wanted, mark = jnp.where(is_stream, tracked, wanted), jnp.where(is_stream, FOLLOWING, mark)
        marked = with_mark(mark, wanted, v, limits)
        return jnp.where(is_stream | is_marked, marked, limits.toward(wanted, v))

    return limits.by_line(along, target, q, v)


def to_moving(
    target: Array, velocity: Array, moved: Array, q: Array, v: Array, limits: Kinematics
) -> Array:
    """By the quickest way onto a target that will have this `velocity` at the end of the hold.

    A target that was `moved` off a wall stays at that wall, so it keeps only its velocity along it.
    """

    def along(target: Array, velocity: Array, moved: Array, q: Array, v: Array) -> Array:
        inward = polar(moved)[1]
        velocity = limits.allowed(velocity - inward * dot(inward, velocity))
        closing = _profile((target - q) / limits.dt - (v + velocity) / 2, limits)[0]
        return limits.toward(limits.allowed(velocity + closing), v)

    return limits.by_line(along, target, velocity, moved, q, v)


def _landing(gap: Array, v: Array, limits: Kinematics) -> tuple[Array, Array, Array]:
    """The next velocity on the quickest way to rest, its mark, and whether it is to have one."""
    onto, holds = _profile(gap / limits.dt - v / 2, limits)
    needed, way = polar(onto)
    top = limits.top(way)
    joins = gauge(limits.acceleration, (onto - v) / limits.dt)[0] <= 1
    brakes = (needed <= top) & (joins | (dot(v, way) > needed))
    mark = jnp.where(brakes, BRAKING, SETTING_OUT).astype(v.dtype)
    # The last hold must be exact, and a speed that leads away from the target says nothing of it.
    heads_there = dot(v, way) + limits.gained(way) > 0
    wanted = jnp.where(needed <= top, onto, way * top)
    return wanted, mark, heads_there & ((holds > 0) | ~brakes)


def _profile(ahead: Array, limits: Kinematics) -> tuple[Array, Array]:
    """The next velocity from which braking at every later hold ends at rest on the target.

    `ahead` is what would be left if this hold ended at rest, over dt. From a speed w, k holds that
    each shed c and a last one that sheds the rest cover dt·((k + ½)w − c·k(k + 1)/2).

    Returns:
        That velocity, and k.
    """
    left, way = polar(ahead)
    shed = limits.shed(way)
    holds = lax.stop_gradient(jnp.floor((jnp.sqrt(1 + 8 * left / shed) - 1) / 2))
    return ahead / (holds + 1) + way * shed * holds / 2, holds


def _is_stream(gap: Array, size: Array, v: Array, limits: Kinematics) -> Bool[Array, ""]:
    """Whether a target that stood still cannot have led here, and this one is near enough."""
    dt, (speed, way) = limits.dt, polar(v)
    shed, miss = limits.shed(way), gap / dt - v
    # Near a target of 0, the lengths that the last holds covered set the rounding.
    rounding = 4 * float(jnp.finfo(v.dtype).eps) * (size + dt * (speed + limits.gentlest(v)))
    room, holds = dot(gap, way) - rounding, jnp.floor(speed / shed)
    spare = room - dt * ((holds + 0.5) * speed - shed * holds * (holds + 1) / 2)
    is_ahead, time = room > _CLEAR * dt * speed, gauge(limits.acceleration, miss)[0]
    is_near = 2 * _CORRECTED * time <= dt
    # A hard turn drops the mark, which ends a wide swing about a target that has stopped. So does
    # a leap far beyond the stop: a step loses no time there, and will see if the target moves.
    follows = has_mark(FOLLOWING, v, limits) & (is_ahead | is_near | (speed > 2 * shed))
    follows &= spare < dt * speed + _LEAP * shed
    is_near &= ~has_mark(SETTING_OUT, v, limits)
    is_near &= gauge(limits.velocity, v + 2 * miss)[0] <= limits.share
    cannot_stop = room < dt * speed**2 / (2 * limits.gained(-way))
    begins = jnp.where(
        has_mark(BRAKING, v, limits),
        spare > _CLEAR * dt * speed,
        is_ahead & (is_near | cannot_stop),
    )
    kept = max(min(_KEPT, _LONGEST_CHASE**2 / dt), dt)
    return (follows & (time <= kept)) | (begins & (time <= max(_TAKEN_UP * kept, dt)))
