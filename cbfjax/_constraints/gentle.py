"""The limit on the speed of the pairs that may touch.

Each such pair either stays apart on the whole way to a stop, or is slow on all of it. The brake
keeps both, since it shortens the way and only scales the velocity down.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._barriers.local import LocalConstraint, QpConstraint, StateCheck, Verdict
from .._barriers.nearest import ratio
from .._barriers.operating_point import Iterate, OperatingPoint
from .._barriers.pieces import Pieces, point_speeds
from .._linalg import dot, matvec, norm
from .._refusals import Refusal
from .._robots.chain import rows
from .._stopping.brake import Segment
from .._stopping.stopping import FAR, Stopping
from .._sweeping.swept import LocalSwept, Swept
from .speed import next_within
from .touching import BoxPairs

_SPARE = 0.02  # of a limit, by which the rows aim below it
_FARTHER = 1.5  # The rows leave room for this many ways to a stop, so that the robot slows gently.


class Gentle(eqx.Module):
    """A pair's speed is the sum of its sides': a sphere's centre, or a box's fastest corner."""

    swept: Swept
    pairs: BoxPairs
    limits: Float[Array, " limited"]
    depths: Float[Array, " limited"]
    slopes: Float[Array, "k n"]
    places: tuple[int, ...] = eqx.field(static=True)  # among all the pairs of `swept`

    def of(self, values: Float[Array, " pairs"]) -> Float[Array, " limited"]:
        return rows(values, self.places)

    def gaps(self, heights: Float[Array, " pairs"]) -> Float[Array, " limited"]:
        """Between the surfaces. The heights have had each pair's depth added."""
        return self.of(heights) - self.depths

    def taken(self, stopping: Stopping, time: Array) -> Array | float:
        return stopping.tightening(lambda box: self.of(self.swept.sensitivity(box)), time)

    def speeds(self, q: Array, v: Array, spread: Array) -> Float[Array, " limited"]:
        """A bound for the velocity v, anywhere within ±spread of q."""
        own = norm(jax.jvp(self.swept._points, (q,), (v,))[1])
        return self.pairs.total(own + self.swept.bend(spread, jnp.abs(v)))

    def kept_limits(self, stopping: Stopping) -> Float[Array, " limited"]:
        """Less what an error in the velocity may add."""
        if stopping.lag is not None:
            raise Refusal.TIMED_LAG.error()
        if stopping.bounds is None:
            return self.limits
        return self.limits - self.pairs.total(matvec(self.slopes, stopping.bounds.in_speed))

    def along(self, segment: Segment) -> Float[Array, " limited"]:
        return self.speeds(segment.start, segment.velocity, jnp.abs(segment.reach))

    def rates(self, pieces: Pieces, lows: Float[Array, "pieces pairs"]) -> Float[Array, " pieces"]:
        """The most ds/dt on each piece of a path."""
        swept, layout, n = self.swept, self.pairs.layout, pieces.knots.shape[1]
        corners = [i for box in range(len(layout.boxes)) for i in layout.corners(box)]
        needed = np.union1d(self.pairs.first, corners).astype(int)
        bends = rows(swept._bends(n), needed)
        speeds = point_speeds(lambda q: rows(swept._points(q), needed), bends, pieces).T
        # Any other point that a pair names is the origin, or a centre, which takes its corners'.
        places = np.full(layout.origin + 1, len(needed))
        places[needed] = np.arange(len(needed))
        speeds = self.pairs.total(rows(jnp.pad(speeds, ((0, 1), (0, 0))), places))
        is_apart = rows(lows.T, self.places) >= self.depths[:, None]
        shares = jnp.where(is_apart, 0, speeds / self.limits[:, None])
        return 1 / jnp.maximum(jnp.max(shares, axis=0), 1 / FAR)


class Slowing(LocalConstraint):
    gentle: Gentle
    heights: LocalSwept

    def _tried(self, now: Iterate) -> tuple[Array, Array, Array, Array]:
        """The gaps half-way through the hold and on the next way, and the two ends' speeds."""
        gentle, after = self.gentle, now.ahead.velocity
        _, chords, nearest, _, _ = self.heights._tried(now)
        taken = gentle.taken(now.stopping, now.ahead.time)
        middle, low = (gentle.gaps(one) - taken for one in (chords.plane.start[0], nearest.after))
        # The hold lies in the triangle of its two ends and the start of the next way.
        hold = jnp.maximum(jnp.abs(now.v), jnp.abs(after)) * now.dt / 2
        spreads = jnp.stack([hold, jnp.maximum(hold, jnp.abs(now.ahead.reach))])
        speeds = jax.vmap(gentle.speeds, (None, 0, 0))(
            now.ahead.start, jnp.stack([now.v, after]), spreads
        )
        return middle, low, speeds[0], speeds[1]

    def rows(self, now: Iterate) -> list[QpConstraint]:
        """One limit on the next velocity's size. A touch slows the robot, and does not turn it."""
        middle, low, _, speeds = self._tried(now)
        after, reach = now.ahead.velocity, now.ahead.reach
        size, present = norm(after), norm(now.v)
        unlimited = 4 * (size + present) + 1

        def scaled(shares: Array, binds: Array) -> Array:
            return jnp.where(binds, size * shares, unlimited)

        limits = (1 - _SPARE) * jnp.maximum(self.gentle.kept_limits(now.stopping), 0)
        slow = scaled(ratio(limits, speeds), size * limits < unlimited * speeds)
        room, used = middle - now.stopping.stand_off, _FARTHER * (middle - low)
        share = jnp.clip(ratio(room, used), 1e-12, FAR)
        # The way grows as the speed under a gentle brake, and as its square under a firm one.
        firm = ratio(dot(matvec(now.end_slope, after), after), dot(reach, after)) - 1
        share += jnp.clip(firm, 0, 1) * (jnp.sqrt(share) - share)
        apart = jnp.where(room > 0, scaled(share, used * FAR > room), 0)
        allowed = jnp.minimum(jnp.min(jnp.maximum(slow, apart)), unlimited)
        braked = (1 - now.brake_rate * now.dt) * present
        return [next_within(now, jnp.ones_like(after), jnp.maximum(allowed, braked))]

    def guard(self, now: Iterate) -> Verdict:
        gentle, (middle, low, before, after) = self.gentle, self._tried(now)
        limits, fastest = gentle.kept_limits(now.stopping), jnp.maximum(before, after)
        first = gentle.gaps(self.heights.first) - gentle.taken(now.stopping, now.ahead.time)
        # The hold's arc leaves the two segments along the acceleration, by at most a·dt²/8.
        cut = (before + after) * now.dt / 8
        is_apart = (middle >= fastest * now.dt / 2) | (jnp.minimum(first, low) >= cut)
        return Verdict(jnp.all((is_apart | (fastest <= limits)) & ((low >= 0) | (after <= limits))))

    def check(self, now: OperatingPoint) -> StateCheck:
        gentle, own = self.gentle, self.heights
        gaps = gentle.gaps(jnp.minimum(own.first, own.low)) + now.rounding[0]
        is_kept = jnp.all((gaps >= 0) | (gentle.along(now.segment) <= gentle.limits))
        return StateCheck(is_kept, ~is_kept, finite=jnp.all(gentle.limits > 0))
