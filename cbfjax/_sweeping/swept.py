"""Constraints on points that move along curves as q runs along the segment.

Knots cut the segment into pieces. Over one piece a point stays within `sag` of its chord, with
sag = |Δ|ᵀH|Δ|/8, and the height over a plane stays above the parabola that this allows.
"""

import abc
import dataclasses
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import all_finite
from .._barriers.base import Constraint
from .._barriers.culling import lowest
from .._barriers.linearised import BarrierValues, are_kept, rests_before, rows_along
from .._barriers.local import Flags, LocalConstraint, QpConstraint, StateCheck, Verdict
from .._barriers.nearest import Plane, Vector, coordinates, ratio
from .._barriers.operating_point import Iterate, OperatingPoint
from .._barriers.paths import KnowsPaths
from .._barriers.pieces import PathMargins, Pieces
from .._linalg import matvec, norm, outer, take
from .._status import Status
from .._stopping.brake import Segment
from .._stopping.stopping import Sensitivity, Stopping

_MOST_PAIRS = 8  # that get rows; each gets one where it is lowest, and one at the stopping point


class PointPairs(NamedTuple):
    """What is kept apart: point `first`, from point `second` or from something that stays put."""

    first: np.ndarray
    second: np.ndarray | None = None

    def total(self, values: Array) -> Array:
        """For each pair, the sum of `values` over its points."""
        own = take(values, jnp.asarray(self.first))
        return own if self.second is None else own + take(values, jnp.asarray(self.second))


class Chords(NamedTuple):
    """Arrays of shape (pieces, pairs)."""

    plane: Plane
    low: Array  # a bound on the least height
    place: Array  # where in the piece that is
    sag: Array

    @staticmethod
    def over(plane: Plane, sag: Array) -> "Chords":
        rise, bow = plane.end - plane.start, 4 * sag
        place = jnp.where(rise >= bow, 0, jnp.where(rise <= -bow, 1, (1 - ratio(rise, bow)) / 2))
        low = plane.start + place * (rise - bow * (1 - place))
        return Chords(plane, low, place, jnp.broadcast_to(sag, low.shape))

    def tilted(self, fall: Array | None) -> "Chords":
        """Lowered by a margin that grows evenly along the chords, from nothing to `fall`."""
        if fall is None:
            return self
        normal, start, end = self.plane
        shares = np.linspace(0, 1, len(start) + 1, dtype=start.dtype)[:, None]
        falls = shares * jnp.broadcast_to(fall, start.shape[1:])[None]
        return Chords.over(Plane(normal, start - falls[:-1], end - falls[1:]), self.sag)

    def lowest_piece(self, *fields: Array) -> list[Array]:
        """The least bound, its share of the way along the chords, and `fields` at its piece."""
        count = len(self.low)
        pieces = [
            [self.low[j], (j + self.place[j]) / count, *(field[j] for field in fields)]
            for j in range(count)
        ]
        best = pieces[0]
        for piece in pieces[1:]:
            best = [jnp.where(piece[0] < best[0], a, b) for a, b in zip(piece, best, strict=True)]
        return best


class Swept(Constraint, KnowsPaths):
    _pieces: ClassVar[int] = 3

    @abc.abstractmethod
    def _points(self, q: Array) -> Float[Array, "k d"]: ...

    @abc.abstractmethod
    def _bends(self, n: int) -> Float[Array, "k n n"]: ...

    @abc.abstractmethod
    def _pairs(self) -> PointPairs:
        """The pairs run through `_names` again and again."""

    @abc.abstractmethod
    def _planes(self, starts: Vector, steps: Vector) -> Plane:
        """From the chords, of shape (pieces, k), the plane of each pair: shape (pieces, pairs)."""

    @abc.abstractmethod
    def sensitivity(self, box: Float[Array, " n"]) -> Array:
        """The most that a margin changes if q moves within ±box: for all pairs, or for each."""

    def _jacobian(self, q: Array, points: Int[Array, " c"]) -> Float[Array, "c d n"]:
        return take(jax.jacfwd(self._points)(q), points)

    def _speeds(self) -> Array | None:
        """How fast the other side of each pair may move."""
        return None

    def _radii(self) -> Array | None:
        """For each pair, the sum of the radii of balls around its two sides, if it has such."""
        return None

    def _errors(self) -> Array | None:
        """How wrongly the other side of each pair may have been seen. The planes allow for it."""
        return None

    def stand_offs(self, usual: Array) -> Float[Array, " pairs"] | None:
        """How near each pair may rest, unless all keep the safe set's `usual` stand-off."""
        return None

    @property
    def limits_speed(self) -> bool:
        return False

    def _report(self) -> tuple[Flags, Status]:
        """Whether its data are finite, and the status of a breach."""
        return True, Status.OUTSIDE

    def knots(self, segment: Segment) -> Float[Array, "knots n"]:
        shares = np.linspace(0, 1, self._pieces + 1, dtype=segment.start.dtype)
        return segment.start[None] + outer(jnp.asarray(shares), segment.reach)

    def bend_along(self, step: Array) -> Float[Array, "k n"]:
        """H·step, for each point."""
        return jnp.sum(self._bends(len(step)) * step[None, None], axis=2)

    def bend(self, first: Array, second: Array) -> Float[Array, " k"]:
        return matvec(self.bend_along(second), first)

    def chords(self, points: Float[Array, "knots k d"], sag: Float[Array, "pieces k"]) -> Chords:
        plane = self._planes(coordinates(points[:-1]), coordinates(points[1:] - points[:-1]))
        return Chords.over(plane, self._pairs().total(sag.T).T)

    def sag(self, reach: Array, pieces: int) -> Float[Array, "pieces k"]:
        each = self.bend(jnp.abs(reach), jnp.abs(reach)) / (8 * pieces**2)
        return jnp.broadcast_to(each, (pieces, len(each)))

    def lows(self, segment: Segment) -> Array:
        points = jax.vmap(self._points)(self.knots(segment))
        low = self.chords(points, self.sag(segment.reach, self._pieces)).low
        return jnp.where(all_finite(points), jnp.min(low, axis=0), jnp.nan)

    def by_name(self, values: Float[Array, " pairs"]) -> Array:
        return jnp.min(values.reshape(-1, len(self._names)), axis=0)

    def margins(self, segment: Segment) -> Array:
        return self.by_name(self.lows(segment))

    def heights(self, q: Array) -> Float[Array, " pairs"]:
        points = self._points(q)[None]
        return self._planes(coordinates(points), coordinates(jnp.zeros_like(points))).start.ravel()

    def _clearance(self, q: Array, v: Array) -> Array:
        is_known = all_finite(self._points(q)) & self._report()[0]
        return jnp.where(is_known, jnp.min(self.heights(q)), jnp.nan)

    def on_path(self, pieces: Pieces) -> list[PathMargins]:
        points, steps = jax.vmap(self._points)(pieces.knots), jnp.abs(pieces.steps)
        chords = self.chords(points, jax.vmap(self.bend)(steps, steps) / 8)

        def taken(box: Array) -> Array:
            return jnp.broadcast_to(self.sensitivity(box), chords.low.shape[1:])

        low = chords.low - jax.vmap(taken)(pieces.widths + pieces.error[None])
        start, end = (side - taken(pieces.error)[None] for side in chords.plane[1:])
        finite, status = self._report()
        finite &= all_finite(points[0])
        found = PathMargins(low, start, end, self._speeds(), None, finite, status, self._errors())
        return [found._replace(stand_offs=self.stand_offs(jnp.asarray(pieces.stand_off)))]

    def _spare(self, segment: Segment, stopping: Stopping) -> Array:
        lows = self.lows(segment) - stopping.tightening(self.sensitivity, segment.time)
        if (speeds := self._speeds()) is not None:
            lows -= stopping.approach(speeds, segment.time, 2 / stopping.brake.gamma)
        if (own := self.stand_offs(stopping.stand_off)) is not None:
            lows -= own - stopping.stand_off
        return jnp.min(lows)

    def _at(self, now: OperatingPoint) -> LocalConstraint:
        # The first half of the hold is a piece of its own, so the rest is the brake's own chords.
        braked = now.braked
        points = jax.vmap(self._points)(jnp.concatenate([now.q[None], self.knots(braked)]))
        sags = self.sag(braked.start - now.q, 1), self.sag(braked.reach, self._pieces)
        whole = self.chords(points, jnp.concatenate(sags))
        rest = jax.tree.map(lambda field: field[1:], whole)
        low, lever = rest.lowest_piece()
        least = rest.tilted(self.fall(now.stopping, now.segment.time)).lowest_piece()[0]
        end, finite = rest.plane.end[-1], all_finite(points)
        return LocalSwept(self, whole.low[0], low, lever, end, finite, least)

    def fall(self, stopping: Stopping, time: Array) -> Array | None:
        """How much more margin a push takes at the stopping point than at the position."""
        if not stopping.is_pushed:
            return None
        at_end, at_start = (stopping.tightening(self.sensitivity, time, at) for at in (1.0, 0.0))
        return jnp.asarray(at_end - at_start)


def any_limits_speed(constraints: Iterable[Constraint]) -> bool:
    """Beside their clearances. No mean of states and no backup policy keeps such a limit."""
    return any(isinstance(one, Swept) and one.limits_speed for one in constraints)


def _keeping(now: Iterate, stand_offs: Array | None) -> Iterate:
    """The iterate, with a stand-off for each value."""
    if stand_offs is None:
        return now
    epsilon = now.stopping.brake.gamma * stand_offs
    return dataclasses.replace(now, stopping=now.stopping._replace(epsilon=epsilon))


class LocalSwept(LocalConstraint):
    """A swept constraint in one call, with each pair's heights under the brake."""

    swept: Swept
    first: Array  # over the first half of the hold
    low: Array
    lever: Array
    end: Array
    finite: Array
    least: Array  # the least height, less the `fall` of the margin up to there

    @property
    def sensitivity(self) -> Sensitivity:
        return self.swept.sensitivity

    def _tried(
        self, now: Iterate
    ) -> tuple[Array, Chords, BarrierValues, BarrierValues, BarrierValues]:
        """The points at the knots and at the arc's corner, the chords, and three sets of values:
        where the height is least, where the room over the margin is, and at the stopping point."""
        swept = self.swept
        corner = now.ahead.start + now.acceleration * now.dt**2 / 8
        points = jax.vmap(swept._points)(jnp.concatenate([swept.knots(now.ahead), corner[None]]))
        chords = swept.chords(points[:-1], swept.sag(now.ahead.reach, swept._pieces))
        low, lever = chords.lowest_piece()
        before = after = jnp.zeros((), low.dtype)
        if (speeds := swept._speeds()) is not None:
            before = now.stopping.approach(speeds, now.segment.time, now.dt)
            after = now.stopping.approach(speeds, now.ahead.time, 2 * now.dt)
        ends = BarrierValues(self.end - before, chords.plane.end[-1] - after, jnp.ones_like(lever))
        nearest = lows = BarrierValues(self.low - before, low - after, lever)
        if (fall := swept.fall(now.stopping, now.ahead.time)) is not None:
            # Beside a round obstacle, the room over the margin is least past the nearest point.
            chords = chords.tilted(fall)
            low, lever = chords.lowest_piece()
            was = self.least + lever * swept.fall(now.stopping, now.segment.time)  # type: ignore[operator]
            lows = BarrierValues(was - before, low + lever * fall - after, lever)
        return points, chords, nearest, lows, ends

    def rows(self, now: Iterate) -> list[QpConstraint]:
        swept, count = self.swept, self.swept._pieces
        _, chords, _, lows, ends = self._tried(now)
        tightened = lows.after - now.stopping.tightening(swept.sensitivity, now.ahead.time, 0.0)
        own = swept.stand_offs(now.stopping.stand_off)
        places = lowest(tightened if own is None else tightened - own, _MOST_PAIRS)
        pairs = swept._pairs()
        chords = jax.tree.map(lambda field: take(field.T, places).T, chords)
        _, lever, place, *normal = chords.lowest_piece(chords.place, *chords.plane.normal)

        sides = [take(jnp.asarray(side), places) for side in pairs if side is not None]
        points, reach = jnp.concatenate(sides), now.ahead.reach
        motion = jax.vmap(swept._jacobian, (0, None), 1)(swept.knots(now.ahead)[1:], points)
        sagging = take(swept.bend_along(jnp.abs(reach)), points)
        if pairs.second is not None:
            motion, sagging = jnp.subtract(*jnp.split(motion, 2)), jnp.add(*jnp.split(sagging, 2))

        def rise(normal: Vector, knot: int) -> Float[Array, "rows n"]:
            parts = [part[:, None] * motion[:, knot - 1, axis] for axis, part in enumerate(normal)]
            return knot / count * sum(parts[1:], parts[0])

        sagging *= jnp.where(reach < 0, -1, 1).astype(reach.dtype)[None]
        by_low = -(place * (1 - place))[:, None] * sagging / count**2
        for knot in range(1, count + 1):
            by_low += jnp.maximum(1 - jnp.abs(count * lever - knot), 0)[:, None] * rise(
                normal, knot
            )
        by_end = rise([part[-1] for part in chords.plane.normal], count)
        speeds, slopes = swept._speeds(), jnp.concatenate([by_low, by_end])
        by_time = None if speeds is None else -jnp.concatenate([take(speeds, places)] * 2)
        values = jax.tree.map(
            lambda a, b: jnp.concatenate([take(a, places), take(b, places)]), lows[:3], ends[:3]
        )
        values = BarrierValues(*values)
        if (errors := swept._errors()) is not None:
            expected = 0.0 if by_time is None else -by_time * now.dt
            values = values._replace(error=jnp.tile(take(errors, places), 2), expected=expected)

        def sensitivity(box: Array) -> Array:
            each = jnp.broadcast_to(swept.sensitivity(box), tightened.shape)
            return jnp.tile(take(each, places), 2)

        now = _keeping(now, None if own is None else jnp.tile(take(own, places), 2))
        return rows_along(now, sensitivity, values, slopes, by_time)

    def guard(self, now: Iterate) -> Verdict:
        swept = self.swept
        points, _, nearest, lows, ends = self._tried(now)
        own = _keeping(now, swept.stand_offs(now.stopping.stand_off))
        kept = are_kept(own, self.sensitivity, lows)
        if now.stopping.bounds is not None:
            kept &= are_kept(own, self.sensitivity, ends)
        # The hold's arc leaves the two segments along the acceleration, by at most `corner`.
        corner = jnp.abs(now.acceleration) * now.dt**2 / 8
        span = jnp.maximum(jnp.abs(now.v), jnp.abs(now.ahead.velocity)) * now.dt / 2 + corner
        mixed = swept.bend(span, span) * swept.bend(corner, corner)
        cut = norm(points[-1] - points[0]) + jnp.sqrt(mixed) + swept.bend(span, corner)
        clear = jnp.minimum(self.first, nearest.after) >= swept._pairs().total(cut)
        outside = jnp.minimum(self.first, nearest.before) < 0
        kept = (kept & (clear | outside)) | rests_before(now, swept._speeds())
        return Verdict(jnp.all(kept) & all_finite(points))

    def check(self, now: OperatingPoint) -> StateCheck:
        stopping, (finite, status) = now.stopping, self.swept._report()
        low, speeds = jnp.minimum(self.first, self.low), self.swept._speeds()
        coming = 0.0 if speeds is None else stopping.approach(speeds, now.segment.time, now.dt)
        least = coming - now.rounding[0]
        blocked = low < least + stopping.lowest_explained(self.sensitivity, now.segment, 0.0)
        blocked |= self.end < least + stopping.lowest_explained(self.sensitivity, now.segment)
        people = jnp.zeros_like(blocked) if speeds is None else speeds > 0
        return StateCheck(
            ~jnp.any(blocked & ~(people & stopping.is_at_rest(now.segment.time, now.dt))),
            # From inside an obstacle, the robot may move out.
            blocked=jnp.any(blocked & ((self.lever > 0) | people)),
            full_braking=jnp.any(people),
            clearances=self.swept.by_name(low),
            finite=self.finite & finite,
            status=status,
        )
