"""Any function of time and state, kept along the backup trajectory.

The guard bounds it at every moment, with Taylor models. The rows see it only at knots.
"""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._limits import gauge
from .._linalg import matmul, matvec, norm, take
from .._solvers.basis import argmax, is_slot, pick
from .._status import Status
from .._stopping.committed import Stretch
from .._stopping.precision import rounding_at
from .._stopping.stopping import FAR, Values
from .._stopping.tube import KNOTS, Stage, Way, clear_stages
from .._taylor import Taylor, bounded
from .culling import lowest
from .curvature import as_ball, bends_of
from .local import Flags, LocalConstraint, QpConstraint, Rows, StateCheck, Verdict
from .nearest import coordinates
from .operating_point import Iterate, OperatingPoint
from .timed import TimedConstraint

# Rows leave room for an error in v of this share of the speed at which the brake turns gentle.
_SPARE_SPEED = 0.02
ERROR_SPARE = 1.5  # They keep this many times what uncertainty takes.
_WATCHES = np.arange(1, 9) / 8  # the shares of the horizon at which they watch the place of rest
_RETURN_RATE = 0.5  # in units of γ, for a value that is below its aim
_HUGE = 1e12  # in place of an infinite value


class Predicted(TimedConstraint):
    # Whether the promise ends at rest, so that a robot which is reached there is still `ok`.
    ends_at_rest: ClassVar[bool] = False
    reads_velocity: ClassVar[bool] = True

    @abc.abstractmethod
    def values(self, way: Way, t: Array, x: Array) -> Float[Array, " values"]:
        """All must be at least 0. It is run on Taylor models too."""

    @abc.abstractmethod
    def is_finite(self) -> Flags: ...

    def foresight(self, way: Way, x: Array) -> Array | None:
        """For how long after it rests the robot tries to stay clear. Nothing is promised of it."""
        return None

    def spares(self) -> tuple[Values, Values]:
        """What the guard keeps above 0, and what the rows add to their own margin."""
        return 0.0, 0.0

    def local(self, way: Way, now: OperatingPoint, x: Array) -> "Prediction":
        own = _resolved(self, way, x)
        knots = _knots(self, way, x, 0.0)
        is_clear = own.is_clear(way.stages(x, 0.0, _offset(way, x)))
        return Prediction(own, knots, is_clear, self.status(way, x))

    def level(self, way: Way, x: Array) -> Array:
        v = way.stopping.layout.split(x)[1]
        heights, _, aims = _linearised(self, way, x, v, 0.0)
        level = way.stopping.brake.gamma * jnp.min((heights - aims)[:KNOTS])  # not the horizon
        is_clear = _resolved(self, way, x).is_clear(way.stages(x, 0.0, _offset(way, x)))
        level = jnp.where(is_clear, level, jnp.minimum(level, -way.stopping.epsilon))
        return jnp.where(self.is_finite(), level, jnp.nan)

    def heights(self, way: Way, x: Array) -> Array:
        return jnp.where(self.is_finite(), self.values(way, jnp.zeros((), x.dtype), x), jnp.nan)

    def meets(self, way: Way, stretch: Stretch, low: Array, high: Array, rests: Array) -> Array:
        own, stage = _resolved(self, way, stretch.start), committed_stage(way, stretch, low, high)
        t, x = way.piece(stage, low * stretch.span, high * stretch.span, is_held=False)
        return jnp.where(rests & self.ends_at_rest, FAR, own.room(t, x)[0]).repeat(2)


def committed_stage(way: Way, stretch: Stretch, low: Array, high: Array) -> Stage:
    """A stretch up to the share `high`, with its time counted from the share `low`."""
    layout, bounds, span = way.stopping.layout, way.stopping.bounds, stretch.span
    change = layout.split(stretch.end)[1] - layout.split(stretch.start)[1]
    in_v = jnp.zeros_like(change)
    if bounds is not None:
        in_v = bounds.push * (stretch.since + high * span) + bounds.velocity_noise
    error = layout.join(way.kinematics.moved(stretch.width(high)), in_v)
    a, flags = change / jnp.where(span > 0, span, 1), map(jnp.asarray, (False, True))
    return Stage(stretch.start, a, -low * span, span, error, *flags)


def _offset(way: Way, x: Array) -> Array:
    """How far the robot may be from the filter's state for ever, as under a tracking error."""
    v, bounds = way.stopping.layout.split(x)[1], way.stopping.bounds
    offset = jnp.zeros_like(v) if bounds is None else bounds.offset
    return way.stopping.layout.join(way.kinematics.moved(offset), jnp.zeros_like(v))


def _spare_speed(way: Way, x: Array) -> Float[Array, " n"]:
    stopping, (q, v) = way.stopping, way.stopping.layout.split(x)
    axes, gamma = jnp.eye(len(v), dtype=v.dtype), stopping.brake.gamma
    times = jax.vmap(lambda axis: gauge(stopping.brake.limits, -axis)[0])(axes)
    spare = 1 / jnp.maximum(gamma * times / _SPARE_SPEED, 1 / stopping.epsilon)
    return spare + gamma * rounding_at(lax.stop_gradient(q))


def _nudged(way: Way, x: Array) -> Array:
    """Off 0, where the slope of a user's norm is NaN."""
    return jnp.where(x == 0, x + 1e-6 * way.stopping.stand_off, x)


class Resolved(NamedTuple):
    """A constraint, and for each value the `floor` that rounding at this state leaves it."""

    constraint: Predicted
    way: Way
    floor: Array
    x: Array

    def room(self, t: Taylor, x: Taylor) -> tuple[Array, Array]:
        low, high = bounded(lambda *at: self.constraint.values(self.way, *at), t, x).range()
        return jnp.min(low - self.floor), jnp.min(high - self.floor)

    def count(self, stages: list[Stage], is_held: bool) -> tuple[Int[Array, ""], int]:
        """How many of the stages that matter are clear, and how many those are."""
        own, stages = lax.stop_gradient((self, stages))
        # The creep at rest has no time of its own. The guard keeps room for it all the same.
        has_clock = self.constraint.foresight(self.way, self.x) is not None
        if self.constraint.ends_at_rest or (has_clock and not is_held):
            stages = stages[:-1]
        return clear_stages(own.way, stages, own.room, is_held), len(stages)

    def is_clear(self, stages: list[Stage]) -> Bool[Array, ""]:
        clear, count = self.count(stages, is_held=False)
        return clear == count


def _resolved(one: Predicted, way: Way, x: Array) -> Resolved:
    slopes = jax.jacfwd(lambda x: one.values(way, jnp.zeros((), x.dtype), x))(_nudged(way, x))
    q, v = way.stopping.layout.split(jnp.abs(x))
    sizes = way.stopping.layout.join(q, v + way.stopping.epsilon)
    rounding = 4 * float(jnp.finfo(x.dtype).eps) * matvec(jnp.abs(_finite(slopes)), sizes)
    return Resolved(one, way, one.spares()[0] - lax.stop_gradient(rounding), x)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _knots(
    one: Predicted,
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
    if (foresight := one.foresight(way, x)) is not None:
        times = jnp.append(
            times, (times[-1] if rests is None else rests) + foresight * _WATCHES.astype(x.dtype)
        )
        states = jnp.concatenate([states, states[-1:].repeat(len(_WATCHES), 0)])
    values = jax.vmap(lambda t, x: one.values(way, t, _nudged(way, x + shift)))(
        since + times, states
    )
    values = jnp.clip(values, -_HUGE, _HUGE)
    # A dip between knots is the vertex of the parabola through the three around it.
    before, middle, after = (values[first : KNOTS - 3 + first] for first in range(3))
    slope, bend = (after - before) / 2, before + after - 2 * middle
    dips = jnp.abs(slope) < bend / 2
    depth = jnp.where(dips, slope**2 / (2 * jnp.where(dips, bend, 1)), 0)
    return values - jnp.pad(
        jnp.minimum(depth, jnp.abs(middle)), [(1, len(values) - KNOTS + 2), (0, 0)]
    )


def _linearised(
    one: Predicted, way: Way, x: Array, later: Array, dt: float
) -> tuple[Array, Array, Array]:
    """At the knots after a hold that ends at the velocity `later`: values, slopes by it, aims."""
    layout, stopping = way.stopping.layout, way.stopping
    q, v = layout.split(x)
    # A faster robot stops later. If the slopes knew that, it would not start to flee a fast wall.
    rests = way.knots(layout.join(q, later))[0][-1]

    def heights(later: Array, shift: Values = 0.0) -> Array:
        start = way.kinematics.after(x, (later - v) / dt, dt) if dt else layout.join(q, later)
        return _knots(one, way, start, dt, shift, rests)

    values, slopes = heights(later), _finite(jax.jacfwd(heights)(later))
    aims = jnp.sum(jnp.abs(slopes) * _spare_speed(way, x)[None, None], axis=2)
    # A value that is 0 at rest, as the speed is, must not be held above that.
    rest = KNOTS - 1
    at_rest = jnp.where(aims[rest] > 0, jnp.inf, jnp.maximum(values[rest], 0))
    aims = jnp.minimum(aims, at_rest[None]) + sum(one.spares())
    if (bounds := stopping.bounds) is not None:
        in_q = way.kinematics.moved(bounds.at_end(stopping.brake, stopping.brake.time(later)))
        box = ERROR_SPARE * layout.join(in_q, bounds.in_speed)
        by_state = _finite(jax.jacfwd(heights, 1)(later, jnp.zeros_like(x)))
        aims += jnp.sum(jnp.abs(by_state) * box[None, None], axis=2)
    return values, slopes, aims


class Prediction(LocalConstraint):
    own: Resolved
    before: Float[Array, "knots values"]
    is_clear: Bool[Array, ""]
    status: Status = eqx.field(static=True)

    def rows(self, now: Iterate) -> list[QpConstraint]:
        (one, way, _, x), later, before = self.own, now.ahead.velocity, self.before
        after, slopes, aims = _linearised(one, way, x, later, now.dt)
        rate = 1 / now.dt if now.stopping.is_pushed else _RETURN_RATE * now.stopping.brake.gamma
        targets = before + now.dt * jnp.where(before >= aims, now.alpha, rate) * (aims - before)
        # As a change of the velocity, since the values may have any units.
        spare, slopes = (after - targets).ravel(), slopes.reshape(-1, len(later))
        lengths = norm(slopes)
        moves = (lengths * FAR > jnp.abs(spare)) & (
            lengths > float(jnp.finfo(x.dtype).tiny) ** 0.25
        )
        lengths = jnp.where(moves, lengths, 1)
        most = norm(later) + 100 * norm(_spare_speed(way, x))  # so that no row drowns the others
        spare, facing = (
            jnp.where(moves, jnp.maximum(spare / lengths, -most), FAR),
            slopes / lengths[:, None],
        )
        balls: list[QpConstraint] = []
        if len(later) > 1 and one.reads_velocity:
            # At the first knot, the velocity is the program's own.
            tightest, layout = argmax(-spare[: after.shape[1]]), now.stopping.layout
            q = layout.split(way.kinematics.after(x, now.acceleration, now.dt))[0]

            def value(v: Array) -> Array:
                state = _nudged(way, layout.join(q, v))
                return pick(one.values(way, jnp.asarray(now.dt, x.dtype), state), tightest)

            bends = bends_of(value, later) / pick(lengths, tightest)
            ball, is_bent = as_ball(now, pick(spare, tightest), pick(facing, tightest), bends)
            balls, spare = [ball], jnp.where(is_slot(tightest, len(spare)) & is_bent, FAR, spare)
        places = lowest(spare, 2 * len(later) + 2, coordinates(facing), distinct=True)
        on_input = now.dt**2 * matmul(take(facing, places), now.gain)
        return [Rows(now.dt * take(spare, places) - matvec(on_input, now.u), on_input), *balls]

    def guard(self, now: Iterate) -> Verdict:
        """The hold is soft as well, so it is tested even where the brake acts."""
        (one, way, _, x), stopping, later = self.own, now.stopping, now.ahead.velocity
        onward = stopping.brake.look_ahead(now.ahead.time)
        slip = way.kinematics.slip(now.v, later, now.dt, onward)
        error = held = _offset(way, x) + stopping.layout.join(slip, jnp.zeros_like(later))
        if (bounds := stopping.bounds) is not None:
            unseen = bounds.at_start - bounds.offset - bounds.noise_at_start
            in_v = bounds.in_speed - bounds.velocity_noise
            held += stopping.layout.join(way.kinematics.moved(unseen), in_v)
        zero, flags = jnp.zeros((), x.dtype), map(jnp.asarray, (False, True))
        hold = Stage(x, now.acceleration, zero, zero + now.dt, held, *flags)
        brake = way.stages(way.state(hold, hold.span), now.dt, error, later=way.dt)
        clear, count = self.own.count([hold, *brake], is_held=True)
        if one.ends_at_rest:
            rests = stopping.is_at_rest(jnp.maximum(now.segment.time, now.ahead.time), way.dt)
            return Verdict(rests | (clear == count), rests | (clear > 0) | ~self.is_clear)
        # From outside, the rows steer back.
        return Verdict((clear == count) | ~self.is_clear, (clear > 0) | ~self.is_clear)

    def check(self, now: OperatingPoint) -> StateCheck:
        one, way = self.own.constraint, self.own.way
        inside = blocked = self.is_clear
        if one.ends_at_rest:
            inside |= now.stopping.is_at_rest(now.segment.time, way.dt)
        else:
            blocked |= self._may_move_on()
        on_the_way = self.before[:KNOTS]
        finite = one.is_finite() & ~jnp.any(jnp.isnan(self.before[0]))
        clearance = jnp.min(jnp.where(jnp.isnan(on_the_way), -FAR, on_the_way))[None]
        return StateCheck(inside, ~blocked, clearances=clearance, finite=finite, status=self.status)

    def _may_move_on(self) -> Bool[Array, ""]:
        """Whether the rows see a breach, and braking would not lessen the first of it."""
        one, way, floor, x = lax.stop_gradient(self.own)
        faster = x - way.stopping.layout.at_rest(x)
        values, rises = jax.jvp(lambda x: _knots(one, way, x, 0.0), (x,), (faster,))
        breached = (values < floor[None])[:KNOTS].ravel()
        first = argmax(jnp.where(breached, -np.arange(len(breached), dtype=x.dtype), -jnp.inf))
        return jnp.any(breached) & (pick(rises[:KNOTS].ravel(), first) >= 0)
