"""Constraints on a wheeled robot: its discs along the next hold, and along the arc after that."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays import all_finite
from .._barriers.culling import lowest
from .._barriers.linearised import BarrierValues, are_kept, rests_before, rows_of
from .._barriers.local import LocalConstraint, QpConstraint, Rows, StateCheck, Verdict
from .._barriers.nearest import coordinates, ratio, unit
from .._barriers.operating_point import Iterate, OperatingPoint
from .._bodies.footprint import placed
from .._linalg import matvec, norm, outer, take
from .._stopping.arcs import Arcs, lengths_of
from .._stopping.stopping import FAR, Sensitivity, Stopping, Values
from .._systems.wheels import Wheeled
from .spheres import OnSpheres
from .swept import Chords, LocalSwept

_MOST_ROWS, _DISTANT = 12, 1e3
_TESTED = 0.75  # of the stand-off: a little above the height at which the guard begins to ask
_GLANCING, _HEAD_ON = 0.5, 0.999  # sines of the angle at which a disc nears a thing
_SWING = 0.3  # of the stand-off, which the discs behind the axle may use


def lowest_on(chords: Chords, shares: Array) -> tuple[Array, Array]:
    """For each pair the least height along an arc, and the share of the way at which it lies."""
    low, _, lever = chords.lowest_piece(
        shares[:-1, None] + chords.place * jnp.diff(shares)[:, None]
    )
    return low, lever


def coming(swept: OnSpheres, stopping: Stopping, time: Array, lead: Values) -> Values:
    """How far the other side of each pair may come before the robot rests."""
    return 0.0 if (speeds := swept._speeds()) is None else stopping.approach(speeds, time, lead)


def _tightest(blocks: list[Rows], u: Array) -> Rows:
    """The rows that pass nearest `u`. With so few inputs, one in each direction stands for all."""
    constant, on_input, slack = jax.tree.map(
        lambda *parts: jnp.concatenate(parts), *((b.constant, b.on_input, b.slack) for b in blocks)
    )
    facing, spare = coordinates(on_input), constant + matvec(on_input, u)
    distances = jnp.clip(spare / jnp.maximum(norm(on_input), 1e-9), -_DISTANT, _DISTANT)
    places = lowest(distances, _MOST_ROWS, unit(facing, facing), distinct=True)
    few = jax.tree.map(lambda field: take(field, places), (constant, on_input, slack))
    return Rows(few[0], few[1], slack=few[2])


class Rolling(LocalSwept):
    """The next pose leaves the present arc, so an iterate is judged on the state that it gives."""

    swept: OnSpheres
    arcs: Arcs
    pose: Float[Array, " 3"]
    is_named: bool = eqx.field(static=True)
    nearest: "Rolling | None" = None  # the pairs that get rows, if not all. The guard tests all.

    @staticmethod
    def at(x: Array, swept: OnSpheres, arcs: Arcs, stopping: Stopping, named: bool) -> "Rolling":
        (pose, v), offsets = stopping.layout.split(x), swept.body._offsets
        points, sags, shares = arcs.knots(stopping, pose, v, stopping.brake.time(v), offsets)
        chords = swept.chords(points, sags)
        (low, lever), end = lowest_on(chords, shares), chords.plane.end[-1]
        finite = all_finite(points) & all_finite(chords.low)
        few = None
        if (found := swept.nearest(low)) is not None:
            lows, levers, ends = (take(one, found[1]) for one in (low, lever, end))
            few = Rolling(found[0], lows, lows, levers, ends, finite, lows, arcs, pose, named)
        return Rolling(swept, low, low, lever, end, finite, low, arcs, pose, named, few)

    @property
    def sensitivity(self) -> Sensitivity:
        return functools.partial(self.arcs.sensitivity, self.swept.body._offsets)

    def _next(self, now: Iterate, v: Array, time: Array) -> tuple[Array, tuple]:
        """The next lowest heights, then those at the stop; all as values, and the hold's own."""
        swept, stopping, offsets = self.swept, now.stopping, self.swept.body._offsets
        hold = self.arcs.hold(self.pose, now.v, v, now.dt, offsets)
        points, sags, shares = self.arcs.knots(stopping, hold.pose, v, time, offsets)
        whole = swept.chords(
            jnp.concatenate([placed(self.pose, offsets)[None], points]),
            jnp.concatenate([hold.sag[None], sags]),
        )
        low, lever = lowest_on(jax.tree.map(lambda field: field[1:], whole), shares)
        arm = jnp.max(norm(offsets)) + norm(self.arcs.reach(stopping.brake, v, time)[:2])
        error = hold.slip + hold.twist * arm
        lost = error + coming(swept, stopping, time, 2 * now.dt)
        after = jnp.append(low - lost, whole.plane.end[-1] - lost)
        due = coming(swept, stopping, now.segment.time, now.dt)
        before = jnp.append(self.low - due, self.end - due)
        values = BarrierValues(before, after, jnp.append(lever, jnp.ones_like(lever)))
        return after, (values, whole.low[0] - error - coming(swept, stopping, 0 * time, now.dt))

    def rows(self, now: Iterate) -> list[QpConstraint]:
        return (self.nearest or self)._rows(now)

    def _rows(self, now: Iterate) -> list[QpConstraint]:
        v, time, stopping = now.ahead.velocity, now.ahead.time, now.stopping
        values, both = self._next(now, v, time)[1][0], jnp.append(v, time)

        def change(way: Array) -> Array:
            return jax.jvp(lambda at: self._next(now, at[:-1], at[-1])[0], (both,), (way,))[1]

        # One direction at a time keeps the arrays small enough for the native loop. To compute the
        # heights again for each is quicker than to store all that their slopes need.
        by_both = lax.map(change, jnp.eye(len(v) + 1, dtype=v.dtype)).T
        by_v, by_time, blocks = by_both[:, :-1], by_both[:, -1], []
        # A tail that rides the same mark as the nose could not swing, and would wedge the robot.
        ahead = self.swept.body._offsets[:, 0]
        trailing = -jnp.clip(v[0] / stopping.epsilon, -1, 1) * ratio(ahead, jnp.max(abs(ahead)))
        swing = self.swept._pairs().total(_SWING * stopping.stand_off * jnp.maximum(trailing, 0))
        before, after, lever = *(one + jnp.tile(swing, 2) for one in values[:2]), values.lever
        if stopping.lag is not None:
            # Only where the guard asks for it, or a robot that rests beside a wall could not start.
            height = values.before - stopping.tightening(self.sensitivity, now.segment.time, lever)
            slip = now.dt * self.arcs.sideslip(now.v, stopping.lag)
            after -= jnp.clip(slip + _TESTED * stopping.stand_off - height, 0, slip)
        if not stopping.is_uncertain:
            # If it cannot step sideways, a push from a wall beside it would send it along the wall.
            moved = jnp.sum(by_v[:, :-1] ** 2, axis=1) / stopping.brake.look_ahead(time) ** 2
            lever *= jnp.minimum(moved, 1)
        errors, expected = self.swept._errors(), coming(self.swept, stopping, 0 * time, now.dt)
        if errors is not None:
            errors, expected = jnp.tile(errors, 2), jnp.tile(expected + 0 * errors, 2)
            slopes = by_v + outer(by_time, now.time_slope)
            fall = before - expected - after + matvec(slopes, v - now.v)
            expected += self._passing(now, before, jnp.maximum(fall, 0), errors)
        rivals = [] if self.arcs.system.layout.steered else stopping.brake.rivals(now.q, v, 0.0)
        for segment, _, time_slope in (now.ahead, None, now.time_slope), *rivals:
            rise = by_time * (segment.time - time)
            own = after if segment is now.ahead else jnp.where(rise >= 0, after + rise, FAR)
            sided = dataclasses.replace(now, ahead=segment, time_slope=time_slope)
            values = BarrierValues(before, own, lever, error=errors, expected=expected)
            blocks.append(
                rows_of(sided, self.sensitivity, values, by_v + outer(by_time, time_slope))
            )
        return [_tightest(blocks, now.u)]

    def _passing(self, now: Iterate, heights: Array, falls: Array, errors: Array) -> Array:
        """Of the `falls` in a hold at a steady speed, those toward things that will be passed.

        A scan's wall is many small things. Slowing for each would make the robot crawl along it.
        """
        if (radii := self.swept._radii()) is None:
            return jnp.zeros_like(falls)
        twist, offsets = self.arcs.system._twist(now.v), self.swept.body._offsets
        speeds = lengths_of(twist, offsets)
        speeds, radii = jnp.tile(self.swept._pairs().total(speeds), 2), jnp.tile(radii, 2)
        sine = jnp.minimum(ratio(falls, now.dt * speeds), _HEAD_ON)
        nearest = (heights + radii) * jnp.sqrt(1 - sine**2) - radii
        aim = now.stopping.stand_off + now.stopping.tightening(self.sensitivity, now.segment.time)
        # It must pass at the band, or at about the height that it has over its nearest thing.
        least = jnp.clip(jnp.min(heights) - errors / 2, aim, aim + errors)
        share = jnp.clip(ratio(nearest - least, errors / 4), 0, 1)
        share *= jnp.clip(2 - sine / _GLANCING, 0, 1)
        # In a tight turn, the way bends back toward what it seems to pass.
        swing = jnp.abs(twist[2]) * jnp.max(norm(offsets))
        return falls * share * jnp.clip(2 - ratio(8 * swing, jnp.mean(speeds)), 0, 1)

    def guard(self, now: Iterate) -> Verdict:
        values, held = self._next(now, now.ahead.velocity, now.ahead.time)[1]
        if (lag := now.stopping.lag) is not None:
            values = values._replace(after=values.after - now.dt * self.arcs.sideslip(now.v, lag))
        lows, ends = are_kept(now, self.sensitivity, values).reshape(2, -1)
        kept = lows if now.stopping.bounds is None else lows & ends
        kept |= rests_before(now, self.swept._speeds())
        before = values.before[: len(held)]
        margin: Values = 0.0
        if not now.stopping.is_uncertain:  # A tracking error counts within the hold too.
            margin = now.stopping.tightening(self.sensitivity, now.segment.time, 0.0)
        clear = (held >= jnp.where(before >= margin, margin, 0)) | (before < 0)
        return Verdict(jnp.all(kept & clear))

    def check(self, now: OperatingPoint) -> StateCheck:
        found = super().check(now)
        return found if self.is_named else found._replace(clearances=None)


class Chassis(LocalConstraint):
    """A wheeled system's own limits, such as its grip. The brake keeps them."""

    system: Wheeled

    def rooms(self, v: Array, later: Array, dt: float) -> tuple[Array, Array]:
        found = self.system._rooms(v, later, dt)
        spares = [jnp.full_like(rooms, spare) for rooms, spare in found]
        return jnp.concatenate([rooms for rooms, _ in found]), jnp.concatenate(spares)

    def rows(self, now: Iterate) -> list[QpConstraint]:
        def rooms(later: Array) -> Array:
            return self.rooms(now.v, later, now.dt)[0]

        (before, spare), slopes = (
            self.rooms(now.v, now.v, now.dt),
            jax.jacfwd(rooms)(now.ahead.velocity),
        )
        aim = spare
        if now.stopping.bounds is not None:
            aim += matvec(jnp.abs(slopes), now.stopping.bounds.in_speed)
        left = rooms(now.ahead.velocity) - jnp.minimum(aim, before + aim)
        return [Rows(left - now.dt * matvec(slopes, now.u), now.dt * slopes)]

    def guard(self, now: Iterate) -> Verdict:
        before, after = (self.rooms(now.v, v, now.dt)[0] for v in (now.v, now.ahead.velocity))
        return Verdict(jnp.all(after >= jnp.minimum(jnp.min(before), 0)))

    def check(self, now: OperatingPoint) -> StateCheck:
        rounding = 64 * float(jnp.finfo(now.v.dtype).eps)
        return StateCheck(jnp.min(self.rooms(now.v, now.v, now.dt)[0]) >= -rounding)
