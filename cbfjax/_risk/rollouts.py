"""Runs as a function of their normals, a chunk at a time on every device or core."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray

from .._arrays import cast
from .._evaluate.devices import device_mesh, joined_rows, place
from .._evaluate.job import Job
from .._evaluate.whole_runs import scan_samples, suits_threads
from .._kernel.optimisation import UNOPTIMISED
from .._kernel.settings import default_platform
from .._kernel.threads import map_in_threads
from .._safe_set.proposals import Pieces
from .._safe_set.sampling import EMPTY_MESSAGE, draw_state
from .._simulate.experiment import Experiment
from .._simulate.loop import advance, start
from .._simulate.run import measured
from .draws import DrawTable, find_draws
from .outcome import Outcome
from .ways import Ways

Starts = Pieces | Array | np.ndarray


class Results(NamedTuple):
    """A row for each run. `approaches` has for each limit a column for each of its `Ways`."""

    x0: np.ndarray
    margin: np.ndarray
    approaches: tuple[np.ndarray, ...]
    failed: np.ndarray


class Rollouts:
    """`rollouts(normals, seeds)` simulates one run of the job's experiment for each row."""

    def __init__(self, job: Job) -> None:
        self.job, self.mesh = job, device_mesh()
        self.table = find_draws(functools.partial(_pilot, job.experiment, job.starts))
        self.shared = place(self.mesh, PartitionSpec(), (job.experiment, job.starts))
        self.stride = job.chunk * self.mesh.size
        lanes = self._lanes(np.zeros((1, self.table.normals)), np.zeros((1, 2), np.uint32))
        run = functools.partial(_in_thread, self.table)
        in_threads = job.experiment.required is None and suits_threads(  # A thread keeps no run.
            job.experiment, run, (job.starts,), self._any_words
        )
        sharded = _sharded(self.mesh, self.table, in_threads)
        self.program = sharded.lower(self.shared, lanes).compile()

    def __call__(self, normals: np.ndarray, seeds: np.ndarray) -> Results:
        def task(first: int) -> Callable[[], Results]:
            rows = slice(first, first + self.stride)
            return lambda: jax.tree.map(
                np.asarray, self.program(self.shared, self._lanes(normals[rows], seeds[rows]))
            )

        results = joined_rows(map(task, range(0, len(seeds), self.stride)), len(seeds))
        if isinstance(self.job.starts, Pieces) and np.isnan(results.x0).any():
            raise ValueError(EMPTY_MESSAGE)
        return results

    def _lanes(self, normals: np.ndarray, seeds: np.ndarray) -> Array | np.ndarray:
        words = self.table.words(normals, seeds)
        padded = np.resize(words, (self.stride, words.shape[1]))
        return place(self.mesh, PartitionSpec("runs"), padded)

    def _any_words(self, count: int) -> np.ndarray:
        rng, count = np.random.default_rng(0), min(count, self.job.chunk)
        seeds = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
        return self.table.words(rng.normal(size=(count, self.table.normals)), seeds)

    def run_key(self, normals: np.ndarray, seed: np.ndarray) -> PRNGKeyArray:
        """The key with which `simulate` repeats one run."""
        key = self.table.key(self.table.words(normals[None], seed[None])[0])
        return jax.random.split(key)[1]


def _run(
    experiment: Experiment, starts: Starts, key: PRNGKeyArray, stop: Array | None = None
) -> Results:
    start_key, run_key = jax.random.split(key)
    if isinstance(starts, Pieces):
        x0 = draw_state(experiment.safe_starts(run_key)._states(), starts, start_key)
    elif len(starts) == 1:
        x0 = jnp.asarray(starts[0])
    else:  # `randint` reads the last bits, which a small move scrambles
        x0 = jnp.asarray(starts)[(jax.random.uniform(start_key) * len(starts)).astype(jnp.int32)]
    experiment = cast(experiment, x0.dtype)
    setting, progress = start(experiment, x0, run_key)

    def step(carry: tuple, index: Array) -> tuple:
        progress, sample = advance(experiment, setting, carry[0], index)
        ways = carry[2].after(experiment, setting, sample)
        return (progress, carry[1].after(experiment, sample), ways), experiment.required and sample

    first = progress, *(kind.at_start(experiment, setting, x0) for kind in (Outcome, Ways))
    (_, outcome, ways), samples = scan_samples(step, first, experiment.samples, stop)
    margins, speeds = ways.columns(outcome.approach)
    if experiment.required is not None:
        outcome = outcome._replace(figures=measured(experiment, run_key, samples, outcome.figures))
        margins = jnp.append(margins, outcome.slacks(experiment))
    return Results(x0, outcome.margin, (margins, speeds), outcome.failed)  # type: ignore[arg-type]


_runs = jax.vmap(_run, (None, None, 0))
# It runs once, so it is not worth optimising.
_pilot = jax.jit(_runs, compiler_options=UNOPTIMISED)


def _in_thread(table: DrawTable, shared: tuple, words: Array) -> tuple[Results, None]:
    experiment, starts, stop = shared
    return _run(experiment, starts, table.key(words), stop), None


@functools.lru_cache(maxsize=16)
def _sharded(mesh: Mesh, table: DrawTable, in_threads: bool) -> jax.stages.Wrapped:
    def on_device(shared: tuple, words: Array) -> Results:
        if not in_threads:
            return _runs(shared[0], shared[1], table.key(words))
        run, stop = functools.partial(_in_thread, table), jnp.int32(shared[0].samples)
        return map_in_threads(run, (*shared, stop), words, None, default_platform())[0]

    whole, split = PartitionSpec(), PartitionSpec("runs")
    on_devices = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return jax.jit(on_devices, out_shardings=NamedSharding(mesh, whole))
