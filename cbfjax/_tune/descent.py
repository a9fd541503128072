"""Gradient descent, for a loss that the user states or for many parameters."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from .._arrays import select
from .._progress import progress_bar
from .._simulate.experiment import Experiment
from .braking import share_left
from .parameters import POSITIVE, Parameters, Selectors, extract, find_bounds, insert, project
from .trials import Trials, batch_loss


def descend(
    experiment: Experiment,
    chosen: Selectors,
    trials: Trials,
    batch: int,
    optimizer: optax.GradientTransformation | None,
) -> tuple[Experiment, list[tuple]]:
    """The last iterate, and a row of `History` for each step."""
    filt, first = experiment.filt, extract(experiment, chosen)
    loss, training, steps = trials.loss, trials.training, trials.steps
    assert loss is not None  # the time of a crossing is for a search
    bounds = find_bounds(filt, chosen)
    optimizer = optimizer or _default_optimizer(steps, list(chosen))

    @jax.jit
    def update(parameters: Parameters, state: optax.OptState, key: PRNGKeyArray) -> tuple:
        row_key, run_key = jax.random.split(key)
        count = len(training.states)
        starts = training.take(jax.random.choice(row_key, count, (batch,), replace=batch > count))

        def objective(tried: Parameters) -> tuple[Array, tuple]:
            value, outcomes = batch_loss(insert(experiment, chosen, tried), loss, starts, run_key)
            short = _shortfall(outcomes.slacks(experiment))
            return jnp.where(short > 0, short, value), (value, outcomes)

        slope, (value, outcomes) = jax.grad(objective, has_aux=True)(parameters)
        if experiment.required is not None:  # The two objectives have different units.
            length = optax.tree.norm(slope)
            slope = jax.tree.map(lambda one: one / jnp.where(length > 0, length, 1), slope)
        changes, new_state = optimizer.update(slope, state, parameters)
        moved = project(optax.apply_updates(parameters, changes), filt, bounds)
        finite = jnp.array([jnp.isfinite(v).all() for v in jax.tree.leaves((value, slope, moved))])
        inputs = insert(experiment, chosen, moved).filt.inputs
        finite &= share_left(filt.inputs, inputs) > 0  # A limit must not pass through 0.
        used = insert(experiment, chosen, parameters).filt.safe_set
        entry = value, used.gamma, used.epsilon, outcomes.failed.sum(), ~finite.all()
        return *select(finite.all(), (moved, new_state), (parameters, state)), entry

    parameters = project(first, filt, bounds)
    state, entries = optimizer.init(parameters), []
    with progress_bar(steps, "step", trials.progress) as bar:
        for step in range(steps):
            key = jax.random.fold_in(trials.train_key, step)
            parameters, state, entry = update(parameters, state, key)
            entries.append(jax.device_get(entry))
            bar.set_postfix(loss=f"{entries[-1][0]:.4g}", refresh=False)
            bar.update()
    trials.rollouts += steps * batch
    return insert(experiment, chosen, parameters), entries


def _shortfall(slacks: Array) -> Array:
    """Above 0 while some run lacks room under a requirement. A step then lowers this, not the loss.

    The room is a share of the runs' own spread, so that unseen runs meet the requirement too.
    """
    is_finite = jnp.isfinite(slacks)
    slacks = jnp.where(is_finite, slacks, 0)
    spread = jax.lax.stop_gradient(jnp.std(slacks, axis=0, where=is_finite, keepdims=True))
    return jnp.sum(jnp.where(is_finite, jnp.maximum(jnp.nan_to_num(spread) - slacks, 0), 0))


def _default_optimizer(steps: int, names: list[str]) -> optax.GradientTransformation:
    # A short memory of gradient sizes lets steps recover after the steep ones near a violation.
    rates = {name: 0.2 if name in (*POSITIVE, "braking") else 0.01 for name in names}
    return optax.multi_transform(
        {
            name: optax.adam(optax.cosine_decay_schedule(rate, steps, 0.01), b1=0.8, b2=0.9)
            for name, rate in rates.items()
        },
        {name: name for name in names},
    )
