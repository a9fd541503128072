"""Numbered runs of one experiment, and where they start."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import Numeric, as_float, whole_number
from .._kernel.settings import wants_threads
from .._safe_set.proposals import Pieces, pieces_of
from .._simulate.experiment import Experiment
from .._simulate.present import at_present
from .devices import CPU_CHUNK

MOST_RUNS = 2**31 - 2**24  # an index is an int32, and the last chunk is padded
_GPU_CHUNK = 8192
_MOST_SAMPLED = 2**25  # numbers in the runs of a chunk, where metrics read them whole


class Job(NamedTuple):
    """Run i depends only on the experiment, `key` and i."""

    experiment: Experiment
    key: PRNGKeyArray
    runs: int
    chunk: int  # the runs that one device computes together
    starts: Pieces | np.ndarray  # what to draw initial states from, or the states themselves


def without_filter(job: Job) -> Job:
    """The same runs again, from the same states and with the same randomness."""
    return job._replace(experiment=dataclasses.replace(job.experiment, filtered=False))


def keys_of(key: PRNGKeyArray, index: int | Array) -> PRNGKeyArray:
    """The keys of a run's start, and of the run."""
    return jax.random.split(jax.random.fold_in(key, index))


def robots_in(experiment: Experiment, starts: Pieces | np.ndarray) -> int:
    """Those of one run."""
    return 1 if experiment.radius is None else starts.shape[1]  # type: ignore[union-attr]


def make_job(
    experiment: Experiment,
    key: PRNGKeyArray | None,
    runs: int | None,
    x0: Numeric | None,
    chunk: int | None,
) -> Job:
    starts: Pieces | np.ndarray
    if x0 is None and experiment.radius is None:
        starts, runs = pieces_of(experiment.filt.safe_set.region), 4096 if runs is None else runs
    else:
        starts = _given_starts(experiment, x0, runs)
        runs = len(starts) if runs is None else runs
    if whole_number("runs", runs) > MOST_RUNS:
        raise ValueError(f"runs may be {MOST_RUNS:,} at most, got {runs:,}. Use several seeds.")
    if chunk is None:
        chunk = _default_chunk(experiment, int(runs))
        chunk = max(1, chunk // robots_in(experiment, starts))  # as many robots, not as many fleets
        chunk = min(chunk, _most_measured(experiment, robots_in(experiment, starts)))
    key = jax.random.key(0) if key is None else key
    if not isinstance(key, Array):
        raise ValueError(f"key must be a JAX key, such as jax.random.key(0), got {key!r}.")
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    if isinstance(starts, Pieces):
        experiment = at_present(experiment, (experiment.layout.size,), starts.lower.dtype)
    else:
        experiment = at_present(experiment, starts.shape[1:], starts.dtype)
    return Job(experiment, key, int(runs), whole_number("chunk", chunk), starts)


def _default_chunk(experiment: Experiment, runs: int) -> int:
    if jax.default_backend() == "cpu":
        return CPU_CHUNK
    # With one thread for each run, it takes more runs to fill a card.
    most = 4 * _GPU_CHUNK if wants_threads() and experiment.plant is None else _GPU_CHUNK
    return min(max(_GPU_CHUNK, -(-runs // jax.device_count())), most)


def _most_measured(experiment: Experiment, robots: int) -> int:
    if experiment.metrics is None:
        return MOST_RUNS
    numbers = experiment.layout.size + 2 * experiment.filt.system.m + 12
    most = _MOST_SAMPLED * (1 if jax.default_backend() == "cpu" else 16)
    return max(1, most // (experiment.samples * robots * numbers))


def _given_starts(experiment: Experiment, x0: Numeric | None, runs: int | None) -> np.ndarray:
    """One start for all runs, or one for each, along the first axis."""
    if x0 is None:
        raise ValueError(
            "A fleet's starts are not drawn, since it may have any number of robots. Give x0, of "
            "shape (robots, 2n) or (runs, robots, 2n)."
        )
    starts, size = np.asarray(as_float("x0", x0)), experiment.layout.size
    is_listed = starts.ndim == (2 if experiment.radius is None else 3)
    if is_listed and runs not in (None, len(starts)):
        raise ValueError(f"x0 holds {len(starts)} states, but runs is {runs}. Leave runs out.")
    if experiment.radius is not None:
        experiment.checked_start(starts[0] if is_listed and len(starts) else x0)
    elif starts.ndim not in (1, 2) or starts.shape[-1] != size:
        raise ValueError(f"x0 must have shape ({size},) or (runs, {size}), got {starts.shape}.")
    return starts if is_listed else starts[None]
