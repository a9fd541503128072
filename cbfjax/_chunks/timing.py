"""How fast a path is played: one hold toward a wanted rate ds/dt, and then the hardest brake.

Each segment is cut into cells, and the rate changes evenly in time within one. The acceleration
is then a quadratic in s, so three points of it that are within the limits prove all of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays import select
from .._limits import Limits, span
from .spline import Cubic, Spline

# A segment has more cells if it takes long to play. Powers of two keep their ends exact.
_FEWEST_CELLS, _DOUBLINGS, _CELL_TIME = 4, 6, 0.02
_SPARE_CELLS = 2048  # that a way to a stop may pass, beyond the fewest of each segment
_HALVINGS = 7
_INSTANT = 1e-3  # of a hold: the quickest stop, where the path itself stands still


class Playhead(NamedTuple):
    s: Array
    rate: Array
    braking: Array  # the change of rate, to the end of this cell, in the brake that was tested


class Caps(NamedTuple):
    """The most rate between each two places."""

    places: Float[Array, " knots"]
    rates: Float[Array, " pieces"]


class Plan(NamedTuple):
    after: Playhead  # at the end of the hold
    stop: Array  # the s at which it rests
    time: Array  # that it takes to get there
    peak: Array  # the highest rate at which a cell of the hold ends
    is_valid: Array


class _Walk(NamedTuple):
    plan: Plan  # so far
    rate: Array
    kept: Array  # the brake's change of rate in this cell, or NaN if it is not yet chosen
    left: Array  # of the hold
    has_braking: Array
    is_done: Array
    cells: Array


class Timing(NamedTuple):
    path: Spline
    now: Playhead
    acceleration: Limits
    velocity: Limits | None
    scales: Array  # one over the acceleration limit of each axis
    fastest: float
    dt: float

    @property
    def _slack(self) -> float:
        return float(jnp.finfo(self.now.s.dtype).eps) ** 0.7

    def brake(self) -> Plan:
        """The rest of the last plan, which needs no test."""
        return self._walk(None, None)

    def quickest(
        self, brake: Plan, wanted: Array, allows: Callable[[Plan], Array], caps: Caps | None = None
    ) -> tuple[Plan, Array]:
        """The valid plan with the highest rate up to `wanted`, or else the brake; and that rate.

        The rate is negative for the brake. A negative `wanted` asks for nothing else.
        """

        def goes_on(carry: tuple) -> Array:
            tries, low, high = carry[:3]
            return (tries <= _HALVINGS) & (high > low)

        def attempt(carry: tuple) -> tuple:
            tries, low, high, best, found = carry
            rate = jnp.where(tries == 0, high, (low + high) / 2)
            plan = self._walk(rate, caps)
            passes = plan.is_valid & allows(plan)
            low, high = jnp.where(passes, rate, low), jnp.where(passes, high, rate)
            high = jnp.where(passes, high, jnp.minimum(high, plan.peak))
            return tries + 1, low, high, *select(passes, (plan, rate), (best, found))

        # Where the path slows down by itself, even the brake's rate may rise.
        low = jnp.minimum(brake.after.rate, wanted / 2)
        start = jnp.zeros((), jnp.int32), jnp.maximum(low, 0), wanted, brake, -jnp.ones_like(low)
        return lax.while_loop(goes_on, attempt, start)[3:]

    def _walk(self, wanted: Array | None, caps: Caps | None) -> Plan:
        """Cell by cell, to rest. With no rate `wanted`, the hold brakes too."""
        now, no = self.now, jnp.asarray(False)
        zero = jnp.zeros_like(now.s)
        kept = now.braking if wanted is None else zero + jnp.nan
        plan = Plan(now, now.s, zero, zero, ~no)
        start = _Walk(plan, now.rate, kept, zero + self.dt, no, no, jnp.zeros((), jnp.int32))

        def goes_on(walk: _Walk) -> Array:
            going = ~walk.is_done & (
                walk.cells < _FEWEST_CELLS * len(self.path.points) + _SPARE_CELLS
            )
            return going if wanted is None else going & walk.plan.is_valid

        end = lax.while_loop(goes_on, lambda walk: self._step(walk, wanted, caps), start)
        return end.plan._replace(is_valid=end.plan.is_valid & end.is_done)

    def _step(self, walk: _Walk, wanted: Array | None, caps: Caps | None) -> _Walk:
        """To the end of the cell or of the hold, or to rest."""
        plan, rate, left = walk.plan, walk.rate, walk.left
        s, in_hold = plan.stop, left > 0
        cubic, cell_end = self._cell_at(s)
        length = cell_end - s
        least, most = self._changes(cubic, length, rate)
        top = self._top_rate(cubic, length)
        change = jnp.where(jnp.isnan(walk.kept), least, walk.kept)
        if wanted is not None:
            following, its_end = self._cell_at(cell_end)
            ceiling = jnp.minimum(top, self._top_rate(following, its_end - cell_end))
            ceiling = jnp.minimum(ceiling, jnp.maximum(wanted, rate))
            # It meets the ceiling at the end of the cell or of the hold, whichever comes first.
            remaining = jnp.where(in_hold, left, 1)
            rise = (ceiling**2 - rate**2) / (2 * length)
            rise = jnp.where(rise > 0, jnp.maximum(rise, (ceiling - rate) / remaining), rise)
            asked = jnp.where(wanted < rate, jnp.minimum((wanted - rate) / remaining, rise), rise)
            change = jnp.where(in_hold, jnp.maximum(jnp.minimum(asked, most), least), change)

        square = rate**2 + 2 * change * length
        rests, last = ~(square > 0), jnp.sqrt(jnp.maximum(square, 0))
        # Toward rest, the mean rate is half of this one. At rest, no time passes.
        to_rest = rate / jnp.where(change < 0, -change, 1)
        time = jnp.where(rests, to_rest, 2 * length / jnp.where(rests, 1, rate + last))
        cut = in_hold & (time > left)
        time = jnp.where(cut, left, time)
        last = jnp.where(cut, jnp.maximum(rate + change * time, 0), last)
        end = jnp.where(cut | rests, jnp.minimum(s + time * (rate + last) / 2, cell_end), cell_end)

        is_valid = (least <= most) & (jnp.maximum(rate, last) <= top * (1 + self._slack / 2))
        if caps is not None:
            is_valid &= _keeps(caps, s, end, rate, change)
        after = select(in_hold, Playhead(end, last, change), plan.after)
        after = after._replace(braking=jnp.where(walk.has_braking, after.braking, change))
        peak = jnp.where(in_hold, jnp.maximum(plan.peak, last), plan.peak)
        plan = Plan(after, end, plan.time + time, peak, plan.is_valid & is_valid)
        kept = jnp.where(cut & (end < cell_end) & (wanted is None), change, jnp.nan)
        left = jnp.where(cut, 0, jnp.maximum(left - time, 0))
        return _Walk(plan, last, kept, left, ~in_hold, ~(last > 0), walk.cells + 1)

    def _cell_at(self, s: Array) -> tuple[Cubic, Array]:
        """The path there, and where the cell ends."""
        whole, cells = jnp.floor(s), jnp.full_like(s, _FEWEST_CELLS)
        start = self.path.segment(whole.astype(jnp.int32))
        size = jnp.max(sum(map(jnp.abs, start[1:]), jnp.zeros_like(self.scales)) * self.scales)
        for _ in range(_DOUBLINGS):
            cells = jnp.where(size > (cells * _CELL_TIME) ** 2, 2 * cells, cells)
        return start.later(s - whole), (jnp.floor(s * cells) + 1) / cells

    def _changes(self, cubic: Cubic, length: Array, rate: Array) -> tuple[Array, Array]:
        """The least and the most d(rate)/dt that keep the acceleration within its limits."""
        _, tangent, bend, jerk = cubic
        bends = jnp.stack([bend, bend + length * jerk / 2, bend + length * jerk])
        middle = tangent + 1.5 * length * bend
        slopes = jnp.stack([tangent, middle, middle + length * (1.5 * bend + 2.5 * length * jerk)])
        spare = 1 + self._slack
        least, most = span(self.acceleration, spare * rate**2 * bends, spare * slopes)
        return jnp.maximum(least, -self.fastest / (_INSTANT * self.dt)), most

    def _top_rate(self, cubic: Cubic, length: Array | float) -> Array:
        tangents = cubic.tangents(length) * (1 + self._slack)
        return jnp.minimum(span(self.velocity, jnp.zeros_like(tangents), tangents)[1], self.fastest)


def _keeps(caps: Caps, start: Array, end: Array, rate: Array, change: Array) -> Array:
    """The square of the rate is linear in s, so the ends of each overlap decide."""
    within = jnp.clip(caps.places, start, end)
    squares = rate**2 + 2 * change * (within - start)
    kept = jnp.maximum(squares[:-1], squares[1:]) <= caps.rates**2
    return jnp.all(kept | (within[1:] <= within[:-1]))
