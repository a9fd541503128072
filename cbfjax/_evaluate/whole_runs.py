"""Whether each run is generated code from start to end. If not, XLA steps all runs together."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arrays import Tree
from .._codegen import Unsupported
from .._kernel.lanes import has_lanes
from .._kernel.operations import TooWide, equations
from .._kernel.settings import default_platform, wants_threads, warn_of
from .._kernel.threads import Function
from .._kernel.trial import objection_to
from .._simulate.experiment import Experiment

# Rounding grows along a closed loop, so only the start of a run can be compared.
_TESTED_SAMPLES = 32
_MOST_SAMPLES = 2**20  # The generator holds a reference for each number of a watched run.
_MOST_AXES = 4  # in lanes. For a whole arm, the C compiler takes longer than it saves.
_LARGEST_PLANT = 2000  # operations; a physics engine has far more, and is written for whole batches


def suits_threads(experiment: Experiment, run: Function, rest: tuple, rows: Callable) -> bool:
    """For `run((experiment, *rest, stop), row)`, which is first tested on `rows(count)`."""
    if not (wants_threads() and _has_fixed_steps(experiment)) or _has_large_plant(experiment):
        return False
    shared = experiment, *rest, np.int32(_TESTED_SAMPLES)
    example = jax.tree.map(lambda column: column[0], rows(1))
    try:
        reason = objection_to(run, shared, example, rows, default_platform())
    except TooWide:
        return False
    except Unsupported as error:
        reason = str(error)
    if reason is not None:
        warn_of(reason, "Runs go a step at a time, and not as one kernel")
    return reason is None


def suits_lanes(experiment: Experiment) -> bool:
    """Whether to try the same code on a CPU.

    With constraints, a fleet or a plant, the time is in parts that are C already, or better in XLA.
    """
    if jax.default_backend() != "cpu" or wants_threads() or not has_lanes():
        return False
    filt = experiment.filt
    is_small = filt.system.n <= _MOST_AXES and filt.safe_set._backup.is_straight
    is_plain = not experiment.watches_contacts and experiment.plant is None
    return is_small and is_plain and _has_fixed_steps(experiment)


def _has_fixed_steps(experiment: Experiment) -> bool:
    return experiment.substeps > 0 and experiment.samples <= _MOST_SAMPLES


def scan_samples(
    step: Callable, first: object, samples: int, stop: Array | None
) -> tuple[Any, Any]:
    """`lax.scan` over the samples' numbers. From `stop` on it idles, and its outputs are zeros.

    So the very kernel that is to run can be tested on the start of its runs.
    """
    if stop is None:
        return lax.scan(step, first, jnp.arange(samples, dtype=jnp.int32))
    zero, once = jnp.zeros((), jnp.int32), jax.jit(step)
    shapes = once.eval_shape(first, zero)[1]

    def idle(carry: Tree, _: Array) -> tuple[Tree, object]:
        return carry, jax.tree.map(jnp.zeros_like, shapes)

    def counted(carry: tuple, _: None) -> tuple:
        after, outputs = lax.cond(carry[1] < stop, once, idle, *carry)
        return (after, carry[1] + 1), outputs

    outputs: object
    (last, _), outputs = lax.scan(counted, (first, zero), length=samples)
    return last, outputs


def _has_large_plant(experiment: Experiment) -> bool:
    if (plant := experiment.plant) is None:
        return False

    def step(key: Array) -> object:
        state = plant.init(key, jnp.zeros(experiment.layout.size))
        u = jnp.zeros(experiment.filt.system.m)
        return plant.step(state, u, experiment.period / experiment.substeps)

    jaxpr = jax.make_jaxpr(step)(jax.random.key(0)).jaxpr
    return sum(1 for _ in equations(jaxpr)) > _LARGEST_PLANT
