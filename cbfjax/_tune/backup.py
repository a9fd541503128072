"""Learn a filter's backup policies, so that more states are safe."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._arrays import cast, select
from .._filter import SafetyFilter
from .._filter.rolled import states_of
from .._kernel import in_kernel
from .._limits import Box
from .._progress import progress_bar
from .._rollout.policy import BackupPolicy
from .._rollout.rollout import RolloutStates
from .._rollout.task import PROBES, Task

_RATE = 0.02
_SOFTNESS = 6.0  # stand-offs, over which a state goes from counting as unsafe to safe
_WIDER = 1.2  # than the box round today's safe states, in which new ones are sought
_BATCH, _POOL, _HELD_OUT = 256, 8, 16  # states in a step; and batches to choose them from, or judge


class Enlarged(NamedTuple):
    filt: SafetyFilter
    rows: list[tuple]  # of `History`
    before: float  # the share of held-out states that are outside the safe set
    after: float
    rollouts: int


def can_learn(filt: SafetyFilter) -> bool:
    if filt.safe_set._backup.brakes:
        return False
    scales, key = jnp.ones(filt.system.layout.size), jax.random.key(0)
    policies = states_of(filt).backup.policies
    return bool(jax.tree.leaves([one.parameters(key, scales) for one in policies]))


def enlarge(
    filt: SafetyFilter,
    key: PRNGKeyArray,
    steps: int,
    optimizer: optax.GradientTransformation | None,
    progress: bool,
) -> Enlarged:
    """Climb a soft count of the safe states. The best iterate is kept, which may be the first."""
    if not can_learn(filt):
        raise ValueError(
            'learn=["backup"] needs a backup policy with numbers to learn: design the filter with '
            "backup=cbfjax.backups.LQR(), or make your Policy's function an equinox Module."
        )
    safe_set, dtype = filt.safe_set, filt.safe_set.gamma.dtype
    states = cast(states_of(filt), dtype)
    task = Task(states.course, safe_set.region, safe_set.velocity)
    rng, box = task.generator(key), task.widened(states.backup.extent, _WIDER)
    scales = jnp.asarray(np.ptp(np.asarray(task.uniform(rng, box)), axis=0) / 2)
    keys = jax.random.split(key, len(states.backup.policies))
    parameters = [
        one.parameters(own, scales) for one, own in zip(states.backup.policies, keys, strict=True)
    ]
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(_RATE, steps, 0.1), b2=0.95)

    def levels(parameters: PyTree, batches: Sequence[Array]) -> np.ndarray:
        return np.concatenate([_levels(states, parameters, scales, xs) for xs in batches])

    @jax.jit
    def update(parameters: PyTree, state: optax.OptState, xs: Array) -> tuple:
        changes, later = optimizer.update(_slope(states, parameters, scales, xs), state, parameters)
        moved = optax.apply_updates(parameters, changes)
        is_finite = jnp.all(jnp.array([jnp.isfinite(v).all() for v in jax.tree.leaves(moved)]))
        return *select(is_finite, (moved, later), (parameters, state)), is_finite

    judged, held_out = ([task.uniform(rng, box) for _ in range(_HELD_OUT)] for _ in range(2))
    first, state, rows = parameters, optimizer.init(parameters), []
    best = np.mean(levels(first, judged) >= 0), first
    with progress_bar(steps, "step", progress) as bar:
        for step in range(steps):
            pool = [task.uniform(rng, box) for _ in range(_POOL)]
            found = levels(parameters, pool)
            # Only states near the edge have a gradient worth its cost.
            near = np.argsort(np.abs(found))[:_BATCH]
            parameters, state, is_finite = update(parameters, state, jnp.vstack(pool)[near])
            rows.append((np.mean(found < 0), safe_set.gamma, safe_set.epsilon, 0, not is_finite))
            if (steps - step) % 10 == 1:
                share = np.mean(levels(parameters, judged) >= 0)
                best = max(best, (share, parameters), key=lambda one: one[0])
            bar.update()
    before, after = (float(np.mean(levels(one, held_out) < 0)) for one in (first, best[1]))
    rollouts = PROBES * (steps * _POOL + _HELD_OUT * (3 + -(-steps // 10)))
    if best[1] is not first:
        policies = _with(states, best[1], scales).backup.policies
        filt = _with_policies(filt, task, policies)
    return Enlarged(filt, rows, before, after, rollouts)


def _with_policies(
    filt: SafetyFilter, task: Task, policies: Sequence[BackupPolicy]
) -> SafetyFilter:
    own = states_of(filt).backup
    box = task.extent(lambda xs: task.keep(policies, xs))
    extent = own.extent if box is None else cast(Box(*box), task.dtype)
    backup = dataclasses.replace(own, policies=tuple(policies), extent=extent)
    return eqx.tree_at(lambda one: one.safe_set._backup, filt, backup)


def _with(states: RolloutStates, parameters: PyTree, scales: Array) -> RolloutStates:
    pairs = zip(states.backup.policies, parameters, strict=True)
    policies = tuple(one.with_parameters(own, scales) for one, own in pairs)
    return dataclasses.replace(states, backup=dataclasses.replace(states.backup, policies=policies))


def _level(states: RolloutStates, x: Array) -> Array:
    """In stand-offs."""
    return jnp.max(states.own_levels(x)) / states.stopping.stand_off


@jax.jit
def _levels(states: RolloutStates, parameters: PyTree, scales: Array, xs: Array) -> Array:
    learnt = _with(states, parameters, scales)
    return jax.vmap(lambda x: in_kernel(_level, learnt, x))(xs)


def _slope(states: RolloutStates, parameters: PyTree, scales: Array, xs: Array) -> PyTree:
    """Each state's own is cut to a usual length, since an unstable trajectory gives any."""

    def loss(parameters: PyTree, x: Array) -> Array:
        return jax.nn.sigmoid(-_level(_with(states, parameters, scales), x) / _SOFTNESS)

    slopes = jax.vmap(jax.grad(loss), (None, 0))(parameters, xs)
    lengths = jax.vmap(optax.tree.norm)(slopes)
    is_used = jnp.isfinite(lengths) & (lengths > 0)
    usual = jnp.nanquantile(jnp.where(is_used, lengths, jnp.nan), 0.8)
    weights = jnp.where(is_used, 1 / jnp.maximum(lengths, usual), 0) / len(xs)
    return jax.tree.map(lambda one: jnp.tensordot(weights, jnp.nan_to_num(one), 1), slopes)
