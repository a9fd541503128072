"""One hold: the quickest plan whose way to a stop along the path is clear."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import all_finite, cast, select
from .._kernel import if_any, in_kernel
from .._obstacles.obstacles import Obstacles
from .._setpoint.base import mass_of
from .._status import Status, first_of
from .._stopping.stopping import AT_REST
from .base import BaseFollower
from .margins import Survey
from .playback import Mode, Playback
from .splice import restarted
from .spline import Spline
from .timing import Caps, Plan, Playhead, Timing

_PIECES = 3  # along the brake's own way, and as many along what the quickest plan adds to it
_SPEED_ROUNDING = 1e-4


class ChunkOutput(NamedTuple):
    """`x` is the next set-point, and `u` the mean input on the way to it.

    `clearance` is the least margin on the way to a stop, and `safe_set.names[nearest]` says whose
    it is. `speed` is the share of the chunk's own pace, and `remaining` is how many seconds of the
    path are left at that pace. `state` is what to pass to the next call.
    """

    x: Float[Array, " 2n"]
    u: Float[Array, " n"]
    ok: Bool[Array, ""]
    status: Int[Array, ""]
    clearance: Float[Array, ""]
    nearest: Int[Array, ""]
    speed: Float[Array, ""]
    remaining: Float[Array, ""]
    state: Float[Array, " size"]


class _Decision(NamedTuple):
    plan: Plan
    is_blocked: Array
    status: Array
    clearance: Array
    nearest: Array


@jax.jit
def step(follower: BaseFollower, state: Array, obstacles: Obstacles | None) -> ChunkOutput:
    follower, obstacles = cast((follower, obstacles), state.dtype)
    filt, old = follower.filter, Playback.of(state, follower.filter.system.n)
    is_cut_off = (old.mode == Mode.PLAY) & (old.is_blocked != 0) & (old.segment < old.seam)
    restarts = (is_cut_off | (old.mode == Mode.RESTART)) & (old.rate == 0)
    now = if_any(restarts, lambda: restarted(follower, old), old)
    end = now.length - 1 - now.segment
    plays = (now.mode == Mode.PLAY) & (now.s < end)
    plan, is_blocked, status, clearance, nearest = in_kernel(
        _decide, follower, now.path, now.playhead, plays, obstacles
    )
    s = jnp.minimum(plan.after.s, end)
    rate, whole = jnp.where(s < end, plan.after.rate, 0), jnp.floor(s)
    after = now._replace(
        segment=now.segment + whole,
        s=s - whole,
        rate=rate,
        braking=plan.after.braking,
        stop=jnp.minimum(plan.stop, end) - whole,
        is_blocked=is_blocked,
        clock=now.clock + follower.rate * follower.dt,
        waiting_clock=now.waiting_clock + follower.rate * follower.dt,
    )
    before, there = now.path.at(now.s), after.path.at(after.s)
    x = filt.system.layout.join(there.position, rate * there.tangent)
    u = mass_of(filt) * (rate * there.tangent - now.rate * before.tangent) / follower.dt
    is_sound = all_finite(x) & all_finite(u) & (now.mode != Mode.REFUSED)
    status = first_of((~is_sound, Status.NOT_FINITE), otherwise=status)
    left = jnp.where(now.mode == Mode.PLAY, end - s, after.stop - after.s)
    left += jnp.where(now.mode == Mode.RESTART, now.waiting_count, 0)
    paces = rate / follower.rate, left / follower.rate
    return ChunkOutput(
        x, u, status == Status.SOLVED, status, clearance, nearest, *paces, after.flat()
    )


def _decide(
    follower: BaseFollower, path: Spline, now: Playhead, plays: Array, obstacles: Obstacles | None
) -> _Decision:
    limits = follower.acceleration, follower.filter.safe_set.velocity, follower.scales
    timing = Timing(path, now, *limits, follower.rate, follower.dt)
    brake, dtype = timing.brake(), now.s.dtype
    wanted = jnp.where(plays, follower.rate, -1).astype(dtype)
    quickest, wanted = timing.quickest(brake, wanted, lambda _: jnp.asarray(True))

    shares, far = np.arange(_PIECES, dtype=dtype) / _PIECES, jnp.maximum(quickest.stop, brake.stop)
    own = now.s + shares * (brake.stop - now.s)
    added = brake.stop + shares**2 * (far - brake.stop)  # short at first, to come close to a wall
    coarse = jnp.concatenate([own, added, far[None]])
    # A stop just inside a segment that holds a spike gets a piece of its own.
    last = jnp.maximum(jnp.floor(brake.stop), brake.stop - (brake.stop - now.s) / (2 * _PIECES))
    fine = now.s + np.linspace(0, 1, 2 * _PIECES, dtype=dtype) * (last - now.s)
    fine = jnp.append(fine, brake.stop)

    def is_in_doubt(carry: tuple[Array, _Decision]) -> Array:
        """A brake that was clear may fail a coarse bound. A finer one then decides its status."""
        tries, (plan, _, status, *_) = carry
        fails = (status != Status.SOLVED) & (plan.stop <= brake.stop) & (brake.stop > now.s)
        return (tries == 0) | ((tries == 1) & fails)

    def attempt(carry: tuple[Array, _Decision]) -> tuple[Array, _Decision]:
        (tries, old), is_first = carry, carry[0] == 0
        places = jnp.where(is_first, coarse, fine)
        options = brake, *select(is_first, (quickest, wanted), (brake, -jnp.ones_like(wanted)))
        new = _among(follower, timing, places, options, obstacles)
        return tries + 1, new._replace(is_blocked=new.is_blocked | old.is_blocked)

    code = jnp.zeros((), jnp.int32)
    blank = _Decision(brake, jnp.asarray(False), code, jnp.zeros_like(now.s), code)
    return lax.while_loop(is_in_doubt, attempt, (code, blank))[1]


def _among(
    follower: BaseFollower,
    timing: Timing,
    places: Float[Array, " knots"],
    options: tuple[Plan, Plan, Array],
    obstacles: Obstacles | None,
) -> _Decision:
    """`options` are the brake, the quickest plan within the limits, and the rate that it wants."""
    (brake, quickest, wanted), now = options, timing.now
    # A first piece of no length gives the clearances of this moment.
    places, horizon = jnp.append(now.s, places), 2 * jnp.maximum(quickest.time, brake.time)
    pieces = timing.path.pieces(places, follower.tracking_error, horizon)
    survey = Survey.of(follower.filter.safe_set, pieces, obstacles)
    rounding = 16 * float(jnp.finfo(places.dtype).eps) * (1 + jnp.max(jnp.abs(pieces.knots[0])))
    deadlines, rates = survey.deadlines(rounding), survey.rates

    def entered(plan: Plan) -> Bool[Array, " pieces"]:
        return (places[:-1] < plan.stop) | (np.arange(len(deadlines)) == 0)

    def allows(plan: Plan) -> Array:
        is_tested = (plan.stop <= places[-1]) & (plan.time <= horizon) & survey.is_finite
        return is_tested & jnp.all((plan.time <= deadlines) | ~entered(plan))

    if rates is None:
        passes = allows(quickest)
        plan = timing.quickest(brake, jnp.where(passes, -1, wanted), allows)[0]
        plan = select(passes, quickest, plan)
    else:
        plan = timing.quickest(brake, wanted, allows, Caps(places, rates))[0]

    status = survey.status(entered(plan), plan.time, plan.time <= AT_REST * timing.dt, rounding)
    if rates is not None:
        is_slow = now.rate <= rates[0] * (1 + _SPEED_ROUNDING)
        status = jnp.where((status == Status.SOLVED) & ~is_slow, Status.OUTSIDE.value, status)
    lows = jnp.min(jnp.where(entered(plan)[:, None], survey.by_name, jnp.inf), axis=0)
    is_blocked = jnp.any(jnp.isneginf(deadlines)) & (plan.after.rate == 0)
    return _Decision(plan, is_blocked, status, jnp.min(lows), lax.argmin(lows, 0, jnp.int32))
