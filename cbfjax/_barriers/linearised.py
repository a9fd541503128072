"""The rule that every clearance obeys in a guarded call: as rows, and as the guard's exact test."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._limits import balls, room
from .._linalg import matmul, matvec, norm, outer
from .._stopping.stopping import FAR, Sensitivity, Values
from .local import Flags, QpConstraint, Rows
from .operating_point import Iterate

# Shares of the stand-off: what the guard accepts, and what the rows insist on.
_GUARDED, _INSISTED = 0.5, 0.75
STEP_SPARE = 1.1  # rows outrun the world by this much, which leaves the guard some slack
# A wrong model's worst drop cannot be undone in one hold, so rows aim this many of them higher.
_MODEL_BUFFER = 2.0
# In such drops: how much wider the gap behind a robot must be, for it to hold its place in a queue.
_LINK = 3.0
_PUSH_SHARE = 0.1  # of the braking set, for pushing back out of the stand-off
_RETURN_RATE = 0.05  # in units of γ, for coming back from afar
_STIFFENING = 8.0  # within a band the pull is linear; from afar it grows by the cube, over this
# In errors above the guard's limit: where the robot rests, and where it may come no nearer.
BAND, _FLOOR = 1.25, 0.75


class BarrierValues(NamedTuple):
    """Clearances that must stay above 0, now and after the iterate.

    `lever` is the share of the stopping point's motion that each follows. One that is `soft` is
    not kept by the brake, and gives way to all that are. One that is read with an `error` has had
    that taken off already, and the rows keep it in a band above, with a `spring` or only a floor.
    `expected` is what the hold takes of it even from a robot at rest. Behind one that
    is shared with a neighbour, up to a `queue` of other robots may press.
    """

    before: Array
    after: Array
    lever: Values = 1.0
    soft: Flags = False
    error: Array | None = None
    expected: Values = 0.0
    spring: bool = True
    queue: int = 0


def _tightened(
    now: Iterate, sensitivity: Sensitivity, values: BarrierValues
) -> tuple[Array, Array, Values]:
    """The values before and after, less their tightening, and the one-step bound."""
    stopping, lever = now.stopping, values.lever
    if stopping.bounds is None:
        return values.before, values.after, 0.0
    return (
        values.before - stopping.tightening(sensitivity, now.segment.time, lever),
        values.after - stopping.tightening(sensitivity, now.ahead.time, lever),
        lever * sensitivity(stopping.bounds.one_step(stopping.brake, now.segment, now.dt)),
    )


def are_kept(now: Iterate, sensitivity: Sensitivity, values: BarrierValues) -> Bool[Array, "..."]:
    """Whether each keeps half the stand-off, or is no worse than now and has not crossed 0."""
    before, after, one_step = _tightened(now, sensitivity, values)
    rounding = now.rounding[0] + 8 * float(jnp.finfo(after.dtype).eps) * jnp.sum(
        jnp.abs(now.segment.reach)
    )
    least = jnp.minimum(
        _GUARDED * now.stopping.stand_off, before if now.lenient else before + one_step
    )
    return after >= jnp.where(least >= 0, jnp.maximum(least - rounding, 0), least - rounding)


def rests_before(now: Iterate, speeds: Array | None) -> Flags:
    """For things with these bounds on speed, whether the hold ends at rest, which is all that is
    promised to them. Without a push, the untested brake sees to that."""
    if speeds is None or not now.stopping.is_pushed:
        return False
    return (speeds > 0) & now.stopping.comes_to_rest(now.segment.time, now.ahead.time, now.dt)


def rows_of(
    now: Iterate, sensitivity: Sensitivity, values: BarrierValues, slopes: Float[Array, "rows n"]
) -> Rows:
    """Rows that keep heights at the stand-off. `slopes` are by the next velocity."""
    stopping, stand_off = now.stopping, now.stopping.stand_off
    before, after, one_step = _tightened(now, sensitivity, values)
    if stopping.bounds is not None:
        time = now.ahead.time
        growth = jax.jvp(
            lambda t: stopping.tightening(sensitivity, t, values.lever),
            (time,),
            (jnp.ones_like(time),),
        )[1]
        slopes -= jnp.broadcast_to(growth, after.shape)[:, None] * now.time_slope[None, :]
    outrun = before + STEP_SPARE * one_step
    modelled = stopping.bounds is None or stopping.bounds.acceleration is None
    aim = stand_off if modelled else stand_off + _MODEL_BUFFER * one_step
    aim += stopping.misjudged(slopes)
    if values.queue:
        aim += _LINK * values.queue * one_step
    deficit = jnp.maximum(aim - before, 0)
    approached = aim + (1 - now.alpha * now.dt) * (before - aim)
    pushed = jnp.minimum(aim, outrun + _push_back(now, values.lever * deficit, slopes))
    target = jnp.where(before >= aim, approached, pushed)
    if values.queue:  # A robot that is hemmed in gives the room that it has to the tightest side.
        target = jnp.minimum(target, jnp.min(jnp.where(before < aim, target, jnp.inf)))
    if values.error is not None:
        height = before - values.expected
        banded = jnp.minimum(height, aim + _FLOOR * values.error)
        if values.spring:
            banded = jnp.maximum(banded, _sprung(now, height, aim, values.error, slopes))
        target = jnp.where(values.error > 0, jnp.maximum(target, banded), target)
    on_input = now.dt * matmul(slopes, now.gain)
    constant = after - target - matvec(on_input, now.u)
    if not stopping.is_uncertain and values.soft is False:
        return Rows(constant, on_input)
    insisted = jnp.minimum(outrun, _INSISTED * stand_off)
    slack = jnp.where(values.soft | stopping.is_uncertain, target - insisted, jnp.inf)
    return Rows(constant, on_input, slack=slack, soft=values.soft)


def rows_along(
    now: Iterate,
    sensitivity: Sensitivity,
    values: BarrierValues,
    by_end: Float[Array, "rows n"],
    by_time: Float[Array, " rows"] | None = None,
) -> list[QpConstraint]:
    """Rows for heights with these slopes by the stopping point and by the time to stop.

    Each rival side of the braking set gets them too, where it asks for less at the iterate.
    """
    own, blocks = now.ahead, []
    rivals = now.stopping.brake.rivals(own.start, own.velocity, now.dt / 2)
    for segment, end_slope, time_slope in ((own, now.end_slope, now.time_slope), *rivals):
        rise, slopes = matvec(by_end, segment.reach - own.reach), matmul(by_end, end_slope)
        if by_time is not None:
            rise += by_time * (segment.time - own.time)
            slopes += outer(by_time, time_slope)
        sided = dataclasses.replace(now, ahead=segment, end_slope=end_slope, time_slope=time_slope)
        after = values.after if segment is own else jnp.where(rise >= 0, values.after + rise, FAR)
        blocks.append(rows_of(sided, sensitivity, values._replace(after=after), slopes))
    return list(blocks)


def _push_back(now: Iterate, deficit: Array, slopes: Array) -> Array:
    """How far to raise a height in one hold: briskly for a small dip, but never with a jerk."""
    speed = now.stopping.brake.gamma * deficit
    return now.dt * (jnp.minimum(speed, _gentle_speed(now, slopes)) + _RETURN_RATE * speed)


def _gentle_speed(now: Iterate, slopes: Array) -> Array:
    """How fast a small share of the braking set changes each height."""
    brake = now.stopping.brake
    if brake.limits is None:
        return now.stopping.epsilon / 4
    if rounded := balls(brake.limits, len(now.v)):
        weights, radius = rounded[0]
        return _PUSH_SHARE * radius * norm(slopes / jnp.maximum(weights, 1e-3)[None])
    return _PUSH_SHARE * room(brake.limits, jnp.zeros_like(now.v)) * norm(slopes)


def _sprung(now: Iterate, height: Array, aim: Array, error: Array, slopes: Array) -> Array:
    """The next height under a spring so soft that a whole error moves the input only gently.

    It pulls and pushes alike, so the robot rests by the mean of the readings, not by the kindest.
    """
    above = jnp.clip((height - aim) / jnp.where(error > 0, error, 1) - BAND, -1, 1e3)
    own = _gentle_speed(now, slopes)
    # A height that the input hardly moves must still be free to fall while it is large.
    least = jnp.maximum(own, jnp.min(_gentle_speed(now, now.end_slope)))
    return height - now.dt * jnp.where(
        above > 0, least * (above + above**3 / _STIFFENING), own * above
    )
