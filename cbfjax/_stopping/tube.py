"""The backup trajectory in time: where the robot is at each moment, and how fast it goes.

docs/state.md derives the errors.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._linalg import norm
from .._solvers.basis import pick
from .._taylor import Taylor
from .brake import brake_rate
from .committed import Stretch
from .kinematics import Kinematics
from .stopping import AT_REST, Stopping, Values

_SETTLED = 16.0  # e-foldings of the speed after the robot counts as at rest
_OFF_PARABOLA = 1 / (9 * math.sqrt(3))  # times the third derivative, on [−1, 1]
_USUAL_HOLD = 0.5  # times 1/γ, for a safe set, which has no dt
KNOTS = 11
_SHARES = np.linspace(1, 0, KNOTS)  # of the speed


class Stage(NamedTuple):
    """From the state `start`, `since` seconds from now."""

    start: Array
    acceleration: Array
    since: Array
    span: Array
    error: Array  # a bound on each entry of the state
    decays: Bool[Array, ""]  # The gentle end of the brake acts, in place of `acceleration`.
    is_timed: Bool[Array, ""]  # Otherwise it is the creep that is left at rest, and takes no time.

    @staticmethod
    def steady(x: Array, a: Array, since: Values, span: Values, error: Array) -> "Stage":
        times = jnp.asarray(since, x.dtype), jnp.asarray(span, x.dtype)
        return Stage(x, a, *times, error, jnp.asarray(False), jnp.asarray(True))

    @property
    def end(self) -> Array:
        return self.since + self.span


class Way(eqx.Module):
    """The brake of a robot that holds each input for `dt`, or 0 for the continuous brake."""

    kinematics: Kinematics
    stopping: Stopping
    dt: float = eqx.field(static=True)

    @property
    def decay(self) -> Array:
        """The rate at which the speed falls near rest, as seen at the samples."""
        gamma = self.stopping.brake.gamma
        if not self.dt:
            return gamma
        return -jnp.log1p(-jnp.minimum(brake_rate(gamma, self.dt) * self.dt, 1 - 1e-6)) / self.dt

    def _until_rest(self, time: Array, v: Array) -> Array:
        """Along the gentle end, from this time to stop and this velocity."""
        brake, dt = self.stopping.brake, self.dt or _USUAL_HOLD / self.stopping.brake.gamma
        left = time / self.stopping.time_at_rest(dt)
        if brake.limits is None:
            left = norm(v) / (AT_REST * self.stopping.epsilon)
        return jnp.log(jnp.maximum(left, 1)) / self.decay

    @property
    def _spare_time(self) -> Values:
        """How much later the next call may foresee the rest, at which a push doubles v."""
        return self.dt + (math.log(2) / self.decay if self.stopping.is_pushed else 0.0)

    def knots(self, x: Array) -> tuple[Float[Array, " knots"], Float[Array, "knots size"]]:
        """Times and states along the continuous brake, which are smooth in x. The last is at rest.

        That one is as late as if the gentle end began at its full speed, since a robot must not
        gain time by standing still.
        """
        layout, brake = self.stopping.layout, self.stopping.brake
        v, shares = layout.split(x)[1], jnp.asarray(_SHARES, x.dtype)
        time = brake.time(v)
        longer = jnp.maximum(time, 1 / brake.gamma)
        fades = -jnp.log(jnp.clip(brake.gamma * longer * shares[:-1], max=1)) / self.decay
        rests = self._until_rest(1 / brake.gamma, v) + self.dt + self._spare_time
        times = longer - jnp.maximum(shares * longer, 1 / brake.gamma) + jnp.append(fades, rests)
        spans = 2 * (brake.look_ahead(time) - shares * brake.look_ahead(shares * time))

        def state(share: Array, span: Array) -> Array:
            span /= 1 + share
            return self.kinematics.after(x, (share - 1) / span * layout.braked(v), span)

        return times, jnp.concatenate([x[None], jax.vmap(state)(shares[1:], spans[1:])])

    def stages(self, x: Array, since: Values, error: Array, later: Values = 0.0) -> list[Stage]:
        """The brake from x, exactly as it is held. Its rest is taken to come so much `later`."""
        layout, brake, dt = self.stopping.layout, self.stopping.brake, self.dt
        zero, found = jnp.zeros((), x.dtype), list[Stage]()

        def add(rate: Array | None, span: Values, is_timed: bool = True) -> None:
            start, begins = x, since + zero
            if found:
                start, begins = self.state(found[-1], found[-1].span), found[-1].end
            a = -(0 if rate is None else rate) * layout.braked(layout.split(start)[1])
            flags = map(jnp.asarray, (rate is None, is_timed))
            found.append(Stage(start, a, begins, span + zero, error, *flags))

        v = layout.split(x)[1]
        time = brake.time(v)
        firm = jnp.maximum(time - 1 / brake.gamma, 0)
        firm = dt * jnp.floor(firm / dt) if dt else firm
        add(1 / jnp.maximum(time, 1 / brake.gamma), firm)
        time -= firm
        if dt:
            add(rate := brake.rate(time, dt), dt)
            time, v = (1 - rate * dt) * time, (1 - rate * dt) * v
        add(None, self._until_rest(time, v) + later)
        add(None, _SETTLED / self.decay, is_timed=False)
        return found

    def offset(self, x: Array) -> Array:
        """How far the robot may be from the filter's state for ever, as under a tracking error."""
        v, bounds = self.stopping.layout.split(x)[1], self.stopping.bounds
        offset = jnp.zeros_like(v) if bounds is None else bounds.offset
        return self.stopping.layout.join(self.kinematics.moved(offset), jnp.zeros_like(v))

    def held(self, x: Array, a: Array, span: float) -> list[Stage]:
        """A hold with the acceleration `a`, and the brake after it.

        Only the hold is widened by what the world can do, since the next call answers that.
        """
        layout, brake, bounds = self.stopping.layout, self.stopping.brake, self.stopping.bounds
        v = layout.split(x)[1]
        later = v + span * a
        slip = self.kinematics.slip(v, later, span, brake.look_ahead(brake.time(later)))
        error = widened = self.offset(x) + layout.join(slip, jnp.zeros_like(v))
        if bounds is not None:
            in_q = self.kinematics.moved(bounds.at_start - bounds.offset - bounds.noise_at_start)
            widened += layout.join(in_q, bounds.in_speed - bounds.velocity_noise)
        hold = Stage.steady(x, a, 0.0, span, widened)
        return [hold, *self.stages(self.state(hold, hold.span), span, error, self._spare_time)]

    def committed(self, stretch: Stretch, low: Array, high: Array) -> Stage:
        """A stretch up to the share `high`, with its time counted from the share `low`."""
        layout, bounds, span = self.stopping.layout, self.stopping.bounds, stretch.span
        change = layout.split(stretch.end)[1] - layout.split(stretch.start)[1]
        in_v = jnp.zeros_like(change)
        if bounds is not None:
            in_v = bounds.push * (stretch.since + high * span) + bounds.velocity_noise
        error = layout.join(self.kinematics.moved(stretch.width(high)), in_v)
        a = change / jnp.where(span > 0, span, 1)
        return Stage.steady(stretch.start, a, -low * span, span, error)

    def state(self, stage: Stage, time: Array) -> Array:
        """At a time within a stage."""
        layout, gamma = self.stopping.layout, self.stopping.brake.gamma
        share = jnp.exp(-self.decay * time)
        # An even deceleration that covers the same distance leaves the same share of the speed.
        even = -gamma * (1 + share) / 2 * layout.braked(layout.split(stage.start)[1])
        span = jnp.where(stage.decays, 2 * (1 - share) / (gamma * (1 + share)), time)
        a = jnp.where(stage.decays, even, stage.acceleration)
        return self.kinematics.after(stage.start, a, span)

    def piece(
        self, stage: Stage, first: Array, last: Array, is_held: bool
    ) -> tuple[Taylor, Taylor]:
        """The time and the state between two times within a stage.

        The gentle end is a smooth curve through its samples. `is_held` allows for the rest.
        """
        layout, gamma, k = self.stopping.layout, self.stopping.brake.gamma, self.decay
        times = jnp.stack([first, (first + last) / 2, last])
        states = jax.vmap(self.state, (None, 0))(stage, times)
        v, _, later = layout.split(states)[1]
        off = jnp.where(
            stage.decays, jnp.minimum(_OFF_PARABOLA * (k * (last - first) / 2) ** 3, 2), 0
        )
        in_q = off / gamma * self.kinematics.rates(v)
        in_q += self.kinematics.swerve(v, later, last - first)
        in_v, in_t = off * jnp.abs(layout.braked(v)), jnp.zeros_like(off)
        if is_held:
            dt, left = self.dt, jnp.exp(-k * self.dt)
            rate, sampled = (1 - left) / dt, jnp.exp(-k * jnp.maximum(first - dt, 0))
            faster = sampled * gamma * rate * dt**2 / 8 * stage.decays
            in_v += faster * jnp.abs(layout.braked(layout.split(stage.start)[1]))
            unlike = jnp.maximum(k**2 / gamma - rate, rate - left * k**2 / gamma)
            in_t = dt * jnp.minimum(unlike * dt / (8 * left), 1) * stage.decays
        ends = stage.since + jnp.where(stage.is_timed, times, 0)
        error = stage.error + layout.join(in_q, in_v)
        return Taylor.through(ends, in_t), Taylor.through(states, error)


def clear_stages(
    way: Way,
    stages: list[Stage],
    room: Callable[[Taylor, Taylor], tuple[Array, Array]],
    is_held: bool,
) -> Int[Array, ""]:
    """How many stages, from the first, are shown to have room at every moment.

    `room(t, x)` bounds the least room on a piece from both sides. An unsettled piece is halved.
    The test of a held brake gives up sooner than the other, so what it passed is passed again.
    """
    finest, most_pieces = (2.0**-12, 200) if is_held else (2.0**-16, 600)
    stacked = jax.tree.map(lambda *fields: jnp.stack(fields), *stages)

    def step(carry: tuple) -> tuple:
        number, done, length, pieces, _ = carry
        stage = jax.tree.map(lambda field: pick(field, number), stacked)
        low, high = room(
            *way.piece(stage, done * stage.span, (done + length) * stage.span, is_held)
        )
        passes = low >= 0
        fails = ~passes & ((high < 0) | (length <= finest) | (stage.span == 0))
        done = jnp.where(passes, done + length, done)
        length = jnp.where(passes, jnp.minimum(2 * length, 1 - done), length / 2)
        number, done, length = (
            jnp.where(done >= 1, *pair) for pair in ((number + 1, number), (0, done), (1, length))
        )
        return number, done, length, pieces + 1, fails | (pieces >= most_pieces)

    zero, none = jnp.zeros((), stages[0].span.dtype), jnp.zeros((), jnp.int32)
    start = none, zero, zero + 1, none, jnp.asarray(False)
    return lax.while_loop(lambda carry: (carry[0] < len(stages)) & ~carry[4], step, start)[0]
