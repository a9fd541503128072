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

from .._linalg import matvec
from .._solvers.basis import argmax, pick
from .._status import Status
from .._stopping.committed import Stretch
from .._stopping.stopping import FAR
from .._stopping.tube import KNOTS, Stage, Way, clear_stages
from .._taylor import Taylor, bounded
from .knots import Condition, at_knots, finite_part, linearised, nudged, rows_at_knots
from .local import Flags, LocalConstraint, QpConstraint, Rows, StateCheck, Verdict
from .operating_point import Iterate, OperatingPoint
from .timed import TimedConstraint


class Predicted(Condition, TimedConstraint):
    # Whether the promise ends at rest, so that a robot which is reached there is still `ok`.
    ends_at_rest: ClassVar[bool] = False

    @abc.abstractmethod
    def is_finite(self) -> Flags: ...

    def named(self, values: Float[Array, "knots values"]) -> tuple[Array, int | None]:
        """The least for each of its names; and where those begin, if they are another's."""
        return jnp.min(values)[None], None

    def local(self, way: Way, now: OperatingPoint, x: Array) -> LocalConstraint:
        own, faster = _Exact.at(self, way, x), x - way.stopping.layout.at_rest(x)
        values, rises = jax.jvp(lambda x: at_knots(self, way, x, 0.0), (x,), (faster,))
        # It may move on if the rows see a breach, and braking would not lessen the first of it.
        breached = (values < own.floor[None])[:KNOTS].ravel()
        first = argmax(jnp.where(breached, -np.arange(len(breached), dtype=x.dtype), -jnp.inf))
        moves_on = jnp.any(breached) & (pick(rises[:KNOTS].ravel(), first) >= 0)
        return _Prediction(own, values, own.is_clear(), moves_on, self.status(x))

    def level(self, way: Way, x: Array) -> Array:
        heights, _, aims = linearised(self, way, x, way.stopping.layout.split(x)[1], 0.0)
        level = way.stopping.brake.gamma * jnp.min((heights - aims)[:KNOTS])  # not the horizon
        is_clear = _Exact.at(self, way, x).is_clear()
        level = jnp.where(is_clear, level, jnp.fmin(level, -way.stopping.epsilon))
        return jnp.where(self.is_finite(), level, jnp.nan)

    def heights(self, way: Way, x: Array) -> Array:
        return jnp.where(self.is_finite(), self.values(way, jnp.zeros((), x.dtype), x), jnp.nan)

    def meets(self, way: Way, stretch: Stretch, low: Array, high: Array, rests: Array) -> Array:
        own, stage = _Exact.at(self, way, stretch.start), way.committed(stretch, low, high)
        room = own.room(*way.piece(stage, low * stretch.span, high * stretch.span, False))[0]
        room = jnp.clip(jnp.where(jnp.isnan(room), -FAR, room), -FAR, FAR)
        return jnp.where(rests & self.ends_at_rest, FAR, room).repeat(2)


class _Exact(NamedTuple):
    """The test at every moment. Each value must stay above a `floor` that allows for rounding."""

    constraint: Predicted
    way: Way
    x: Array
    floor: Array

    @staticmethod
    def at(one: Predicted, way: Way, x: Array) -> "_Exact":
        slopes = jax.jacfwd(lambda x: one.values(way, jnp.zeros((), x.dtype), x))(nudged(way, x))
        q, v = way.stopping.layout.split(jnp.abs(x))
        sizes = way.stopping.layout.join(q, v + way.stopping.epsilon)
        rounding = 4 * float(jnp.finfo(x.dtype).eps) * matvec(jnp.abs(finite_part(slopes)), sizes)
        return _Exact(one, way, x, one.spares()[0] - lax.stop_gradient(rounding))

    def room(self, t: Taylor, x: Taylor) -> tuple[Array, Array]:
        model = bounded(lambda *at: self.constraint.values(self.way, *at), t, x)
        low, high = model.range()[0], model.dips_to()
        is_known = ~jnp.any(jnp.isnan(low))  # Not every back end's minimum keeps a NaN.
        return jnp.where(is_known, jnp.min(low - self.floor), jnp.nan), jnp.min(high - self.floor)

    def clear(self, stages: list[Stage], is_held: bool) -> tuple[Int[Array, ""], Bool[Array, ""]]:
        """How many of the stages are clear, and whether that is all that matter."""
        own, stages = lax.stop_gradient((self, stages))
        # The creep at rest has no time of its own. The guard keeps room for it all the same.
        has_clock = self.constraint.foresight(self.x) is not None
        if self.constraint.ends_at_rest or (has_clock and not is_held):
            stages = stages[:-1]
        count = clear_stages(own.way, stages, own.room, is_held)
        return count, count == len(stages)

    def is_clear(self) -> Bool[Array, ""]:
        return self.clear(self.way.stages(self.x, 0.0, self.way.offset(self.x)), False)[1]


class _Prediction(LocalConstraint):
    own: _Exact
    before: Float[Array, "knots values"]
    is_clear: Bool[Array, ""]
    moves_on: Bool[Array, ""]
    status: Status = eqx.field(static=True)

    def rows(self, now: Iterate) -> list[QpConstraint]:
        blocks = rows_at_knots(*self.own[:3], self.before, now)
        if not self.own.constraint.ends_at_rest:
            return blocks
        # Once its way is blocked it must rest, and not flee.
        return [
            one._replace(constant=jnp.where(self.is_clear, one.constant, jnp.inf))
            for one in blocks
            if isinstance(one, Rows)
        ]

    def guard(self, now: Iterate) -> Verdict:
        """The hold is soft as well, so it is tested even where the brake acts."""
        (one, way, x, _), stopping = self.own, now.stopping
        count, is_clear = self.own.clear(way.held(x, now.acceleration, now.dt), True)
        if one.ends_at_rest:
            rests = stopping.is_at_rest(jnp.maximum(now.segment.time, now.ahead.time), way.dt)
            if stopping.is_pushed:  # A push keeps the gentle brake from ever coming to rest.
                slowed = jnp.maximum(now.segment.time - now.dt, stopping.time_at_rest(way.dt) / 2)
                is_clear |= (count > 0) & (now.ahead.time <= slowed + now.dt / 10)
            return Verdict(rests | is_clear, rests | (count > 0) | ~self.is_clear)
        # From outside, the rows steer back.
        return Verdict(is_clear | ~self.is_clear, (count > 0) | ~self.is_clear)

    def check(self, now: OperatingPoint) -> StateCheck:
        one, inside, blocked = self.own.constraint, self.is_clear, ~self.is_clear
        if one.ends_at_rest:
            inside |= now.stopping.is_at_rest(now.segment.time, self.own.way.dt)
        else:
            blocked &= ~self.moves_on
        finite = one.is_finite() & ~jnp.any(jnp.isnan(self.before[0]))
        least, first_name = one.named(jnp.where(jnp.isnan(self.before), -FAR, self.before)[:KNOTS])
        in_full = one.ends_at_rest and now.stopping.is_pushed
        return StateCheck(inside, blocked, in_full, least, finite, self.status, first_name)
