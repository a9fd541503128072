"""The path across the inputs that are on their way. No new input can change it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._constraints.avoid import Avoid
from .._constraints.local import LocalConstraint, QpConstraint, StateCheck, Verdict
from .._constraints.operating_point import Iterate, OperatingPoint
from .._constraints.walls import TOLERATED_DIP
from .._limits import room
from .._linalg import norm
from .._safe_set.rolling import RollingStates
from .._status import Status
from .._stopping.brake import Segment
from .._systems.base import acceleration
from .._systems.obstacles import Obstacles
from .base import BaseFilter
from .outputs import Output


def path_across(filt: BaseFilter, x: Array, pending: Float[Array, "holds m"]) -> Array:
    """`x`, and the state after each hold, by the midpoint rule."""
    system, dt, after = filt.system, filt.dt or 0.0, filt.system.layout.after

    def hold(x: Array, u: Array) -> tuple[Array, Array]:
        a = acceleration(system, x, u)
        if filt._drifts:
            a = acceleration(system, after(x, a, dt / 2, 2 / 3), u)
        return (x := system._after(x, a, dt)), x

    later = lax.scan(hold, x, pending, unroll=not filt._drifts and len(pending) <= 4)[1]
    return jnp.concatenate([x[None], later])


def predict(filt: BaseFilter, x: Array, pending: Float[Array, "holds m"]) -> Array:
    return path_across(filt, x, pending)[-1]


def chords_of(filt: BaseFilter, path: Array) -> tuple[Segment, Float[Array, " chords"]]:
    """The present position, then two chords for each hold; and how far the arc leaves each.

    The `time` of a chord is the longest time to stop in its hold.
    """
    (q, v), dt = filt.system.layout.split(path), filt.dt or 0.0
    times = jax.vmap(filt.safe_set._states().stopping.brake.time)(v)
    q, v = map(filt.system.layout.position, (q, jax.vmap(filt.system._rates)(path)))
    change = v[1:] - v[:-1]
    knots = jnp.stack([(q[1:] + q[:-1]) / 2 - change * dt / 8, q[1:]], axis=1)
    knots = jnp.concatenate([q[:1], q[:1], knots.reshape(-1, q.shape[1])])

    def each(first: Array, by_hold: Array) -> Array:
        return jnp.concatenate([first, jnp.repeat(by_hold, 2, axis=0)])

    longest = each(times[:1], jnp.maximum(times[:-1], times[1:]))
    chords = Segment(knots[:-1], knots[1:] - knots[:-1], each(v[:1], v[:-1]), longest)
    return chords, each(0 * times[:1], norm(change) * dt / 32)


class PathCheck(LocalConstraint):
    """What the path meets. It asks nothing of the input, but to brake before an obstacle."""

    outside: Bool[Array, ""]
    obstructed: Bool[Array, ""]
    runs_in: Bool[Array, ""]  # From inside an obstacle, the robot may move out.

    def rows(self, now: Iterate) -> list[QpConstraint]:
        return []

    def guard(self, now: Iterate) -> Verdict:
        return Verdict(jnp.asarray(True))

    def check(self, now: OperatingPoint) -> StateCheck:
        return StateCheck(~self.obstructed, blocked=self.runs_in, status=Status.OBSTRUCTED)

    def applied_to(self, out: Output) -> Output:
        """A robot that goes outside is not `ok`, even if it will be back when the input acts."""
        outside = self.outside & (out.ok | (out.status == Status.OBSTRUCTED.value))
        status = jnp.where(outside, jnp.int32(Status.OUTSIDE), out.status)
        return out._replace(ok=out.ok & ~outside, status=status)


def check_path(filt: BaseFilter, x: Array, path: Array, obstacles: Obstacles | None) -> PathCheck:
    """Under a lag, the `path` is that of the point which leads the robot at `x`."""
    states, dt = filt.safe_set._states(), filt.dt or 0.0
    (qs, vs), eps = filt.system.layout.split(path), 8 * float(jnp.finfo(path.dtype).eps)
    rounding = eps * jnp.sum(jnp.abs(qs[0]) + jnp.abs(qs[-1]))

    def is_within(hold: tuple[Array, Array, Array], dt: float) -> Array:
        # The arc lies in the triangle of its two ends and the point where their tangents meet.
        q, v, end = hold
        depth = states.cells.depth(jnp.stack([q, q + v * dt / 2, end]))
        spare = room(filt.safe_set.velocity, v) + eps * jnp.sum(jnp.abs(v))
        return (depth >= -rounding) & (spare >= -TOLERATED_DIP * states.stopping.epsilon)

    def touches(piece: tuple[Segment, Array, Array]) -> tuple[Array, Array]:
        (chord, sag, number), fixed, seen = piece, jnp.asarray(False), jnp.asarray(False)
        time, span = jnp.maximum(number - 1, 0) * dt / 2, jnp.minimum(number, 1) * dt / 2
        then = None if obstacles is None else obstacles._later(time)
        if then is not None and filt._lag is not None:
            then = then._moved(jnp.minimum(number, 1) * filt._lag.longest)
        for one in states.seeing(then).constraints:
            if isinstance(one, Avoid) and one._sees:
                rests = states.stopping.is_at_rest(chord.time, dt)
                seen |= one._passing(chord, span, rests) < sag - rounding
            else:
                fixed |= jnp.min(one.margins(chord)) < sag - rounding
        return fixed, seen

    def rolls(hold: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        then = states.seeing(None if obstacles is None else obstacles._later(hold[2] * dt))
        assert isinstance(then, RollingStates)
        touched = jnp.stack(then.meets(*hold[:2], dt)) < -rounding
        sees = np.array(
            [False, *(isinstance(one, Avoid) and one._sees for one in then.constraints)]
        )
        return jnp.any(touched & ~sees), jnp.any(touched & sees)

    if states.arcs is not None:
        holds = path[:-1], path[1:], jnp.arange(len(path) - 1, dtype=path.dtype)
        if filt._lag is not None:  # The robot itself is tested too.
            first = x[None], x[None], jnp.zeros(1, x.dtype)
            holds = jax.tree.map(lambda *parts: jnp.concatenate(parts), first, holds)
        fixed, seen = lax.map(rolls, holds)
        slow = jnp.min(jax.vmap(room, (None, 0))(filt.safe_set.velocity, vs))
        outside = jnp.any(fixed) | (slow < -TOLERATED_DIP * states.stopping.epsilon)
        return PathCheck(outside, jnp.any(seen), jnp.any(seen) & ~seen[0])
    chords, sags = chords_of(filt, path)
    q, v = filt.system.layout.split(x)
    within = is_within((q, v, q), 0.0) & (filt.safe_set.region.margin(q) >= -rounding)
    if len(path) > 1:
        within &= jnp.all(lax.map(lambda hold: is_within(hold, dt), (qs[:-1], vs[:-1], qs[1:])))
    chords = chords._replace(
        start=chords.start.at[0].set(q), time=chords.time.at[0].set(states.stopping.brake.time(v))
    )
    fixed, seen = lax.map(touches, (chords, sags, jnp.arange(len(sags), dtype=path.dtype)))
    return PathCheck(~within | jnp.any(fixed), jnp.any(seen), jnp.any(seen) & ~seen[0])
