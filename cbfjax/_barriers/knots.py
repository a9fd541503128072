"""A function of time and state at the knots of the brake, and the rows that it gives."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._limits import gauge
from .._linalg import matmul, matvec, norm, take
from .._solvers.basis import argmax, is_slot, pick
from .._stopping.precision import rounding_at
from .._stopping.stopping import FAR, Values
from .._stopping.tube import KNOTS, Way
from .culling import lowest
from .curvature import as_ball, bends_of
from .local import QpConstraint, Rows
from .nearest import coordinates
from .operating_point import Iterate
from .timed import ERROR_SPARE

# Rows leave room for an error in v of this share of the speed at which the brake turns gentle.
_SPARE_SPEED = 0.02
_MOST_SPARES = 100  # of those, and the speed itself, is the most that one row asks for
_WATCHES = np.arange(1, 9) / 8  # the shares of the horizon at which they watch the place of rest
_RETURN_RATE = 0.5  # in units of γ, for a value that is below its aim
_HUGE = 1e12  # in place of an infinite value


class Condition(eqx.Module):
    reads_velocity: ClassVar[bool] = True

    @abc.abstractmethod
    def values(self, way: Way, t: Array, x: Array) -> Float[Array, " values"]:
        """All must be at least 0."""

    def foresight(self, x: Array) -> Array | None:
        """For how long after it rests the robot tries to stay clear. Nothing is promised of it."""
        return None

    def spares(self) -> tuple[Values, Values]:
        """What the guard keeps above 0, and what the rows add to that and to their own margin."""
        return 0.0, 0.0


def nudged(way: Way, x: Array) -> Array:
    """Off 0, where the slope of a user's norm is NaN, by too little to show in an answer."""
    return jnp.where(x == 0, x + float(jnp.finfo(x.dtype).eps) ** 0.8 * way.stopping.stand_off, x)


def finite_part(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def at_knots(
    one: Condition,
    way: Way,
    x: Array,
    since: float,
    shift: Values = 0.0,
    rests: Array | None = None,
) -> Float[Array, "knots values"]:
    """The values along the brake from x, and then at its place of rest.

    `shift` moves each state, and `rests` takes the place of the time at which it comes to rest.
    """
    times, states = way.knots(x)
    if (foresight := one.foresight(x)) is not None:
        watches = (times[-1] if rests is None else rests) + foresight * _WATCHES.astype(x.dtype)
        times = jnp.append(times, watches)
        states = jnp.concatenate([states, states[-1:].repeat(len(watches), 0)])
    values = jax.vmap(lambda t, x: one.values(way, since + t, nudged(way, x + shift)))(
        times, states
    )
    values = jnp.clip(values, -_HUGE, _HUGE)
    # A dip between knots is the vertex of the parabola through the three around it.
    before, middle, after = (values[first : KNOTS - 3 + first] for first in range(3))
    slope, bend = (after - before) / 2, before + after - 2 * middle
    dips = jnp.abs(slope) < bend / 2
    depth = jnp.where(dips, slope**2 / (2 * jnp.where(dips, bend, 1)), 0)
    others = (1, len(values) - KNOTS + 2), (0, 0)
    return values - jnp.pad(jnp.minimum(depth, jnp.abs(middle)), others)


def _spare_speed(way: Way, x: Array) -> Float[Array, " n"]:
    stopping, (q, v) = way.stopping, way.stopping.layout.split(x)
    axes, gamma = jnp.eye(len(v), dtype=v.dtype), stopping.brake.gamma
    times = jax.vmap(lambda axis: gauge(stopping.brake.limits, -axis)[0])(axes)
    spare = 1 / jnp.maximum(gamma * times / _SPARE_SPEED, 1 / stopping.epsilon)
    return spare + gamma * rounding_at(lax.stop_gradient(q))


def linearised(
    one: Condition, way: Way, x: Array, later: Array, dt: float
) -> tuple[Array, Array, Array]:
    """At the knots after a hold that ends at the velocity `later`: values, slopes by it, aims."""
    layout, stopping, bounds = way.stopping.layout, way.stopping, way.stopping.bounds
    (q, v), n = layout.split(x), len(later)
    # A faster robot stops later. If the slopes knew that, it would not start to flee a fast wall.
    rests = way.knots(layout.join(q, later))[0][-1]

    def heights(both: Array) -> tuple[Array, Array]:
        later, shift = both[:n], 0.0 if bounds is None else both[n:]
        start = way.kinematics.after(x, (later - v) / dt, dt) if dt else layout.join(q, later)
        return (at_knots(one, way, start, dt, shift, rests),) * 2

    errors = _spare_speed(way, x)
    if bounds is not None:
        in_q = way.kinematics.moved(bounds.at_end(stopping.brake, stopping.brake.time(later)))
        errors = jnp.append(errors, ERROR_SPARE * layout.join(in_q, bounds.in_speed))
    slopes, values = jax.jacfwd(heights, has_aux=True)(jnp.pad(later, (0, len(errors) - n)))
    taken = jnp.abs(slopes := finite_part(slopes)) * errors[None, None]
    aims = jnp.sum(taken[..., :n], axis=2)
    # A value that is 0 at rest, as the speed is, must not be held above that.
    at_rest = jnp.where(aims[KNOTS - 1] > 0, jnp.inf, jnp.maximum(values[KNOTS - 1], 0))
    aims = jnp.minimum(aims, at_rest[None]) + jnp.sum(taken[..., n:], axis=2) + sum(one.spares())
    return values, slopes[..., :n], aims


def rows_at_knots(
    one: Condition, way: Way, x: Array, before: Array, now: Iterate
) -> list[QpConstraint]:
    """`before` holds the values at the knots of the present state."""
    later, stopping = now.ahead.velocity, now.stopping
    after, slopes, aims = linearised(one, way, x, later, now.dt)
    rate = 1 / now.dt if stopping.is_pushed else _RETURN_RATE * stopping.brake.gamma
    # A value that asked nothing a moment ago need only stay above its aim.
    before = jnp.where(before >= FAR, aims, before)
    targets = before + now.dt * jnp.where(before >= aims, now.alpha, rate) * (aims - before)
    # Each row becomes a change of the velocity, since the values may have any units.
    spare, slopes = (after - targets).ravel(), slopes.reshape(-1, len(later))
    least = jnp.maximum(jnp.abs(spare) / FAR, float(jnp.finfo(x.dtype).tiny) ** 0.25)
    moves = (lengths := norm(slopes)) > least
    lengths = jnp.where(moves, lengths, 1)
    most = norm(later) + _MOST_SPARES * norm(_spare_speed(way, x))
    spare = jnp.where(moves, jnp.maximum(jnp.where(moves, spare, 0) / lengths, -most), FAR)
    facing, balls = slopes / lengths[:, None], list[QpConstraint]()
    if len(later) > 1 and one.reads_velocity:
        # At the first knot, the velocity is the program's own.
        tightest, time = argmax(-spare[: after.shape[1]]), jnp.asarray(now.dt, x.dtype)
        q = stopping.layout.split(way.kinematics.after(x, now.acceleration, now.dt))[0]

        def value(v: Array) -> Array:
            return pick(one.values(way, time, nudged(way, stopping.layout.join(q, v))), tightest)

        bends = bends_of(value, later) / pick(lengths, tightest)
        ball, is_bent = as_ball(now, pick(spare, tightest), pick(facing, tightest), bends)
        balls, spare = [ball], jnp.where(is_slot(tightest, len(spare)) & is_bent, FAR, spare)
    places = lowest(spare, 2 * len(later) + 2, coordinates(facing), distinct=True)
    on_input = now.dt**2 * matmul(take(facing, places), now.gain)
    return [Rows(now.dt * take(spare, places) - matvec(on_input, now.u), on_input), *balls]
