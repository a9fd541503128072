"""Gradient search for the worst run."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import Numeric, UserFunction, least, whole_number
from .._chunks import ChunkFilter
from .._filter import SafetyFilter
from .._refusals import Refusal
from .._safe_set.projection import step_within
from .._safe_set.proposals import Pieces, pieces_of
from .._safe_set.sampling import EMPTY_MESSAGE, draw_state
from .._setpoint import SetpointFilter
from .._simulate import AnyRun, Uncertainty
from .._simulate.experiment import Experiment, pieces, plan
from .._simulate.figures import is_safe
from .._simulate.policy import PolicyLike
from .._simulate.present import at_present
from .._simulate.run import record, unroll
from .._waiting import announcing


class Falsification(NamedTuple):
    """The worst run found. `simulate(filt, policy, x0, t1, uncertainty=, key=)` repeats it.

    `found` is true if that replay is unsafe; if false, nothing is proved. `rollouts` counts the
    search's simulations, each with its gradient. `margin` is the least margin or clearance, leaving
    out the contacts at rest that the promise allows. With `obstacles`, pass them to the replay too.
    """

    found: bool
    margin: float
    x0: Float[Array, " 2n"]
    forces: Float[Array, "periods m"]
    uncertainty: Uncertainty
    key: PRNGKeyArray
    run: AnyRun
    rollouts: int


class _Forces(eqx.Module):
    values: Float[Array, "periods m"]
    period: float = eqx.field(static=True)

    def __call__(self, t: Array, x: Array, key: PRNGKeyArray) -> Array:
        return self.values[jnp.minimum((t / self.period).astype(jnp.int32), len(self.values) - 1)]


@announcing()
def falsify(
    filt: SafetyFilter | SetpointFilter | ChunkFilter,
    policy: PolicyLike,
    *,
    key: PRNGKeyArray | None = None,
    t1: float = 10.0,
    x0: Numeric | None = None,
    starts: int = 4,
    steps: int = 20,
    **options: Any,
) -> Falsification:
    """Search the safe set's states and the bounded disturbances for the least margin.

    The disturbance has the bound and the period of `uncertainty`, so the search covers the runs
    that `evaluate` draws from. The plant, the noise and the obstacles are drawn once for each
    start. The clearance counts as a margin. Each requirement among the `metrics` takes an equal
    share of the starts, which descend its slack instead.

    Args:
        x0: search only the disturbance, from this state.
        starts: searches to run side by side.
        steps: gradient steps in each.
        **options: `uncertainty`, `obstacles` and the other options of `simulate`.
    """
    experiment = plan(filt, policy, t1, **options)
    if experiment.radius is not None:
        raise Refusal.FLEET_FALSIFY.error()
    world, starts = experiment.world, whole_number("starts", starts)
    aims = 1 + (len(experiment.required.requirements) if experiment.required else 0)
    starts = max(starts, aims)
    if experiment.draws and any(one.name == "disturbance" for one in experiment.draws.targets):
        raise ValueError("The falsifier searches within one bound on the disturbance: draw none.")
    if isinstance(world.disturbance, UserFunction):
        raise ValueError("The falsifier needs a bound as the disturbance, not a function.")
    state_key, force_key, run_key = jax.random.split(jax.random.key(0) if key is None else key, 3)
    keys, tried = jax.random.split(run_key, starts), []
    if x0 is None:
        cover = pieces_of(experiment.filt.safe_set.region)
        present = at_present(experiment, (experiment.layout.size,), cover.lower.dtype)
        states = _draw(present, cover, state_key, keys)
        if np.isnan(states).any():
            raise ValueError(EMPTY_MESSAGE)
    else:
        states = jnp.tile(experiment.layout.checked(x0, "x0"), (starts, 1))
        present = at_present(experiment, states.shape[1:], states.dtype)
    shape = starts, pieces(t1, world.disturbance_period or t1), experiment.filt.system.m
    shares = jax.random.uniform(force_key, shape, states.dtype, -1, 1)
    for size in np.geomspace(1, 0.02, whole_number("steps", steps)).astype(states.dtype):
        margins, safe, *moved = _descend(present, states, shares, keys, size, x0 is None)
        lane = int(np.lexsort((margins, safe))[0])
        rank = bool(safe[lane]), float(np.nan_to_num(margins[lane], nan=np.inf))
        tried.append((rank, states[lane], shares[lane], keys[lane]))
        states, shares = moved

    (_, margin), state, share, run_key = min(tried, key=lambda attempt: attempt[0])
    worst = _under(experiment, share)
    run = record(_under(present, share), state, run_key)
    forces = _forces(experiment, share).values
    if not experiment.watches_contacts or np.isnan(run.min_margin):
        margin = float(run.min_margin)
    elif experiment.scene is None or run.min_clearance >= 0:
        margin = float(np.minimum(run.min_margin, run.min_clearance))
    found, rollouts = not run.safe, starts * steps
    return Falsification(found, margin, state, forces, worst.world, run_key, run, rollouts)


@jax.jit
def _draw(experiment: Experiment, pieces: Pieces, key: PRNGKeyArray, keys: Array) -> Array:
    def one(index: Array, run_key: PRNGKeyArray) -> Array:
        states = experiment.safe_starts(run_key)._states()
        return draw_state(states, pieces, jax.random.fold_in(key, index))

    return jax.vmap(one)(jnp.arange(len(keys)), keys)


def _forces(experiment: Experiment, shares: Array) -> _Forces:
    world = experiment.world
    bound = jnp.zeros(()) if world.disturbance is None else world.disturbance
    values = shares * jnp.broadcast_to(jnp.asarray(bound, shares.dtype), shares.shape)
    return _Forces(values, world.disturbance_period or experiment.t1)


def _under(experiment: Experiment, shares: Array) -> Experiment:
    forces = UserFunction("disturbance", _forces(experiment, shares))
    return eqx.tree_at(
        lambda e: e.world.disturbance, experiment, forces, is_leaf=lambda v: v is None
    )


@jax.jit(static_argnames="move_start")
def _descend(
    experiment: Experiment, states: Array, shares: Array, keys: Array, size: Array, move_start: bool
) -> tuple[Array, Array, Array, Array]:
    safe_set = experiment.filt.safe_set

    def soft_margin(state: Array, share: Array, key: PRNGKeyArray, lane: Array) -> tuple:
        samples, figures = unroll(_under(experiment, share), state, key, checkpointed=True)
        # A hard minimum at t = 0 would leave the disturbance without a gradient.
        width = (safe_set.epsilon / safe_set.gamma).astype(state.dtype)
        margins = samples.promised
        soft = -width * jax.nn.logsumexp(-margins / width)
        if experiment.required is not None and figures.metrics is not None:
            aims = jnp.append(soft, experiment.required.slacks(figures.metrics))
            soft = aims[lane % len(aims)]
        return soft, (least(margins, (0,)), is_safe(figures))

    def one(state: Array, share: Array, key: PRNGKeyArray, lane: Array) -> tuple:
        slopes, outcome = jax.grad(soft_margin, (0, 1), has_aux=True)(state, share, key, lane)
        by_state, by_share = (jnp.where(jnp.isfinite(slope), slope, 0) for slope in slopes)
        if move_start:
            state = step_within(experiment.safe_starts(key), state, -by_state, size / 4)
        return *outcome, state, jnp.clip(share - size * jnp.sign(by_share), -1, 1)

    return jax.vmap(one)(states, shares, keys, jnp.arange(len(keys)))
