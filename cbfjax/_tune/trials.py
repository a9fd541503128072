"""The loss and the safety of a filter, on batches of runs."""

import dataclasses
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import UserFunction, cast
from .._evaluate.devices import CPU_CHUNK, for_threads, is_one_cpu, joined_rows
from .._kernel.device import inline_cpu
from .._recording import recorded
from .._risk.outcome import Outcome
from .._simulate.experiment import Experiment
from .._simulate.present import at_present
from .._simulate.run import record
from .crossing import cross
from .loss import Loss, run_loss
from .result import Performance
from .starts import Starts

_REDRAW = 2**21  # a stream of a run's key that the run itself does not use


@dataclasses.dataclass
class Trials:
    """The runs of one tuning, and a count of all that it simulates."""

    loss: Loss | UserFunction | None  # None for the cost of a crossing
    training: Starts
    held_out: Starts
    train_key: PRNGKeyArray
    report_key: PRNGKeyArray
    steps: int
    progress: bool
    rollouts: int = 0

    def judge(self, experiment: Experiment, held_out: bool = False) -> tuple[float, Outcome]:
        starts = self.held_out if held_out else self.training
        key = self.report_key if held_out else self.train_key
        losses, outcomes = _on_all_cores(experiment, self.loss or Loss(), starts, key)
        self.rollouts += len(starts.states)
        return cross(experiment.filt).cost if self.loss is None else float(losses.mean()), outcomes

    def compare(self, *experiments: Experiment, crosses: bool) -> list[Performance]:
        flights = [cross(one.filt) for one in experiments if crosses]
        finish = min((flight.reach for flight in flights), default=0)
        speeds = [(flight.time_to(finish), flight.top_speed) for flight in flights]
        found = []
        for one, speed in zip(experiments, speeds or [(math.nan,) * 2] * 2, strict=True):
            loss, outcomes = self.judge(one, held_out=True)
            nearest = float(np.min(outcomes.approach[:, 0]))
            found.append(Performance(loss, int(outcomes.failed.sum()), nearest, *speed))
        return found


def batch_loss(
    experiment: Experiment, loss: Loss | UserFunction, starts: Starts, key: PRNGKeyArray
) -> tuple[Array, Outcome]:
    """The mean loss of runs from `starts`, and the outcome of each."""
    experiment, loss = _at_present(experiment, loss, starts.states[0], key)
    losses, outcomes = _losses(experiment, loss, starts, jax.random.split(key, len(starts.states)))
    return jnp.mean(losses), outcomes


def _at_present(
    experiment: Experiment, loss: Loss | UserFunction, x0: Array, key: PRNGKeyArray
) -> tuple[Experiment, Loss | UserFunction]:
    experiment = at_present(experiment, x0.shape, x0.dtype)
    if isinstance(loss, UserFunction):
        return experiment, recorded(loss, record.eval_shape(experiment, x0, key))
    if isinstance(loss.reference, UserFunction):
        reference = recorded(cast(loss.reference, x0.dtype), x0[0])
        loss = eqx.tree_at(lambda one: one.reference, loss, reference)
    return experiment, loss


def _on_all_cores(
    experiment: Experiment, loss: Loss | UserFunction, starts: Starts, key: PRNGKeyArray
) -> tuple[np.ndarray, Outcome]:
    """In two chunks or more, whatever the number of cores, so that it does not change a result."""
    count = len(starts.states)
    size, device = (min(CPU_CHUNK, -(-count // 2)), inline_cpu()) if is_one_cpu() else (count, None)
    shared = jax.device_put(_at_present(experiment, loss, starts.states[0], key), device)
    keys = jax.random.split(key, count)
    rows = (np.arange(first, first + size) % count for first in range(0, count, size))
    chunks = [jax.device_put((starts.take(own), keys[own]), device) for own in rows]
    program = for_threads(_losses.lower(*shared, *chunks[0]).compile())

    def run(chunk: tuple) -> tuple[np.ndarray, Outcome]:
        return jax.device_get(program(*shared, *chunk))

    return joined_rows((functools.partial(run, chunk) for chunk in chunks), count)


@jax.jit
def _losses(
    experiment: Experiment, loss: Loss | UserFunction, starts: Starts, keys: PRNGKeyArray
) -> tuple[Array, Outcome]:
    states = starts.within(experiment.filt.safe_set)
    states = jax.vmap(
        lambda x, own: starts.cleared(
            experiment.safe_starts(own), x, jax.random.fold_in(own, _REDRAW)
        )
    )(states, keys)
    return jax.vmap(run_loss, (None, None, 0, 0))(experiment, loss, states, keys)
