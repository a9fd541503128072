"""A limit on the speed within a region, which is an obstacle for the fast part of the way."""

import os
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Numeric, Scalar, as_float, positive
from .._barriers.knots import Condition, at_knots, rows_at_knots
from .._barriers.local import LocalConstraint, QpConstraint, StateCheck, Verdict
from .._barriers.nearest import coordinates, inner, ratio
from .._barriers.operating_point import Iterate, OperatingPoint
from .._barriers.pieces import PathMargins, Pieces
from .._barriers.timed import ERROR_SPARE, TimedConstraint
from .._geometry import Region, cell_faces, read_speed_mask
from .._linalg import norm
from .._stopping.committed import Stretch
from .._stopping.precision import rounding_at
from .._stopping.stopping import FAR, Values
from .._stopping.tube import Way
from .speed import next_within

_MOST_CELLS = 4096
_SPARE, _DRIFT_SPARE = 0.001, 0.02  # of a limit; the second where the acceleration drifts in a hold
_FARTHER = 1.5  # The rows look along this many ways to a stop, so that a zone comes on gradually.
_NESTED = 3  # sags, by which the guard grows a zone so that the chords of a later call miss it too


class SpeedZone(TimedConstraint):
    """Go no faster than `speed` within `region`. The robot has slowed down by the time it enters.

    The speed is ‖v‖, or on wheels that of the reference point. A region with fewer coordinates than
    the position, such as a map under a drone, holds at every value of the others.

    Args:
        speed: one limit, or one for each of the region's cells.

    ```python
    import cbfjax as cj

    crossing = cj.constraints.SpeedZone(cj.Region.box([4], [6]), 0.5)
    limits = dict(inputs=cj.Ball(2.0), velocity=cj.Ball(3.0), dt=0.02, constraints=[crossing])
    filt = cj.design(cj.systems.DoubleIntegrator(1), cj.Region.box([0], [10]), **limits)
    assert filt([2.9, 2.0], [2.0]).u[0] > 0 > filt([3.0, 2.0], [2.0]).u[0]
    ```
    """

    saved_as: ClassVar[str] = "speed_zone"
    region: Region
    speed: Float[Array, "..."]

    def __init__(self, region: Region, speed: Numeric) -> None:
        if not isinstance(region, Region):
            raise ValueError(f"region must be a Region, got {type(region).__name__}.")
        count, shape = len(region.cells), as_float("speed", speed).shape
        if count > _MOST_CELLS:
            raise ValueError(f"A zone may have {_MOST_CELLS:,} cells, and this has {count:,}.")
        if shape not in ((), (count,)):
            raise ValueError(f"speed must be one number, or {count}: one for each cell of region.")
        self.region, self.speed = region, positive("speed", speed, shape)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], speed: Scalar, zones: Any = "*", **options: Any
    ) -> Self:
        """The limit `speed` within zones of a geofence.

        Args:
            zones: which, each as a name or as "key=value", in which * stands for any text.
            **options: those of `Region.load`. Pass `frame=region.frame` for a file in degrees.
        """
        return cls(Region.load(path, keep_out=True, forbid=zones, ignore="*", **options), speed)

    @classmethod
    def from_mask(
        cls,
        path: str | os.PathLike[str],
        base: float = 0.0,
        multiplier: float = 1.0,
        *,
        percent_of: float | None = None,
    ) -> Self:
        """The zones of a Nav2 speed mask, from its YAML file. A pixel of 0 has no limit.

        Any other has the limit `base` + `multiplier` × its value, as in Nav2's filter info server.

        Args:
            percent_of: the top speed, if those limits are percentages (Nav2's type 1).
        """
        share = 1.0 if percent_of is None else float(positive("percent_of", percent_of)) / 100
        return cls(*read_speed_mask(Path(path), share * base, share * multiplier, _MOST_CELLS))

    def _fitted(self, region: Region, uncertain: bool) -> Self:
        if self.region.dim > region.dim:
            raise ValueError(
                f"The zone has {self.region.dim} coordinates, but a position has {region.dim}."
            )
        if self.region.frame and region.frame and self.region.frame != region.frame:
            raise ValueError("The zone has another origin. Load it with frame=region.frame.")
        return self

    @property
    def assumptions(self) -> dict[str, str]:
        return {"the part of the way that is too fast for a zone stays out of it": "derived"}

    @property
    def limits(self) -> Float[Array, " cells"]:
        return jnp.broadcast_to(self.speed, (len(self.region.cells),))

    def depths(self, x: Array) -> Float[Array, "cells faces"]:
        normals, offsets = cell_faces(self.region)
        return inner(coordinates(normals), list(x[: self.region.dim])) + offsets

    def entries(self, states: Array, growth: Values) -> Float[Array, " cells"]:
        """The share of the chords between the states at which each grown cell is first met."""
        depths = jax.vmap(self.depths)(states) + jnp.reshape(growth, (1, -1, 1))
        first, last = depths[:-1], depths[1:]
        crossing = ratio(jnp.abs(first), jnp.abs(first - last))
        enters = jnp.max(jnp.where(first < 0, jnp.where(last < 0, 2, crossing), 0), axis=2)
        leaves = jnp.min(jnp.where((last < 0) & (first >= 0), crossing, 1), axis=2)
        shares = (np.arange(len(first), dtype=states.dtype)[:, None] + enters) / len(first)
        return jnp.min(jnp.where(enters <= leaves, shares, jnp.inf), axis=0)

    def ahead(self, way: Way, x: Array, span: Array, growth: Values, sags: int) -> Array:
        """The seconds to each cell at the present velocity, if that is `span` at most."""
        v, count = way.stopping.layout.split(x)[1], way.kinematics.chords
        times = span * np.linspace(0, 1, count + 1, dtype=x.dtype)
        states = jax.vmap(way.kinematics.after, (None, None, 0))(x, jnp.zeros_like(v), times)
        shares = self.entries(states, growth + sags * way.kinematics.sag(v, v, span / count))
        return jnp.where(shares <= 1, span * jnp.minimum(shares, 1), jnp.inf)

    def rooms(self, way: Way, x: Array, limits: Array, growth: Values, sags: int) -> Array:
        """For each cell, the speed that is spare, or the way that is left after slowing to it."""
        brake, v = way.stopping.brake, way.stopping.layout.split(x)[1]
        speed, time, hold = _speed(way, v), brake.time(v), _longest_hold(way)
        shares = jnp.minimum(ratio(limits, speed + 0 * limits), 1)
        # A held brake is slow enough by the end of the hold in which the continuous one is.
        fast = brake.look_ahead(time) - shares * (brake.look_ahead(shares * time) - hold)
        free = self.ahead(way, x, brake.look_ahead(time) + hold, growth, sags)
        left = jnp.where(jnp.isfinite(free), speed * (jnp.minimum(free, FAR) - fast), FAR)
        return jnp.where(speed > limits, left, jnp.maximum(left, limits - speed))

    def level(self, way: Way, x: Array) -> Array:
        limits, growth = _aims(self, way, x, _SPARE)
        return jnp.min(self.rooms(way, x, limits, growth, _NESTED))

    def heights(self, way: Way, x: Array) -> Array:
        spare = self.limits - _speed(way, way.stopping.layout.split(x)[1])
        return jnp.min(jnp.maximum(spare, -jnp.min(self.depths(x), axis=1)))[None]

    def meets(self, way: Way, stretch: Stretch, low: Array, high: Array, rests: Array) -> Array:
        stage, layout = way.committed(stretch, low, high), way.stopping.layout
        states = jax.vmap(way.state, (None, 0))(stage, stretch.span * jnp.stack([low, high]))
        (in_q, in_v), (v, later) = layout.split(stage.error), layout.split(states)[1]
        growth = way.kinematics.sag(v, later, (high - low) * stretch.span)
        apart = jnp.max(-jnp.max(jax.vmap(self.depths)(states), 0), axis=1)
        spare = self.limits - jnp.maximum(_speed(way, v), _speed(way, later)) - _speed(way, in_v)
        return jnp.min(jnp.maximum(spare, apart - growth - norm(layout.position(in_q)))).repeat(2)

    def on_path(self, pieces: Pieces) -> list[PathMargins]:
        """A piece that may meet a cell is played at that cell's limit."""
        sizes = coordinates(jnp.abs(cell_faces(self.region)[0])[None])
        strays = (pieces.widths + pieces.error[None])[:, None, None, : self.region.dim]
        depths = jax.vmap(self.depths)(pieces.knots)
        deepest = jnp.maximum(depths[:-1], depths[1:]) + inner(sizes, coordinates(strays))
        is_apart = jnp.min(deepest, axis=2) < -rounding_at(pieces.knots[0])
        limits = jnp.min(jnp.where(is_apart, FAR, self.limits[None]), axis=1)
        speeds = norm(jnp.abs(pieces.tangents) + pieces.turns)
        rates = limits / jnp.maximum(speeds, limits / FAR)
        free = jnp.full((len(rates), 1), FAR, rates.dtype)
        return [PathMargins(free, free, free, rates=rates, finite=jnp.all(self.limits > 0))]

    def local(self, way: Way, now: OperatingPoint, x: Array) -> LocalConstraint:
        return _Slowing(self, way, x)


def _speed(way: Way, v: Array) -> Array:
    return norm(way.stopping.layout.travelling(v))


def _longest_hold(way: Way) -> Values:
    """A safe set has no dt, and takes the longest that its γ allows."""
    return way.dt * (way.stopping.missed + 1) or 2 / way.stopping.brake.gamma


class _Errors(NamedTuple):
    """How far off the position is for ever, within a hold and at the stop; and the speed."""

    always: Values = 0.0
    in_hold: Values = 0.0
    at_stop: Values = 0.0
    in_speed: Values = 0.0


def _errors(way: Way, time: Array) -> _Errors:
    if (bounds := way.stopping.bounds) is None:
        return _Errors()
    boxes = bounds.offset, bounds.at_start, bounds.at_end(way.stopping.brake, time)
    lengths = (norm(way.stopping.layout.position(way.kinematics.moved(box))) for box in boxes)
    return _Errors._make([*lengths, _speed(way, bounds.in_speed)])


def _aims(zone: SpeedZone, way: Way, x: Array, spare: float) -> tuple[Array, Array]:
    """The limits that the rows keep, and how much they grow each cell."""
    stopping, (q, v) = way.stopping, way.stopping.layout.split(x)
    errors = _errors(way, stopping.brake.time(v))
    limits = jnp.maximum(
        (1 - spare) * zone.limits - ERROR_SPARE * errors.in_speed, spare * zone.limits
    )
    growth = jnp.minimum(stopping.stand_off, zone.limits / stopping.brake.gamma / 2)
    return limits, growth + 2 * rounding_at(q) + ERROR_SPARE * errors.at_stop


class _Aside(Condition):
    """How far a state is outside the nearest cell for which it is too fast."""

    zone: SpeedZone
    reads_velocity: ClassVar[bool] = False

    def values(self, way: Way, t: Array, x: Array) -> Array:
        is_slow = _speed(way, way.stopping.layout.split(x)[1]) <= self.zone.limits
        return jnp.min(jnp.where(is_slow, FAR, -jnp.min(self.zone.depths(x), axis=1)))[None]


class _Slowing(LocalConstraint):
    zone: SpeedZone
    way: Way
    x: Array

    def _hold(self, now: Iterate, growth: Values) -> tuple[Array, Bool[Array, " cells"]]:
        """The next state, and the grown cells that the robot touches on its way there."""
        after = self.way.kinematics.after(self.x, now.acceleration, now.dt)
        growth += self.way.kinematics.sag(now.v, now.ahead.velocity, now.dt)
        return after, self.zone.entries(jnp.stack([self.x, after]), growth) <= 1

    def rows(self, now: Iterate) -> list[QpConstraint]:
        """One limit on the next speed. A zone slows the robot down, and does not turn it aside."""
        way, brake, later = self.way, now.stopping.brake, now.ahead.velocity
        limits, growth = _aims(self.zone, way, self.x, _DRIFT_SPARE if now.drifts else _SPARE)
        after, touched = self._hold(now, growth)
        speed, hold, gamma = _speed(way, later), _longest_hold(way), brake.gamma
        span = _FARTHER * (brake.look_ahead(now.ahead.time) + hold)
        free = self.zone.ahead(way, after, span, growth, _NESTED)
        # The speed w whose way to a stop, with half a hold more, is as long as `reach`.
        pace = ratio(now.ahead.time, speed)
        reach = speed * (jnp.minimum(free, span) + now.dt / 2)
        reach += limits * (brake.look_ahead(pace * limits) - hold)
        gentle = reach / (1 / gamma + now.dt / 2)
        is_firm = gentle * pace * gamma > 1
        firm = jnp.where(is_firm, reach - 1 / (2 * gamma**2 * jnp.where(is_firm, pace, 1)), 0)
        firm *= 2 / (now.dt / 2 + jnp.sqrt(now.dt**2 / 4 + 2 * pace * firm))
        allowed = jnp.maximum(jnp.where(is_firm, firm, gentle), limits)
        # With no zone in sight, a limit that is far above the iterate and the present speed.
        present = _speed(way, now.v)
        unlimited = 4 * (speed + present + jnp.max(limits))
        allowed = jnp.where(touched, limits, jnp.where(jnp.isfinite(free), allowed, unlimited))
        slowed = (1 - now.brake_rate * now.dt) * present - _errors(way, now.ahead.time).in_speed
        weights = now.stopping.layout.travelling(jnp.ones_like(later))
        ball = next_within(now, weights, jnp.maximum(jnp.min(allowed), slowed))
        if not now.stopping.is_pushed:
            return [ball]
        # A push from the side can turn the way into a zone sooner than the robot can slow down.
        aside = _Aside(self.zone)
        return [ball, *rows_at_knots(aside, way, self.x, at_knots(aside, way, self.x, 0.0), now)]

    def guard(self, now: Iterate) -> Verdict:
        way, limits, later = self.way, self.zone.limits, now.ahead.velocity
        errors, rounding = _errors(way, now.ahead.time), now.rounding[0]
        after, touched = self._hold(now, errors.in_hold + rounding)
        fastest = jnp.maximum(_speed(way, now.v), _speed(way, later) + errors.in_speed)
        onward = now.stopping.brake.look_ahead(now.ahead.time) + _longest_hold(way)
        slip = way.kinematics.slip(now.v, later, now.dt, onward)[0]
        rooms = self.zone.rooms(way, after, limits, errors.always + slip + rounding, _NESTED)
        kept = (rooms >= 0) & ~(touched & (fastest > limits))
        if now.stopping.is_pushed:  # It keeps the margin for a push, or what it has left of it.
            limits -= errors.in_speed
            growth = _errors(way, now.segment.time).at_stop
            before, later = (self.zone.rooms(way, x, limits, growth, 1) for x in (self.x, after))
            kept &= later >= jnp.minimum(before, 0) - rounding - slip
        return Verdict(jnp.all(kept))

    def check(self, now: OperatingPoint) -> StateCheck:
        growth, limits = _errors(self.way, now.segment.time).always, self.zone.limits
        limits *= 1 + 16 * float(jnp.finfo(limits.dtype).eps)
        least = jnp.min(self.zone.rooms(self.way, self.x, limits, growth, 1))
        finite = jnp.all(limits > 0)  # Traced values escape the constructor's check.
        return StateCheck(least >= 0, least < 0, clearances=least[None], finite=finite)
