"""The training loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from .._arrays import UserFunction, select, whole_number
from .._certify import Certificate, certify
from .._filter import SafetyFilter
from .._progress import progress_bar
from .._setpoint import SetpointFilter
from .._simulate import Run
from .._simulate.experiment import Experiment, plan
from .._simulate.policy import as_given
from .loss import Loss, run_loss
from .parameters import (
    POSITIVE,
    Learn,
    Parameters,
    extract,
    find_bounds,
    insert,
    project,
    selectors,
)
from .starts import Starts, split_starts

_TRAINING_STATES, _HELD_OUT_STATES = 4096, 128
_REDRAW = 2**21  # a stream of a run's key that the run itself does not use


class History(NamedTuple):
    """One entry a step, taken before its update.

    `unsafe` counts the batch's unsafe runs. `skipped` marks a gradient that was not finite.
    """

    loss: np.ndarray
    gamma: np.ndarray
    epsilon: np.ndarray
    unsafe: np.ndarray
    skipped: np.ndarray


class Tuning(NamedTuple):
    """The outcome of `tune`.

    `loss_before`, `loss_after` and `unsafe_after` are measured on `held_out` runs that training
    never saw. `rollouts` counts every simulation, and `skipped` the steps that were not applied.
    """

    filter: Any  # of the kind that was given
    policy: Any
    history: History
    certificate: Certificate
    loss_before: float
    loss_after: float
    unsafe_after: int
    held_out: int
    rollouts: int
    skipped: int


def tune(
    filt: SafetyFilter | SetpointFilter,
    policy: Any,
    loss: Loss | Callable[[Run], Any] | None = None,
    *,
    learn: Learn = ("gamma", "epsilon"),
    key: PRNGKeyArray | None = None,
    t1: float = 5.0,
    x0: Any = None,
    steps: int = 100,
    batch: int = 32,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = False,
    **options: Any,
) -> Tuning:
    """Lower the mean loss of simulated runs by gradient descent.

    Every iterate keeps γδ > ε, γ·dt ≤ 2, and γ and the braking set within the bounds that
    `certify` accepts. Under a designed uncertainty, neither rises above its designed value.

    Args:
        loss: a `Loss`, or `loss(run) -> number`. The default is `Loss(intervention=1)`.
        learn: any of "gamma", "epsilon", "braking", "gains", "policy", and functions that pick
            leaves of the filter, such as `lambda f: f.system.masses`.
        x0: initial states, of which a quarter is held out. By default runs start at rest, from
            safe positions spread over the region.
        batch: the runs in each step.
        optimizer: by default Adam with a cosine decay, from a rate of 0.2 for γ, ε, the braking
            set and the gains, which are learnt as logarithms, and of 0.01 for the rest.
        progress: show a progress bar on stderr.
        **options: `uncertainty`, `obstacles` and the other options of `simulate`.
    """
    experiment = plan(filt, policy, t1, **options)
    guard, filt = filt if isinstance(filt, SetpointFilter) else None, experiment.filt
    if experiment.radius is not None:
        raise ValueError(
            "tune draws and certifies the starts of one robot, not of a fleet. Tune fleet.filter, "
            "and make a Fleet of the result: its robots stay apart for any γ, ε and braking set."
        )
    steps, batch = whole_number("steps", steps), whole_number("batch", batch)
    loss = Loss(intervention=1.0) if loss is None else loss
    objective = loss if isinstance(loss, Loss) else UserFunction("loss", loss)
    chosen = selectors(learn, experiment.policy)
    first = extract(experiment, chosen)
    bounds = find_bounds(filt, chosen)
    optimizer = optimizer or _default_optimizer(steps, list(chosen))
    state_key, report_key, train_key = jax.random.split(
        jax.random.key(0) if key is None else key, 3
    )
    training, held_out = split_starts(
        filt.safe_set, x0, state_key, _TRAINING_STATES, _HELD_OUT_STATES
    )

    @jax.jit
    def update(parameters: Parameters, state: optax.OptState, key: PRNGKeyArray) -> tuple:
        row_key, run_key = jax.random.split(key)
        count = len(training.states)
        starts = training.take(jax.random.choice(row_key, count, (batch,), replace=batch > count))
        (value, unsafe), slope = jax.value_and_grad(
            lambda p: batch_loss(insert(experiment, chosen, p), objective, starts, run_key),
            has_aux=True,
        )(parameters)
        changes, new_state = optimizer.update(slope, state, parameters)
        moved = project(optax.apply_updates(parameters, changes), filt, bounds)
        finite = jnp.array([jnp.isfinite(v).all() for v in jax.tree.leaves((value, slope, moved))])
        used = insert(experiment, chosen, parameters).filt.safe_set
        entry = value, used.gamma, used.epsilon, unsafe, ~finite.all()
        return *select(finite.all(), (moved, new_state), (parameters, state)), entry

    parameters = project(first, filt, bounds)
    state, entries = optimizer.init(parameters), []
    with progress_bar(steps, "step", progress) as bar:
        for step in range(steps):
            parameters, state, entry = update(
                parameters, state, jax.random.fold_in(train_key, step)
            )
            entries.append(jax.device_get(entry))
            bar.set_postfix(loss=f"{entries[-1][0]:.4g}", refresh=False)
            bar.update()
    tuned = insert(experiment, chosen, parameters)
    history = History(*map(np.array, zip(*entries, strict=True)))
    before, after = (
        batch_loss(one, objective, held_out, report_key) for one in (experiment, tuned)
    )
    made = tuned.filt if guard is None else guard._around(tuned.filt)
    return Tuning(
        filter=made,
        policy=as_given(tuned.policy) if "policy" in chosen else policy,
        history=history,
        certificate=certify(made),
        loss_before=float(before[0]),
        loss_after=float(after[0]),
        unsafe_after=int(after[1]),
        held_out=len(held_out.states),
        rollouts=steps * batch + 2 * len(held_out.states),
        skipped=int(history.skipped.sum()),
    )


@jax.jit
def batch_loss(
    experiment: Experiment, loss: Loss | UserFunction, starts: Starts, key: PRNGKeyArray
) -> tuple[Array, Array]:
    """The mean loss of runs from `starts`, and how many were unsafe."""
    states = starts.within(experiment.filt.safe_set)
    keys = jax.random.split(key, len(states))
    states = jax.vmap(
        lambda x, own: starts.cleared(
            experiment.safe_starts(own), x, jax.random.fold_in(own, _REDRAW)
        )
    )(states, keys)
    values, safe = jax.vmap(run_loss, (None, None, 0, 0))(experiment, loss, states, keys)
    return jnp.mean(values), jnp.sum(~safe)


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
