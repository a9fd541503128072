"""A limit on the speed of a tool, everywhere or near what the robot sees.

The tool's velocity is w = J(q)v. It is found at knots along the hold and along the brake, and the
lengths of the links bound how far it bows between them.
"""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, cast, is_traced, non_negative, positive, shaped
from .._barriers.local import Flags, LocalConstraint, QpConstraint, StateCheck, Verdict
from .._barriers.nearest import Shapes, coordinates, minus, ratio
from .._barriers.operating_point import Iterate, OperatingPoint
from .._barriers.pieces import PathMargins, Pieces
from .._barriers.timed import ERROR_SPARE, TimedConstraint
from .._geometry import Region
from .._linalg import dot, matmul, matvec, norm
from .._obstacles.obstacles import Obstacles
from .._robots.frames import LinkFrame
from .._robots.robot import Robot, link_frame, tool_of
from .._solvers.basis import argmax, pick
from .._solvers.problem import NormBound
from .._status import Status
from .._stopping.committed import Stretch
from .._stopping.stopping import FAR, Values
from .._stopping.tube import Way
from .accelerating import distance_from
from .tilt import check_joints

_PIECES = 4
_SHARES = np.arange(_PIECES + 1) / _PIECES
# With the share σ of its way behind it, a brake has at most √(1 − σ) of its speed left.
_LEFT = np.sqrt(1 - _SHARES)
_SPARE, _DRIFT_SPARE = 0.01, 0.03  # of the limit; the second where the acceleration drifts
_HAIR = 1e-9  # It keeps the slope of a root finite at 0.
_SOONER = 1.25  # The rows slow down for a person as if the brake took this many times as long.
_RAMP = 4.0  # m/s more for each metre beyond `within`, so that a chunk slows down gradually


class _Braking(NamedTuple):
    """The tool along the brake from a state."""

    speeds: Float[Array, " knots"]  # at most, at each knot
    peak: Float[Array, ""]  # at most, at any moment
    travel: Float[Array, ""]  # a bound on the length of its way
    time: Float[Array, ""]  # of the stop at full effort


class ToolSpeed(TimedConstraint):
    """Move the origin of one of a robot's `frames` no faster than `speed`, between samples too.

    Args:
        speed: in m/s.
        within: the limit then holds only within so many metres of the `obstacles` of a call, such
            as people. The tool has slowed down by the time that one can be so near.

    ```python
    from pathlib import Path
    import cbfjax as cj

    Path("wand.urdf").write_text('''<robot name="wand"><link name="base"/><link name="rod"/>
      <joint name="swing" type="continuous"><parent link="base"/><child link="rod"/></joint>
      <joint name="end" type="fixed"><parent link="rod"/><child link="tip"/>
        <origin xyz="0 0 0.5"/></joint><link name="tip"/></robot>''')
    robot = cj.systems.from_urdf("wand.urdf", dynamics=False)
    slow = cj.constraints.ToolSpeed(robot, "tip", 0.25)
    safe_set = cj.SafeSet(cj.Region.box([-3], [3]), constraints=[slow])
    assert safe_set.barrier([0.0, 0.4]) > 0 > safe_set.barrier([0.0, 0.6])
    ```
    """

    saved_as: ClassVar[str] = "tool_speed"
    robot: Robot
    frame: str = eqx.field(static=True)
    speed: Float[Array, ""]
    within: Float[Array, ""] | None
    _seen: Obstacles | None

    def __init__(
        self, robot: Robot, frame: str, speed: Scalar, within: Scalar | None = None
    ) -> None:
        self.robot, self.frame = tool_of(robot, frame), frame
        self.speed, self._seen = positive("speed", speed), None
        self.within = (
            None if within is None else shaped("within", non_negative("within", within), ())
        )

    def __repr__(self) -> str:
        return f"ToolSpeed({self.frame!r})"

    @property
    def _frame(self) -> LinkFrame:
        return link_frame(self.robot, self.frame)

    def _fitted(self, region: Region, uncertain: bool) -> Self:
        check_joints(self, self.robot, region)
        if not is_traced(region) and not self._frame.is_bounded_within(*region.bounds):
            raise ValueError(
                f"{self!r} rests on the limits of the sliding joints that a hinge carries. State "
                "them in the robot's file, and keep the region within them."
            )
        return self

    @property
    def _names(self) -> tuple[str, ...]:
        return (f"ToolSpeed: {self.frame}",)

    @property
    def assumptions(self) -> dict[str, str]:
        return {"the tool's speed between knots, from the links' lengths": "derived"}

    def seeing(self, obstacles: Obstacles) -> Self:
        if self.within is None:
            return self
        if obstacles.fields:
            raise ValueError(
                "ToolSpeed(within=...) measures its distance from shapes, and these obstacles hold "
                "a distance field. Give people as shapes, and a fixed field in Avoid(body, field)."
            )
        seen = obstacles if len(obstacles) else None
        return eqx.tree_at(lambda one: one._seen, self, seen, is_leaf=lambda one: one is None)

    def is_finite(self) -> Flags:
        # Traced values escape the constructor's check.
        return (self.speed > 0) & (True if self._seen is None else self._seen._cleaned()[1])

    def status(self, x: Array) -> Status:
        return Status.OUTSIDE if self._seen is None else Status.OBSTRUCTED

    def _speed(self, q: Array, v: Array) -> Float[Array, ""]:
        return norm(matvec(self._frame.linear(q), v))

    def _bend(self, first: Array, second: Array) -> Float[Array, ""]:
        return dot(first, matvec(jnp.asarray(self._frame.bends[0], first.dtype), second))

    def _held(self, q: Array, v: Array, a: Array, span: Values, push: Values = 0.0) -> Array:
        """The most speed while `a` is held, if a `push` adds so much by the end."""
        times = span * _SHARES.astype(q.dtype)[:, None]
        speeds = jax.vmap(self._speed)(
            q[None] + times * (v[None] + times / 2 * a[None]), v[None] + times * a[None]
        )
        most = jnp.maximum(jnp.abs(v), jnp.abs(v + span * a))
        bow = self._frame.third(most, most) + 3 * self._bend(most, jnp.abs(a))
        return jnp.max(speeds + push * _SHARES.astype(q.dtype)) + bow * (span / _PIECES) ** 2 / 8

    def _braking(self, way: Way, q: Array, v: Array) -> _Braking:
        time, left = way.stopping.brake.time(v), _LEFT.astype(q.dtype)
        span = way.stopping.brake.look_ahead(time)
        places = q[None] + span * _SHARES.astype(q.dtype)[:, None] * v[None]
        full = jax.vmap(self._speed, (0, None))(places, v)
        sag = self._frame.third(jnp.abs(v), jnp.abs(v)) * (span / _PIECES) ** 2 / 8
        # On each piece, that speed and the share that is left both stay below a tangent.
        start, rise = full[:-1], jnp.maximum(full[1:] - full[:-1] + 4 * sag, 0)
        fall = 1 / (2 * _PIECES * left[:-1] ** 2)
        place = jnp.clip(ratio(rise - fall * start, 2 * fall * rise), 0, 1)
        peak = jnp.max(left[:-1] * (1 - fall * place) * (start + rise * place))
        return _Braking(left * full, peak, span * (jnp.max(full) + sag), time)

    def _speeding(self, change: Array) -> Float[Array, ""]:
        """The most that this change of each joint's speed adds."""
        return dot(jnp.asarray(self._frame.slopes, change.dtype), change)

    def _offset(self, way: Way) -> Values:
        return 0.0 if way.stopping.bounds is None else way.stopping.bounds.at_start

    def _error(self, way: Way, v: Array) -> Values:
        """How much faster the tool can be than the filter's state says."""
        if (bounds := way.stopping.bounds) is None:
            return 0.0
        return self._speeding(bounds.in_speed) + self._bend(jnp.abs(v), bounds.at_start)

    def _gaps(self, q: Array, in_q: Values, time: Values) -> tuple[Array, Array]:
        """From each obstacle, the distance beyond `within`; and its mean speed until `time`."""
        assert self._seen is not None and self.within is not None
        seen = cast(self._seen, q.dtype)._cleaned()[0]
        shapes, slopes = Shapes.of(seen), jnp.asarray(self._frame.slopes, q.dtype)
        paces = seen.speed + (0 if seen.velocities is None else norm(seen.velocities))
        paces += 0 if seen.acceleration is None else seen.acceleration * time / 2
        offsets = minus(coordinates(self._frame.origin(q)[None]), shapes.centre)
        gaps = distance_from(shapes, offsets) - self.within - jnp.sum(slopes * in_q)
        return jnp.where(shapes.present, gaps, FAR), paces

    def _limit(
        self, way: Way, q: Array, braking: _Braking, since: Values, sooner: float = 1.0
    ) -> Float[Array, ""]:
        """`speed`, or the peak from which this brake slows to that before anything is near.

        The robot is at q `since` seconds from now. Way and time both shrink with the speed.
        """
        if self._seen is None:
            return self.speed + FAR * (self.within is not None)
        bounds, brake = way.stopping.bounds, way.stopping.brake
        hold = way.dt * (way.stopping.missed + 1) or 2 / brake.gamma
        rate = braking.travel / brake.look_ahead(braking.time)
        fixed = since + sooner * (jnp.log(jnp.maximum(rate / self.speed, 1)) / way.decay + hold)
        in_q = 0.0 if bounds is None else bounds.at_end(brake, braking.time)
        gaps, paces = self._gaps(q, in_q, fixed + sooner * braking.time)
        used = sooner * (braking.travel + paces * braking.time)
        rooms = gaps - paces * fixed
        # At rest there is no direction yet, so the look-ahead alone tells the way.
        per_speed = jnp.maximum(ratio(used, braking.peak), sooner / brake.gamma)
        return jnp.maximum(self.speed, jnp.min(rooms / per_speed))

    def _room(self, way: Way, x: Array, spare: float = 0.0) -> Float[Array, ""]:
        q, v = way.stopping.layout.split(x)
        braking = self._braking(way, q, v)
        return (1 - spare) * self._limit(way, q, braking, 0.0) - braking.peak

    def local(self, way: Way, now: OperatingPoint, x: Array) -> LocalConstraint:
        return _Slowing(self, way, self._room(way, x), self.status(x))

    def level(self, way: Way, x: Array) -> Array:
        room = self._room(way, x, _SPARE / 2) - self._error(way, way.stopping.layout.split(x)[1])
        return jnp.where(self.is_finite(), room, jnp.nan)

    def _or_far(self, room: Array, q: Array, in_q: Values, travel: Values, time: Values) -> Array:
        """The speed that is spare, or else the distance."""
        if self._seen is None:
            return room + FAR * (self.within is not None)
        gaps, paces = self._gaps(q, in_q, time)
        return jnp.maximum(room, jnp.min(gaps - paces * time) - travel)

    def heights(self, way: Way, x: Array) -> Array:
        q, v = way.stopping.layout.split(x)
        room = self._or_far(self.speed - self._speed(q, v), q, 0.0, 0.0, 0.0)
        return jnp.where(self.is_finite(), room, jnp.nan)[None]

    def meets(self, way: Way, stretch: Stretch, low: Array, high: Array, rests: Array) -> Array:
        stage, layout = way.committed(stretch, low, high), way.stopping.layout
        q, v = layout.split(way.state(stage, low * stretch.span))
        (in_q, in_v), span = layout.split(stage.error), (high - low) * stretch.span
        most = jnp.abs(v) + span * jnp.abs(stage.acceleration)
        peak = self._held(q, v, stage.acceleration, span) + self._bend(most, in_q)
        peak += self._speeding(in_v)
        return self._or_far(self.speed - peak, q, in_q, span * peak, span).repeat(2)

    def _around(self, q: Array, v: Array, in_q: Array, in_v: Array) -> Float[Array, ""]:
        """The most speed within ±`in_q` and ±`in_v`. What only turns the velocity adds little."""
        jacobian, change = jax.jvp(self._frame.linear, (q,), (v,))
        w = matvec(jacobian, v)
        slopes, box = jnp.concatenate([change, jacobian], axis=1).T, jnp.concatenate([in_q, in_v])
        along = jnp.sqrt(2 * dot(jnp.abs(matvec(slopes, w)), box) + _HAIR**2)
        linear = norm(jnp.stack([norm(w), along, dot(norm(slopes), box)]))
        return linear + self._frame.third(in_q, jnp.abs(v)) / 2 + self._bend(in_q, in_v)

    def on_path(self, pieces: Pieces) -> list[PathMargins]:
        def limit(q: Array, in_q: Array, time: Array) -> Array:
            if self._seen is None:
                return self.speed + FAR * (self.within is not None)
            gaps, paces = self._gaps(q, in_q, time)
            return self.speed + _RAMP * jnp.maximum(jnp.min(gaps - paces * time), 0)

        middles, dtype = (pieces.lower + pieces.upper) / 2, pieces.knots.dtype
        spreads = (pieces.upper - pieces.lower) / 2 + pieces.error[None]
        is_now = (np.arange(len(middles)) == 0) & jnp.all(pieces.steps[0] == 0)
        limits = jax.vmap(limit)(middles, spreads, jnp.where(is_now, 0, pieces.horizon))
        speeds = jax.vmap(self._around)(middles, pieces.tangents, spreads, pieces.turns)
        rates = limits / jnp.maximum(speeds, limits / FAR)
        clear = jnp.full((len(rates), 1), FAR, dtype)
        finite = self.is_finite() & ~jnp.isnan(rates[0])
        return [PathMargins(clear, clear, clear, None, rates, finite, self.status(pieces.knots[0]))]


class _Slowing(LocalConstraint):
    own: ToolSpeed
    way: Way
    room: Float[Array, ""]  # at the present state
    status: Status = eqx.field(static=True)

    def _after(self, now: Iterate) -> tuple[Array, _Braking]:
        q = now.q + now.dt * (now.v + now.ahead.velocity) / 2
        return q, self.own._braking(self.way, q, now.ahead.velocity)

    def rows(self, now: Iterate) -> list[QpConstraint]:
        """A ball each for the middle of the hold, its end, and the brake's fastest knot."""
        own, later, dt, dtype = self.own, now.ahead.velocity, now.dt, now.q.dtype
        q, braking = self._after(now)
        limit = own._limit(self.way, q, braking, dt, _SOONER)
        aim = (1 - (_DRIFT_SPARE if now.drifts else _SPARE)) * limit
        aim -= ERROR_SPARE * own._error(self.way, later) + braking.peak - jnp.max(braking.speeds)
        knot = argmax(braking.speeds[1:])
        share, left = (pick(jnp.asarray(one[1:], dtype), knot) for one in (_SHARES, _LEFT))
        onward = share * now.stopping.brake.look_ahead(braking.time)
        braked = (1 - now.brake_rate * dt) * now.v

        def ball(part: Array, onward: Array, left: Array) -> NormBound:
            """After this part of the hold, and so many seconds of its velocity onward."""
            v = now.v + part * (later - now.v)
            at = now.q + part * dt * (now.v + v) / 2 + onward * v
            # Second derivatives commute, so J's change along v is the slope of J·v by q.
            jacobian, change = jax.jvp(own._frame.linear, (at,), (v,))
            w = left * matvec(jacobian, v)
            slope = left * part * (jacobian + (part * dt / 2 + onward) * change)
            on_input = dt * matmul(slope, now.gain)
            radius = jnp.maximum(aim, norm(w + matvec(slope, braked - later)))
            return NormBound(on_input, w - matvec(on_input, now.u), radius)

        is_last = np.arange(3) == 2
        parts = jnp.asarray([0.5, 1, 1], dtype)
        balls = jax.vmap(ball)(parts, jnp.where(is_last, onward, 0), jnp.where(is_last, left, 1))
        return [NormBound(*(field[number] for field in balls)) for number in range(3)]

    def guard(self, now: Iterate) -> Verdict:
        own, later, bounds = self.own, now.ahead.velocity, now.stopping.bounds
        q, braking = self._after(now)
        # What a push adds in this hold grows from 0. The rest of the error is there from the start.
        pushed = 0.0 if bounds is None or now.lenient else own._speeding(bounds.push * now.dt)
        error = own._error(self.way, jnp.maximum(jnp.abs(now.v), jnp.abs(later)))
        held = own._held(now.q, now.v, now.acceleration, now.dt, pushed) + error - pushed
        in_hold = own._or_far(own.speed - held, now.q, own._offset(self.way), now.dt * held, now.dt)
        after = own._limit(self.way, q, braking, now.dt) - braking.peak - error
        # From a state that is too fast, it must not get worse.
        return Verdict(jnp.minimum(in_hold, after) >= jnp.minimum(self.room - error + pushed, 0))

    def check(self, now: OperatingPoint) -> StateCheck:
        room = self.room + 16 * float(jnp.finfo(now.q.dtype).eps) * self.own.speed
        finite = self.own.is_finite() & ~jnp.isnan(room)
        return StateCheck(room >= 0, room < 0, False, room[None], finite, self.status)
