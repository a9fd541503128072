"""Runs as a function of their normals, a chunk at a time on every device or core."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray

from .._arrays import cast
from .._evaluate.devices import device_mesh, joined_rows, place
from .._evaluate.job import Job
from .._kernel.optimisation import UNOPTIMISED
from .._safe_set.proposals import Pieces
from .._safe_set.sampling import EMPTY_MESSAGE, draw_state
from .._simulate.experiment import Experiment
from .._simulate.loop import advance, start
from .draws import DrawTable, find_draws
from .outcome import Outcome

Starts = Pieces | Array | np.ndarray


class Results(NamedTuple):
    """A row for each run. The last three are as in `Outcome`."""

    x0: np.ndarray
    margin: np.ndarray
    approach: np.ndarray
    failed: np.ndarray


class Rollouts:
    """`rollouts(normals, seeds)` simulates one run of the job's experiment for each row."""

    def __init__(self, job: Job) -> None:
        self.job, self.mesh = job, device_mesh()
        self.table = find_draws(functools.partial(_pilot, job.experiment, job.starts))
        self.shared = place(self.mesh, PartitionSpec(), (job.experiment, job.starts))
        self.stride = job.chunk * self.mesh.size
        lanes = self._lanes(np.zeros((1, self.table.normals)), np.zeros((1, 2), np.uint32))
        self.program = _sharded(self.mesh, self.table).lower(self.shared, lanes).compile()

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

    def run_key(self, normals: np.ndarray, seed: np.ndarray) -> PRNGKeyArray:
        """The key with which `simulate` repeats one run."""
        key = self.table.key(self.table.words(normals[None], seed[None])[0])
        return jax.random.split(key)[1]


def _run(experiment: Experiment, starts: Starts, key: PRNGKeyArray) -> Results:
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
        return (progress, carry[1].after(experiment, sample)), None

    first = progress, Outcome.at_start(experiment, setting, x0)
    outcome = lax.scan(step, first, jnp.arange(experiment.samples, dtype=jnp.int32))[0][1]
    return Results(x0, outcome.margin, outcome.approach, outcome.failed)  # type: ignore[arg-type]


_runs = jax.vmap(_run, (None, None, 0))
# It runs once, so it is not worth optimising.
_pilot = jax.jit(_runs, compiler_options=UNOPTIMISED)


@functools.lru_cache(maxsize=16)
def _sharded(mesh: Mesh, table: DrawTable) -> jax.stages.Wrapped:
    whole, split = PartitionSpec(), PartitionSpec("runs")
    on_devices = jax.shard_map(
        lambda shared, words: _runs(shared[0], shared[1], table.key(words)),
        mesh=mesh,
        in_specs=(whole, split),
        out_specs=split,
        check_vma=False,
    )
    return jax.jit(on_devices, out_shardings=NamedSharding(mesh, whole))
