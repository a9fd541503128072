"""The acceleration that a wanted position asks for, as a step or as a sample of a stream."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._limits import gauge
from .._linalg import dot, norm
from .._status import first_of
from .marks import Mark, Mode, mark_of, with_mark
from .motion import Kinematics, polar

# The share of a stream's miss that one hold makes up. All of it would hit each target, and ring at
# half the sample rate for ever. This leaves the poles at ±i/√3, and an error of a·dt²/4.
_CORRECTED = 2 / 3
# In s²: the largest miss that is chased, over the acceleration limit. The first is for a target
# that has stood still, as a rounded one does, and the second for one that moves at every hold.
_SMALL, _LARGE = 1 / 2500, 1 / 64
# Only the set-point's own velocity is known, so a chase of a·dt·T swings for up to 2T seconds.
_LONGEST = 1.5
_TAKEN_UP = 0.6  # the share of the largest miss at which a chase may begin
_LEAP = 0.2  # s, times a·dt: a miss that noise or a seam may explain
_CLEAR = 0.505  # a half, and enough more to outweigh rounding


def to_position(target: Array, q: Array, v: Array, limits: Kinematics) -> Array:
    """Along with a stream, and else by the quickest way to rest on `target`."""

    def along(target: Array, q: Array, v: Array) -> Array:
        gap, mark = target - q, mark_of(v, target, limits)
        miss = gap / limits.dt - v
        looks = _looks_like_a_stream(mark, gap, norm(target), v, limits)
        chases = looks & _is_within_reach(mark, miss, limits)
        # An alpha-beta tracker, whose two corrections are those of one held acceleration.
        tracked = limits.allowed(v + 2 * _CORRECTED * miss)
        landing, brakes, is_last = _landing(gap, v, limits)
        # A target that was followed closely, and has stayed, is still at hand.
        has_stayed = mark.is_same & _is_near(2 * gap / limits.dt, limits) & _is_near(miss, limits)
        mode = first_of(
            (chases & ~has_stayed, Mode.FOLLOWING),
            # One repeat does not end a stream: it may be chance, of the rounding or of the hash.
            (looks & (~mark.is_same | mark.says(Mode.FOLLOWING)), Mode.WAITING),
            (brakes & ~mark.is_same, Mode.TRAILING),
            (brakes, Mode.BRAKING),
            otherwise=Mode.SETTING_OUT,
        )
        marked = with_mark(mode, target, jnp.where(chases, tracked, landing), v, limits)
        return jnp.where(is_last & ~chases, limits.toward(landing, v), marked)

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
    """The next velocity on the quickest way to rest.

    Returns:
        That; whether it brakes for the target; and whether it must be exact, since the next hold
        ends there.
    """
    onto, holds = _profile(gap / limits.dt - v / 2, limits)
    needed, way = polar(onto)
    top = limits.top(way)
    joins = (needed <= top) & (gauge(limits.acceleration, (onto - v) / limits.dt)[0] <= 1)
    brakes = joins | ((needed <= top) & (dot(v, way) > needed))
    return jnp.where(needed <= top, onto, way * top), brakes, joins & (holds == 0)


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


def _looks_like_a_stream(
    mark: Mark, gap: Array, size: Array, v: Array, limits: Kinematics
) -> Bool[Array, ""]:
    """Whether the target lies where no step would have left it. `size` is its length."""
    dt, (speed, way) = limits.dt, polar(v)
    shed, miss = limits.shed(way), gap / dt - v
    # Near a target of 0, the lengths that the last holds covered set the rounding.
    rounding = 4 * float(jnp.finfo(v.dtype).eps) * (size + dt * (speed + limits.gentlest(v)))
    room, holds = dot(gap, way) - rounding, jnp.floor(speed / shed)
    spare = room - dt * ((holds + 0.5) * speed - shed * holds * (holds + 1) / 2)
    is_ahead = room > _CLEAR * dt * speed
    time, is_near = gauge(limits.acceleration, miss)[0], _is_near(miss, limits)
    cannot_stop = is_ahead & (room < dt * speed**2 / (2 * limits.gained(-way)))
    has_gone_on = spare > _CLEAR * dt * speed
    # A hard turn ends the swing about a target that has stopped, and any wide one.
    goes_on = is_ahead | is_near | (speed > 2 * shed) | (~mark.is_same & (time <= _LEAP))
    resumes = jnp.where(is_near, ~mark.is_same, has_gone_on | cannot_stop)
    # The last hold of a step has no mark, whatever its digits may spell.
    lands = (holds == 0) & (norm(gap - dt * v / 2) <= rounding)
    is_new = (mark.mode < 0) | (mark.says(Mode.SETTING_OUT) & ~mark.is_same)
    # Far short of the brake a step loses no time, and will then see whether the target moves.
    return (~lands & (spare < dt * speed + _LEAP * shed)) & (
        (mark.says(Mode.FOLLOWING) & goes_on)
        | (mark.says(Mode.BRAKING, Mode.TRAILING) & has_gone_on)
        | (mark.says(Mode.WAITING) & resumes)
        | (is_new & (cannot_stop | (is_ahead & is_near)))
    )


def _is_within_reach(mark: Mark, miss: Array, limits: Kinematics) -> Bool[Array, ""]:
    """Only a target that moves in two holds running is chased far, and so can be passed by much."""
    dt, time = limits.dt, gauge(limits.acceleration, miss)[0]
    largest = min(_LONGEST, _LARGE / dt)
    moving = mark.says(Mode.FOLLOWING) & (time <= largest)
    moving |= mark.says(Mode.TRAILING, Mode.WAITING) & (time <= _TAKEN_UP * largest)
    return (moving & ~mark.is_same) | (time <= _SMALL / dt) | _is_near(miss, limits)


def _is_near(miss: Array, limits: Kinematics) -> Bool[Array, ""]:
    """Whether the tracker's answer is within the limits."""
    return gauge(limits.acceleration, 2 * _CORRECTED * miss)[0] <= limits.dt
