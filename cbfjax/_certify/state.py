"""The claims about a filter's `State`s: on the way to a stop, and once the robot rests."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import UserFunction
from .._constraints.state import State, states_in, told
from .._filter import SafetyFilter
from .._filter.filter import with_safe_set
from .._simulate.feed import Feed, FeedLike, as_feed
from .._status import Status
from .._taylor import why_sampled
from .._uncertainty import Uncertainty
from .certificate import ESTIMATED, PROVED, REFUTED, Claim, listed, show
from .constraints import assumptions_of
from .hold import HOLDS, pushed_runs

_PROBES, _WATCHED = 1024, 16  # states, and times at which each is looked at
_NESTS = "no call predicts worse than an earlier one did"


def without_states(filt: SafetyFilter) -> SafetyFilter:
    """For the other claims, which know nothing of `given`."""
    kept = [one for one in filt.safe_set.constraints if not isinstance(one, State)]
    return with_safe_set(filt, constraints=kept) if states_in(filt) else filt


def state_claims(
    filt: SafetyFilter, world: Uncertainty | None, given: FeedLike, key: PRNGKeyArray
) -> list[Claim]:
    x = jnp.zeros(filt.system.layout.size)
    if given is None and any(one.awaited(x) for one in states_in(filt)):
        text = "h was not examined, since it needs data. Pass certify(filt, given=...)."
        rest = "Once the robot rests, h is promised only for as long as it does not fall with time."
        return [Claim("state", ESTIMATED, text), Claim("rest", ESTIMATED, rest, False)]
    feed = as_feed(given, filt)
    if not states_in(filt):
        return []
    feed = feed and feed.of_run(key)
    changes = feed is not None and isinstance(feed.source, UserFunction)
    example = feed and feed(x[0])
    own = states_in(told(filt, example))
    try:
        states = without_states(filt).safe_set.sample(key, _PROBES)
    except ValueError:  # Another claim says so.
        return []
    resting = jax.vmap(filt.system.layout.at_rest)(states)
    barrier = functools.partial(filt.safe_set.barrier, given=example)
    stays = np.asarray(jax.jit(jax.vmap(barrier))(resting) >= 0)
    if not stays.any() and not _has_a_state(filt, example, key):
        return [_cannot_keep(own, states)]

    reads = [one.reads(x) for one in own]
    reads_time, reads_given = any(one.time for one in reads), any(one.given for one in reads)
    assumed = {what: how for one in own for what, how in assumptions_of(one).items()}
    if operations := {name for one in own if (name := why_sampled(one.at, x[0], x))}:
        assumed = {
            f"h between its samples, as {', '.join(sorted(operations))} has no bound": "sampled"
        }
    assumed |= {_NESTS: "stated"} if reads_time or reads_given else {}
    text = "The guard tests h at every moment of each next hold, and of the way to a stop after it."
    claim = Claim("state", PROVED, text)
    # One snapshot of a prediction says nothing of the next call's.
    can_run = changes or not (reads_time and reads_given)
    if can_run and _NESTS in assumed and (broken := _broken_prediction(filt, feed, states, key)):
        return [broken]
    if filt._drifts or not (world is None or world._is_only_in_obstacles):
        assumed["the margin of h covers what the model misses"] = "sampled"
        claim = _tried(claim, filt, world, feed, key) if can_run else claim
    return [claim.assuming(assumed), _rest_claim(own, resting[stays], reads_time, reads_given)]


def _has_a_state(filt: SafetyFilter, example: object, key: PRNGKeyArray) -> bool:
    try:
        filt.safe_set.sample(key, 1, example)
    except ValueError:
        return False
    return True


def _values(own: list[State], t: Array, x: Array) -> Array:
    return jnp.concatenate([one.at(t, x) for one in own])


def _cannot_keep(own: list[State], states: Array) -> Claim:
    now = jax.vmap(functools.partial(_values, own, 0 * states[0, 0]))(states).min(axis=1)
    if not np.any(now >= 0):
        return Claim(
            "state", REFUTED, "No state was found that meets h. Check its sign, and given."
        )
    state = listed(states[np.nanargmax(now)])
    text = (
        f"The brake cannot keep h. It holds at x = {show(state)}, but no state was found from "
        "which it holds all the way to rest. A limit such as a least speed needs another backup."
    )
    return Claim("state", REFUTED, text, state=state)


def _broken_prediction(
    filt: SafetyFilter, feed: Feed | None, states: Array, key: PRNGKeyArray
) -> Claim | None:
    """A state that a call forbids at some moment, by more than the call before it did."""
    assert filt.dt is not None
    dt, brake = filt.dt, filt.safe_set._states().stopping.brake
    stop = 1 / brake.gamma + jnp.max(jax.vmap(brake.time)(filt.system.layout.split(states)[1]))

    def loss(time: Array, ahead: Array, x: Array) -> Array:
        earlier, later = (
            _values(
                states_in(told(filt.safe_set, feed and feed(time + wait))), ahead + dt - wait, x
            )
            for wait in (0.0, dt)
        )
        rounding = float(jnp.finfo(x.dtype).eps) ** 0.5 * (jnp.abs(x).max() + jnp.abs(later))
        # Few states lie just where the two differ in sign, so any fall that ends below 0 counts.
        return jnp.max(jnp.where(earlier - later > rounding, earlier - later, 0) * (later < 0))

    shares = jax.random.uniform(key, (2, HOLDS, _WATCHED), states.dtype)
    times, aheads = dt * (np.arange(HOLDS)[:, None] + shares[0]), stop * shares[1]
    xs = jnp.resize(states, (*times.shape, states.shape[1]))
    losses = np.asarray(jax.jit(jax.vmap(jax.vmap(loss)))(times, aheads, xs))
    if not np.any(losses > 0):
        return None
    at = np.unravel_index(np.nanargmax(losses), losses.shape)
    text = (
        f"The call at {times[at] + dt:.3g} s predicts worse than the one before it: at x = "
        f"{show(xs[at])}, {aheads[at]:.3g} s on, h is lower by {losses[at]:.3g}. Let h foresee the "
        "worst that can happen by the time t. Until then, a call may be OBSTRUCTED."
    )
    return Claim("state", REFUTED, text, state=listed(xs[at]))


def _tried(
    claim: Claim,
    filt: SafetyFilter,
    world: Uncertainty | None,
    feed: Feed | None,
    key: PRNGKeyArray,
) -> Claim:
    """What reaches a robot at rest breaks no promise, so only a hold that was `ok` counts."""
    starts, runs = pushed_runs(filt, key, world, feed)
    rounding = 4 * np.finfo(starts.dtype).eps * np.abs(runs.xs).sum(axis=2)
    breaks = (np.asarray(runs.statuses) == Status.SOLVED) & ~(runs.clearances >= -rounding)
    broken, tried = np.flatnonzero(breaks.any(axis=1)), f"{len(starts)} hostile runs"
    if not len(broken):
        return Claim("state", PROVED, f"{claim.text} No call that was ok broke it in {tried}.")
    text = f"h was broken in {len(broken)} of {tried}. Raise the State's margin, or lower dt."
    return Claim("state", REFUTED, text, state=listed(starts[broken[0]]))


def _rest_claim(own: list[State], resting: Array, reads_time: bool, reads_given: bool) -> Claim:
    if not reads_time:
        ends = "as long as given does not change for the worse" if reads_given else "for ever"
        return Claim(
            "rest", PROVED, f"h does not read the time, so at rest it holds {ends}.", False
        )
    horizon = max(float(one.horizon) for one in own)
    times = jnp.linspace(0, horizon, _WATCHED, dtype=resting.dtype)
    values = jax.vmap(jax.vmap(functools.partial(_values, own), (0, None)), (None, 0))(
        times, resting
    )
    reached = int(np.count_nonzero(np.any(np.asarray(values) < 0, axis=(1, 2))))
    text = (
        "h reads the time, so the promise ends when the robot rests. After that it moves aside for "
        f"what it foresees within {horizon:g} s if it can, and reports OBSTRUCTED if it cannot. "
        f"Within that time, h falls below 0 at {reached} of {len(resting)} safe places of rest."
    )
    figures = {"horizon": horizon, "reached": reached, "places": len(resting)}
    return Claim("rest", ESTIMATED, text, False, figures=figures)
