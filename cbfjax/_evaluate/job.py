"""Numbered runs, computed a chunk at a time on every device or core."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray

from .._arrays import as_float, cast, whole_number
from .._safe_set.proposals import Pieces, pieces_of
from .._safe_set.sampling import EMPTY_MESSAGE, draw_state
from .._simulate.experiment import Experiment
from .._simulate.figures import Figures, before_start, gather
from .._simulate.loop import Sample, advance, start
from .._simulate.run import AnyRun, as_run, with_world
from .compiling import start_compiling
from .devices import device_mesh, in_order, place

Outputs = tuple[Figures, AnyRun]

MOST_RUNS = 2**31 - 2**24  # an index is an int32, and the last chunk is padded
_WATCHED = 4  # the lanes of a chunk whose every sample is kept
# A small chunk gives the samples of all its lanes, and a job of few samples keeps them to draw.
_SMALL, _MOST_KEPT = 32, 2**18


class Job(NamedTuple):
    """Run i depends only on the experiment, `key` and i."""

    experiment: Experiment
    key: PRNGKeyArray
    runs: int
    chunk: int  # the runs that one device computes together
    starts: Pieces | np.ndarray  # what to draw initial states from, or the states themselves


def make_job(
    experiment: Experiment, key: PRNGKeyArray | None, runs: int | None, x0: Any, chunk: int | None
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
        chunk = 128 if jax.default_backend() == "cpu" else 8192
        if experiment.radius is not None:  # as many robots, not as many fleets
            chunk = max(1, chunk // starts.shape[1])  # type: ignore[union-attr]
    key = jax.random.key(0) if key is None else key
    if not isinstance(key, Array):
        raise ValueError(f"key must be a JAX key, such as jax.random.key(0), got {key!r}.")
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    return Job(experiment, key, int(runs), whole_number("chunk", chunk), starts)


def _given_starts(experiment: Experiment, x0: Any, runs: int | None) -> np.ndarray:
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


class Launcher:
    """A job's compiled program. With `beside`, it compiles while the caller does other work."""

    def __init__(self, job: Job, beside: bool = False) -> None:
        self.job, self.mesh, self.is_drawn = job, device_mesh(), isinstance(job.starts, Pieces)
        self.watches_all = job.chunk <= _SMALL and job.chunk * job.experiment.samples <= _MOST_KEPT
        self.kept: dict[bytes, Outputs] = {}
        whole = job.experiment, jax.random.key_data(job.key), job.starts if self.is_drawn else None
        self.whole = place(self.mesh, PartitionSpec(), whole)
        example = self._arguments(np.arange(job.chunk * self.mesh.size), [0])
        key_kind = str(jax.random.key_impl(job.key))
        self.program = start_compiling(
            _sharded(self.mesh), self.mesh, example, key_kind, beside=beside
        )

    def compute(self, first: int = 0) -> Iterator[tuple[np.ndarray, Figures]]:
        """The indices and figures of the runs from `first` on, in order."""
        job, stride = self.job, self.job.chunk * self.mesh.size

        def task(offset: int) -> Callable[[], tuple[np.ndarray, Figures]]:
            indices = np.arange(offset, offset + stride)
            launch, wanted = self._launch(indices, [0]), (indices >= first) & (indices < job.runs)
            return lambda: (
                indices[wanted],
                jax.tree.map(lambda column: np.asarray(column)[wanted], launch()[0]),
            )

        return in_order(map(task, range(first - first % job.chunk, job.runs, stride)))

    def _arguments(self, indices: np.ndarray, watched: list[int]) -> tuple[tuple, tuple]:
        starts = self.job.starts
        given = None if self.is_drawn else starts[np.minimum(indices, len(starts) - 1)]
        lanes = np.arange(self.job.chunk) if self.watches_all else np.resize(watched, _WATCHED)
        shared = *self.whole, place(self.mesh, PartitionSpec(), lanes.astype(np.int32))
        return shared, place(self.mesh, PartitionSpec("runs"), (indices.astype(np.int32), given))

    def _launch(self, indices: np.ndarray, watched: list[int]) -> Callable[[], Outputs]:
        """A function that any thread may call to compute these runs."""
        program, arguments = self.program(), self._arguments(indices, watched)

        def launch() -> Outputs:
            if (kept := self.kept.get(indices.tobytes())) is not None:
                return kept
            figures, runs, found = program(*arguments)
            if self.is_drawn and not np.all(np.asarray(found)):
                raise ValueError(EMPTY_MESSAGE)
            if self.watches_all and self.job.runs * self.job.experiment.samples <= _MOST_KEPT:
                self.kept[indices.tobytes()] = figures, runs
            return figures, runs

        return launch


def replay(index: int, *launchers: Launcher) -> list[list[AnyRun]]:
    """For each of jobs alike, run `index` and a few others of its chunk, which cost nothing more.

    It is in the same lane of the same compiled program, and so agrees to the last bit.
    """
    job = launchers[0].job
    if not 0 <= whole_number("index", index, least=0) < job.runs:
        raise ValueError(f"index must be below the number of runs, {job.runs}, got {index}.")
    first = index - index % job.chunk
    others = range(min(job.chunk, job.runs - first, _WATCHED))
    lanes = list(dict.fromkeys([index - first, *others]))[:_WATCHED]
    indices = np.tile(np.arange(first, first + job.chunk), jax.device_count())

    def picked(launcher: Launcher, outputs: Outputs) -> list[AnyRun]:
        runs = jax.tree.map(lambda rows: np.asarray(rows.addressable_data(0)), outputs[1])
        rows = lanes if launcher.watches_all else range(len(lanes))
        return [
            with_world(
                jax.device_put(jax.tree.map(operator.itemgetter(row), runs)),
                launcher.job.experiment,
                _keys_of(job.key, first + lane)[1],
            )
            for row, lane in zip(rows, lanes, strict=True)
        ]

    return list(map(picked, launchers, in_order(one._launch(indices, lanes) for one in launchers)))


def _keys_of(key: PRNGKeyArray, index: int | Array) -> PRNGKeyArray:
    """The keys of a run's start, and of the run."""
    return jax.random.split(jax.random.fold_in(key, index))


@functools.cache
def _sharded(mesh: Mesh) -> jax.stages.Wrapped:
    whole, split = PartitionSpec(), PartitionSpec("runs")

    def launch(shared: tuple, lanes: tuple, key_kind: str) -> tuple:
        def on_device(shared: tuple, lanes: tuple) -> tuple:
            experiment, key_data, pieces, watched = shared
            key = jax.random.wrap_key_data(key_data, impl=key_kind)
            return run_chunk(experiment, key, pieces, lanes[0], lanes[1], watched)

        return jax.shard_map(
            on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )(shared, lanes)

    outputs = tuple(NamedSharding(mesh, spec) for spec in (whole, split, whole))
    return jax.jit(launch, static_argnums=2, out_shardings=outputs)


def run_chunk(
    experiment: Experiment,
    key: PRNGKeyArray,
    pieces: Pieces | None,
    indices: Array,
    x0: Array | None,
    watched: Array,
) -> tuple[Figures, AnyRun, Array]:
    """Every lane's figures, the watched lanes' whole runs, and whether each start is finite."""
    keys = jax.vmap(functools.partial(_keys_of, key))(indices)
    if x0 is None:
        assert pieces is not None
        x0 = jax.vmap(
            lambda own: draw_state(experiment.safe_starts(own[1])._states(), pieces, own[0])
        )(keys)
    experiment = cast(experiment, x0.dtype)
    settings, progress = jax.vmap(functools.partial(start, experiment))(x0, keys[:, 1])

    def step(carry: tuple, index: Array) -> tuple:
        progress, samples = jax.vmap(advance, (None, 0, 0, None))(
            experiment, settings, carry[0], index
        )
        figures = jax.vmap(functools.partial(gather, experiment))(carry[1], samples)
        return (progress, figures), jax.tree.map(lambda lanes: lanes[watched], samples)

    first = progress, jax.vmap(functools.partial(before_start, experiment))(settings, x0)
    samples: Sample
    (_, figures), samples = lax.scan(step, first, jnp.arange(experiment.samples, dtype=jnp.int32))
    run = jax.vmap(as_run, (1, 0))(samples, jax.tree.map(lambda lanes: lanes[watched], figures))
    return figures, run, jnp.all(jnp.isfinite(x0), axis=1)
