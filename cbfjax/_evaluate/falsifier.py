"""Gradient search for the worst run."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import Function, whole_number
from .._filter import SafetyFilter
from .._safe_set.projection import step_within
from .._simulate import Run, Uncertainty
from .._simulate.experiment import Experiment, pieces, plan
from .._simulate.run import record
from .._systems.base import as_state


class Falsification(NamedTuple):
    """The worst run found. `simulate(filt, policy, x0, t1, uncertainty=, key=)` repeats it.

    `found` is true if that replay is unsafe; if false, nothing is proved. `rollouts` counts the
    search's simulations, each with its gradient.
    """

    found: bool
    margin: float
    x0: Float[Array, " 2n"]
    forces: Float[Array, "periods m"]
    uncertainty: Uncertainty
    key: PRNGKeyArray
    run: Run
    rollouts: int


class _Forces(eqx.Module):
    values: Float[Array, "periods m"]
    period: float = eqx.field(static=True)

    def __call__(self, t: Array, x: Array, key: PRNGKeyArray) -> Array:
        return self.values[jnp.minimum((t / self.period).astype(jnp.int32), len(self.values) - 1)]


def falsify(
    filt: SafetyFilter,
    policy: Any,
    *,
    key: PRNGKeyArray | None = None,
    t1: float = 10.0,
    x0: Any = None,
    starts: int = 4,
    steps: int = 20,
    **options: Any,
) -> Falsification:
    """Search the safe set's states and the bounded disturbances for the least margin.

    The disturbance has the bound and the period of `uncertainty`, so the search covers the runs
    that `evaluate` draws from. The plant and the noise are drawn once for each start.

    Args:
        x0: search only the disturbance, from this state.
        starts: searches to run side by side.
        steps: gradient steps in each.
        **options: `uncertainty`, `step` and the other options of `simulate`.
    """
    experiment = plan(filt, policy, t1, **options)
    world, starts = experiment.world, whole_number("starts", starts)
    if isinstance(world.disturbance, Function):
        raise ValueError("The falsifier needs a bound as the disturbance, not a function.")
    state_key, force_key, run_key = jax.random.split(jax.random.key(0) if key is None else key, 3)
    if x0 is None:
        states = filt.safe_set.sample(state_key, starts)
    else:
        states = jnp.tile(as_state(x0, filt.system.n, "x0"), (starts, 1))
    shape = starts, pieces(t1, world.disturbance_period or t1), filt.system.m
    shares = jax.random.uniform(force_key, shape, states.dtype, -1, 1)
    keys, tried = jax.random.split(run_key, starts), []
    for size in np.geomspace(1, 0.02, whole_number("steps", steps)).astype(states.dtype):
        margins, safe, *moved = _descend(experiment, states, shares, keys, size, x0 is None)
        lane = int(np.lexsort((margins, safe))[0])
        rank = bool(safe[lane]), float(np.nan_to_num(margins[lane], nan=np.inf))
        tried.append((rank, states[lane], shares[lane], keys[lane]))
        states, shares = moved

    _, state, share, run_key = min(tried, key=lambda attempt: attempt[0])
    worst = _under(experiment, share)
    run = record(worst, state, run_key)
    forces = _forces(experiment, share).values
    return Falsification(
        not run.safe,
        float(run.min_margin),
        state,
        forces,
        worst.world,
        run_key,
        run,
        starts * steps,
    )


def _forces(experiment: Experiment, shares: Array) -> _Forces:
    world = experiment.world
    bound = jnp.zeros(()) if world.disturbance is None else world.disturbance
    values = shares * jnp.broadcast_to(jnp.asarray(bound, shares.dtype), shares.shape)
    return _Forces(values, world.disturbance_period or experiment.t1)


def _under(experiment: Experiment, shares: Array) -> Experiment:
    forces = Function("disturbance", _forces(experiment, shares))
    return eqx.tree_at(
        lambda e: e.world.disturbance, experiment, forces, is_leaf=lambda v: v is None
    )


@jax.jit(static_argnames="move_start")
def _descend(
    experiment: Experiment, states: Array, shares: Array, keys: Array, size: Array, move_start: bool
) -> tuple[Array, Array, Array, Array]:
    safe_set = experiment.filt.safe_set

    def soft_margin(state: Array, share: Array, key: PRNGKeyArray) -> tuple[Array, Run]:
        run = record(_under(experiment, share), state, key, checkpointed=True)
        # A hard minimum at t = 0 would leave the disturbance without a gradient.
        width = (safe_set.epsilon / safe_set.gamma).astype(state.dtype)
        return -width * jax.nn.logsumexp(-run.margins / width), run

    def one(state: Array, share: Array, key: PRNGKeyArray) -> tuple:
        slopes, run = jax.grad(soft_margin, (0, 1), has_aux=True)(state, share, key)
        by_state, by_share = (jnp.where(jnp.isfinite(slope), slope, 0) for slope in slopes)
        if move_start:
            state = step_within(safe_set, state, -by_state, size / 4)
        return run.min_margin, run.safe, state, jnp.clip(share - size * jnp.sign(by_share), -1, 1)

    return jax.vmap(one)(states, shares, keys)
