"""The path across a lag and the inputs that are on their way. No new input can change it."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._barriers.local import Flags
from .._constraints import unseen
from .._constraints.avoid import Avoid
from .._constraints.path import PathCheck
from .._constraints.walls import TOLERATED_DIP
from .._limits import room
from .._linalg import matmul, norm
from .._obstacles.obstacles import Obstacles
from .._status import Status
from .._stopping.brake import Segment
from .._stopping.committed import Stretch, stretches
from .._stopping.precision import rounding_at
from .._stopping.stopping import FAR
from .._systems.base import acceleration
from .base import BaseFilter
from .outputs import Output
from .rolled import states_of

_FINEST = 1 / 256  # of a stretch: the shortest piece that is tested
_LEAD_PIECES = 8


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
    if not filt.safe_set._backup.brakes:
        return states_of(filt).course.after(x, pending)[0]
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


def lead_lines(
    filt: BaseFilter, x: Array, path: Array, ahead: Array
) -> tuple[Float[Array, "lines knots d"], Float[Array, "lines knots d"], Float[Array, " lines"]]:
    """Along each lag: positions, how far off them the robot can be, and the sag between two."""
    states = filt.safe_set._states()
    assert filt._lag is not None
    whole = stretches(states.stopping, x, path, ahead, filt.dt or 0.0)
    # The width grows with the square of the share, so by as much on each piece.
    shares = jnp.asarray(np.sqrt(np.linspace(0, 1, _LEAD_PIECES + 1)), x.dtype)

    def line(place: int) -> tuple[Array, Array, Array]:
        return states.lead_line(jax.tree.map(lambda field: field[place], whole), shares)

    lines = [line(1)] if filt._lag.smoothing is None else [line(1), line(-2)]
    return jax.tree.map(lambda *fields: jnp.stack(fields), *lines)


def with_path(out: Output, path: PathCheck) -> Output:
    """A robot that goes outside is not `ok`, even if it will be back when the input acts."""
    outside = path.outside & (out.ok | (out.status == Status.OBSTRUCTED.value))
    status = jnp.where(outside, jnp.int32(Status.OUTSIDE), out.status)
    return out._replace(ok=out.ok & ~outside, status=status)


def check_path(
    filt: BaseFilter, x: Array, path: Array, ahead: Array, obstacles: Obstacles | None
) -> PathCheck:
    """The whole way from the robot at `x` to the state `ahead`, at which the input is chosen."""
    filt, x, path, ahead, obstacles = lax.stop_gradient((filt, x, path, ahead, obstacles))
    states, dt = filt.safe_set._states(), filt.dt or 0.0
    stopping, (qs, vs) = states.stopping, filt.system.layout.split(jnp.concatenate([x[None], path]))
    eps = 8 * float(jnp.finfo(path.dtype).eps)
    rounding = eps * jnp.sum(jnp.abs(qs[0]) + jnp.abs(qs[-1]))

    def measure(stretch: Stretch, low: Array, high: Array) -> Float[Array, "2 2"]:
        """Heights, then the room left of them; each for what is fixed, then for what is seen."""
        since = stretch.since + low * stretch.span
        then = states.later(since).seeing(None if obstacles is None else obstacles._later(since))
        rests = stopping.is_at_rest(stretch.time_from(low), dt)
        found = jnp.stack(then.meets(stretch, low, high, rests), axis=1)
        seen = [isinstance(one, Avoid) and one._sees for one in then.constraints]
        seen += [one.status(x) == Status.OBSTRUCTED for one in then.timed]
        sees = np.array([False, *seen])
        kinds = [jnp.where(kind[None], found, FAR) for kind in (~sees, sees)]
        return jnp.min(jnp.stack(kinds, axis=1), axis=2)

    def walk(stretch: Stretch) -> tuple[Array, Array]:
        finest = jnp.where(stretch.span > 0, _FINEST, jnp.ones_like(rounding))
        return _walk(functools.partial(measure, stretch), finest, rounding)

    heights, breached = lax.map(walk, stretches(stopping, x, path, ahead, dt))
    # Braking brings the robot to the end of the way. If that is blocked too, or the robot touches
    # something already, it may move out.
    excused = jnp.minimum(stopping.stand_off, jnp.abs(heights[0]))  # for the sag of a bound
    deeper = jnp.min(heights[:-1], axis=0) < heights[0] - excused
    met = jnp.any(breached[:-1], axis=0)
    runs_in = jnp.any(met & (deeper | ~(breached[0] | breached[-1])))
    if not (is_straight := states.backup.is_straight):
        vs = vs[1:]  # It may rest on a limit of 0, which a measured speed can pass.
    spare = jax.vmap(room, (None, 0))(filt.safe_set.velocity, vs) + eps * jnp.sum(jnp.abs(vs), 1)
    outside = met[0] | (jnp.min(spare) < -TOLERATED_DIP * stopping.epsilon)
    if is_straight and filt._lag is not None:  # The walls of one cell spare the margin.
        outside |= filt.safe_set.region.margin(qs[0]) < -rounding
    if obstacles is None or obstacles.unseen is None:
        return PathCheck(outside, met[1], runs_in)
    blind, drifts = _toward_unseen(filt, jnp.concatenate([x[None], path]), ahead, obstacles)
    return PathCheck(outside, met[1] | blind | drifts, runs_in | blind)


def _toward_unseen(
    filt: BaseFilter, knots: Array, ahead: Array, seen: Obstacles
) -> tuple[Array, Flags]:
    """Whether the way leads toward what a scan did not see; and whether a push can make it."""
    states, dt, position = filt.safe_set._states(), filt.dt or 0.0, filt.system.layout.position
    stopping, segment = states.stopping, states.stopping.segment(ahead)

    def travel(start: Array, end: Array) -> Float[Array, "bodies 2"]:
        avoiding = [one for one in states.constraints if isinstance(one, Avoid)]
        return jnp.stack([one._travel(start, end) for one in avoiding])

    def place(x: Array) -> Array:
        return position(stopping.layout.split(x)[0])

    def in_a_hold(x: Array) -> Array:
        return travel(place(x), place(x) + dt * position(filt.system._rates(x)))

    assert seen.unseen is not None
    toward = matmul(seen.unseen, travel(place(knots[0]), place(ahead)).T)
    blind = jnp.any(toward > unseen.excused(stopping, segment) + rounding_at(segment.start))
    if stopping.bounds is None or not stopping.is_pushed:
        return blind, False
    ways, pushed = jax.vmap(in_a_hold)(knots), dt * norm(stopping.bounds.in_speed)
    return blind, unseen.may_drift(unseen.lost_in(seen), ways.reshape(-1, 2), pushed)


def _walk(
    measure: Callable[[Array, Array], Array], finest: Array, rounding: Array
) -> tuple[Array, Array]:
    """The heights of a whole stretch, and whether it lacks room.

    A piece that fails is halved, since a shorter one needs less room for its bend and its width.
    """

    def step(carry: tuple) -> tuple:
        low, length, heights, breached = carry
        found, spare = measure(low, low + length)
        heights = jnp.where(length == 1, found, heights)
        fails = (spare < -rounding) & ~breached
        halves = jnp.any(fails) & (length > finest)
        low = jnp.where(halves, low, low + length)
        length = jnp.where(halves, length / 2, jnp.minimum(2 * length, 1 - low))
        return low, length, heights, breached | (fails & ~halves)

    zero = jnp.zeros_like(rounding)
    start = zero, zero + 1, jnp.zeros(2, zero.dtype), jnp.zeros(2, bool)
    return lax.while_loop(lambda carry: carry[0] < 1, step, start)[2:]
