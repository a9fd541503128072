"""The rule that every height obeys in a guarded call: as rows, and as the guard's exact test."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._limits import balls, room
from .._linalg import matmul, matvec, norm, outer
from .brake import Segment
from .nearest import FAR
from .situation import Demand, Heights, Rows, Rules, Situation, Trial

Sensitivity = Callable[[Array], Array]

# Shares of the stand-off: what the guard accepts, and what the rows insist on.
_GUARDED, _INSISTED = 0.5, 0.75
DROP_SPARE = 1.1  # rows outrun the world by this much, which leaves the guard some slack
# A wrong model's worst drop cannot be undone in one hold, so rows aim this many of them higher.
_MODEL_BUFFER = 2.0
_PUSH_SHARE = 0.1  # of the braking set, for pushing back out of the stand-off
_RETURN_RATE = 0.05  # in units of γ, for coming back from afar


def doubted(rules: Rules, sensitivity: Sensitivity, time: Array, lever: Any = 1.0) -> Any:
    """What uncertainty takes from a height."""
    if rules.doubt is None:
        return 0.0
    at_start = sensitivity(rules.doubt.at_start)
    return at_start + lever * (sensitivity(rules.doubt.at_end(rules.brake, time)) - at_start)


def excused(rules: Rules, sensitivity: Sensitivity, segment: Segment, lever: Any = 1.0) -> Any:
    """The least height that a world within its bounds can lead to."""
    if (doubt := rules.doubt) is None:
        return 0.0
    blur = sensitivity(doubt.blur_of_start)
    dip = doubt.drop(rules.brake, segment) + 2 * doubt.blur_of_end(rules.brake, segment.time)
    level = doubted(rules, sensitivity, segment.time, lever)
    return level - blur - lever * (sensitivity(dip) - blur)


def _certain(now: Situation, sensitivity: Sensitivity, heights: Heights) -> tuple[Any, Any, Any]:
    """The heights before and after, less their doubt, and the most that a hold can drop them."""
    rules, lever = now.rules, heights.lever
    if rules.doubt is None:
        return heights.before, heights.after, 0.0
    assert now.trial is not None
    return (
        heights.before - doubted(rules, sensitivity, now.segment.time, lever),
        heights.after - doubted(rules, sensitivity, now.trial.segment.time, lever),
        lever * sensitivity(rules.doubt.drop(rules.brake, now.segment)),
    )


def are_kept(now: Situation, sensitivity: Sensitivity, heights: Heights) -> Bool[Array, "..."]:
    """Whether each keeps half the stand-off, or is no worse than now and has not crossed 0."""
    before, after, drop = _certain(now, sensitivity, heights)
    rounding = now.rounding[0] + 8 * float(jnp.finfo(after.dtype).eps) * jnp.sum(
        jnp.abs(now.segment.reach)
    )
    least = jnp.minimum(_GUARDED * now.rules.stand_off, before if now.lenient else before + drop)
    return after >= jnp.where(least >= 0, jnp.maximum(least - rounding, 0), least - rounding)


def rows_of(
    now: Situation, sensitivity: Sensitivity, heights: Heights, slopes: Float[Array, "rows n"]
) -> Rows:
    """Rows that keep heights at the stand-off. `slopes` are by the next velocity."""
    rules, trial, stand_off = now.rules, now.trial, now.rules.stand_off
    assert trial is not None
    before, after, drop = _certain(now, sensitivity, heights)
    if rules.doubt is not None:
        time = trial.segment.time
        growth = jax.jvp(
            lambda t: doubted(rules, sensitivity, t, heights.lever), (time,), (jnp.ones_like(time),)
        )[1]
        slopes -= jnp.broadcast_to(growth, after.shape)[:, None] * trial.time_slope[None, :]
    outrun = before + DROP_SPARE * drop
    modelled = rules.doubt is None or rules.doubt.acceleration is None
    aim = stand_off if modelled else stand_off + _MODEL_BUFFER * drop
    deficit = jnp.maximum(aim - before, 0)
    approached = aim + (1 - now.alpha * now.dt) * (before - aim)
    pushed = jnp.minimum(aim, outrun + _push_back(now, heights.lever * deficit, slopes))
    target = jnp.where(before >= aim, approached, pushed)
    on_input = now.dt * matmul(slopes, now.gain)
    constant = after - target - matvec(on_input, trial.u)
    if not rules.is_uncertain and heights.owed is False:
        return Rows(constant, on_input)
    insisted = jnp.minimum(outrun, _INSISTED * stand_off)
    soft = jnp.where(heights.owed | rules.is_uncertain, target - insisted, jnp.inf)
    return Rows(constant, on_input, soft=soft, yields=heights.yields)


def rows_along(
    now: Situation,
    sensitivity: Sensitivity,
    heights: Heights,
    by_end: Float[Array, "rows n"],
    by_time: Float[Array, " rows"] | None = None,
) -> list[Demand]:
    """Rows for heights with these slopes by the stopping point and by the time to stop.

    Each rival side of the braking set gets them too, where it asks for less at the trial.
    """
    trial = now.trial
    assert trial is not None
    own, demands = trial.segment, []
    rivals = now.rules.brake.rivals(own.start, own.velocity, now.dt / 2)
    for segment, end_slope, time_slope in (trial[2:], *rivals):
        rise, slopes = matvec(by_end, segment.reach - own.reach), matmul(by_end, end_slope)
        if by_time is not None:
            rise += by_time * (segment.time - own.time)
            slopes += outer(by_time, time_slope)
        sided = dataclasses.replace(now, trial=Trial(*trial[:2], segment, end_slope, time_slope))
        after = heights.after if segment is own else jnp.where(rise >= 0, heights.after + rise, FAR)
        demands.append(rows_of(sided, sensitivity, heights._replace(after=after), slopes))
    return list(demands)


def _push_back(now: Situation, deficit: Array, slopes: Array) -> Array:
    """How far to raise a height in one hold: briskly for a small dip, but never with a jerk."""
    brake = now.rules.brake
    if brake.limits is None:
        most = now.rules.epsilon / 4
    elif rounded := balls(brake.limits, len(now.v)):
        weights, radius = rounded[0]
        most = _PUSH_SHARE * radius * norm(slopes / jnp.maximum(weights, 1e-3)[None])
    else:
        most = _PUSH_SHARE * room(brake.limits, jnp.zeros_like(now.v)) * norm(slopes)
    speed = brake.gamma * deficit
    return now.dt * (jnp.minimum(speed, most) + _RETURN_RATE * speed)
