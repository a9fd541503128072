"""A job's runs, computed a chunk at a time on every device or core."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray

from .._arrays import Tree, cast, whole_number
from .._codegen import Unsupported
from .._kernel.lanes import map_in_lanes
from .._kernel.optimisation import Options, options_for
from .._kernel.settings import default_platform
from .._kernel.threads import map_in_threads
from .._safe_set.proposals import Pieces
from .._safe_set.sampling import EMPTY_MESSAGE, draw_state
from .._simulate.experiment import Experiment
from .._simulate.figures import Figures, before_start, gather
from .._simulate.loop import Sample, advance, start
from .._simulate.run import as_run, measured, with_world
from .._simulate.trajectory import AnyRun
from .compiling import start_compiling
from .devices import device_mesh, in_order, place
from .job import Job, keys_of, robots_in
from .whole_runs import scan_samples, suits_lanes, suits_threads

Outputs = tuple[Figures, AnyRun]

_WATCHED = 4  # the lanes of a chunk whose every sample is kept
# Those of all lanes cost little more in a small chunk, or beside several steps for each sample.
_SMALL_CHUNK, _SEVERAL_STEPS, _MOST_SAMPLES = 32, 5, 2**18
_MOST_KEPT = 2**27  # bytes
_NOT_IN_A_RUN: dict[str, Any] = dict.fromkeys(("span", "speed_room", "unsolved"))


class Launcher:
    """A job's compiled program.

    With `beside`, it compiles while the caller does other work. With `keep`, a small job's runs
    are kept, so that to draw them computes nothing again.
    """

    def __init__(self, job: Job, beside: bool = False, keep: bool = False) -> None:
        self.job, self.mesh, self.is_drawn = job, device_mesh(), isinstance(job.starts, Pieces)
        is_cheap = job.chunk <= _SMALL_CHUNK or job.experiment.substeps >= _SEVERAL_STEPS
        self.watches_all = is_cheap and job.chunk * job.experiment.samples <= _MOST_SAMPLES
        self.keeps = keep and self.watches_all
        self.kept: dict[bytes, Outputs] = {}
        whole = job.experiment, jax.random.key_data(job.key), job.starts if self.is_drawn else None
        self.whole = place(self.mesh, PartitionSpec(), whole)
        example = self._arguments(np.arange(job.chunk * self.mesh.size), [0])
        key_kind = str(jax.random.key_impl(job.key))
        run = functools.partial(one_run, key_kind)
        route = "lanes" if suits_lanes(job.experiment) else "steps"
        if suits_threads(job.experiment, run, whole[1:], self._first_rows):
            route = "threads"
        static = key_kind, route
        self.program = start_compiling(
            _sharded(self.mesh), self.mesh, example, *static, options=_options(job), beside=beside
        )

    def compute(self, first: int = 0) -> Iterator[tuple[np.ndarray, Figures]]:
        """The indices and figures of the runs from `first` on, in order."""
        job, stride = self.job, self.job.chunk * self.mesh.size

        def task(offset: int) -> Callable[[], tuple[np.ndarray, Figures]]:
            indices = np.arange(offset, offset + stride)
            launch, wanted = self.launch(indices, [0]), (indices >= first) & (indices < job.runs)
            return lambda: (
                indices[wanted],
                jax.tree.map(lambda column: np.asarray(column)[wanted], launch()[0]),
            )

        return in_order(map(task, range(first - first % job.chunk, job.runs, stride)))

    def _arguments(self, indices: np.ndarray, watched: list[int]) -> tuple[tuple, tuple]:
        lanes = np.arange(self.job.chunk) if self.watches_all else np.resize(watched, _WATCHED)
        shared = *self.whole, place(self.mesh, PartitionSpec(), lanes.astype(np.int32))
        return shared, place(self.mesh, PartitionSpec("runs"), self._rows(indices))

    def _rows(self, indices: np.ndarray) -> tuple:
        starts = self.job.starts
        given = None if self.is_drawn else starts[np.minimum(indices, len(starts) - 1)]
        return indices.astype(np.int32), given

    def _first_rows(self, count: int) -> tuple:
        return self._rows(np.arange(min(count, self.job.chunk)))

    def launch(self, indices: np.ndarray, watched: list[int]) -> Callable[[], Outputs]:
        """A function that any thread may call to compute these runs."""
        program, arguments = self.program(), self._arguments(indices, watched)

        def launch() -> Outputs:
            if (kept := self.kept.get(indices.tobytes())) is not None:
                return kept
            figures, runs = program(*arguments)
            if self.is_drawn and not np.isfinite(np.asarray(figures.x0)).all():
                raise ValueError(EMPTY_MESSAGE)
            if self.keeps and _bytes_in(runs) / len(indices) * self.job.runs <= _MOST_KEPT:
                self.kept[indices.tobytes()] = figures, runs
            return figures, runs

        return launch


def _options(job: Job) -> Options | None:
    """They change the last bits, so they are only for a few runs that are dear to compile."""
    robots = robots_in(job.experiment, job.starts)
    if job.chunk * robots > _SMALL_CHUNK or not job.experiment.filt.safe_set.constraints:
        return None
    return options_for(max(job.runs, job.chunk) * robots * job.experiment.steps)


def _bytes_in(runs: AnyRun) -> int:
    return sum(rows.nbytes for rows in jax.tree.leaves(runs))


def replay(job: Job, index: int) -> AnyRun:
    if whole_number("index", index, least=0) >= job.runs:
        raise ValueError(f"index must be below the number of runs, {job.runs}, got {index}.")
    return runs_around(index, Launcher(job))[0][0]


def runs_around(index: int, *launchers: Launcher) -> list[list[AnyRun]]:
    """For each of jobs alike, run `index` and a few others of its chunk, which cost nothing more.

    It is in the same lane of the same compiled program, and so agrees to the last bit.
    """
    job = launchers[0].job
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
                keys_of(job.key, first + lane)[1],
            )
            for row, lane in zip(rows, lanes, strict=True)
        ]

    return list(map(picked, launchers, in_order(one.launch(indices, lanes) for one in launchers)))


@functools.cache
def _sharded(mesh: Mesh) -> jax.stages.Wrapped:
    whole, split = PartitionSpec(), PartitionSpec("runs")

    def launch(shared: tuple, lanes: tuple, key_kind: str, route: str) -> tuple:
        def on_device(shared: tuple, lanes: tuple) -> tuple:
            experiment, key_data, pieces, watched = shared
            given = experiment, key_kind, key_data, pieces, lanes, watched
            if route == "threads":
                return run_whole(
                    functools.partial(map_in_threads, platform=default_platform()), *given
                )
            if route == "lanes":
                with contextlib.suppress(Unsupported):
                    return run_whole(map_in_lanes, *given)
            key = jax.random.wrap_key_data(key_data, impl=key_kind)
            return run_chunk(experiment, key, pieces, lanes[0], lanes[1], watched)

        return jax.shard_map(
            on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )(shared, lanes)

    outputs = tuple(NamedSharding(mesh, spec) for spec in (whole, split))
    return jax.jit(launch, static_argnums=(2, 3), out_shardings=outputs)


def run_chunk(
    experiment: Experiment,
    key: PRNGKeyArray,
    pieces: Pieces | None,
    indices: Array,
    x0: Array | None,
    watched: Array,
) -> Outputs:
    """Every lane's figures, and the watched lanes' whole runs."""
    starts, keys = jax.vmap(functools.partial(_start_of, experiment, key, pieces))(indices, x0)
    experiment = cast(experiment, starts.dtype)
    settings, progress = jax.vmap(functools.partial(start, experiment))(starts, keys)

    def step(carry: tuple, index: Array) -> tuple:
        progress, samples = jax.vmap(advance, (None, 0, 0, None))(
            experiment, settings, carry[0], index
        )
        figures = jax.vmap(functools.partial(gather, experiment))(carry[1], samples)
        # XLA drops the rows that no metric reads.
        return (progress, figures), (_picked(samples, watched), samples)

    first = progress, jax.vmap(functools.partial(before_start, experiment))(settings, starts)
    shown: Sample
    samples: Sample
    (_, figures), (shown, samples) = lax.scan(
        step, first, jnp.arange(experiment.samples, dtype=jnp.int32)
    )
    figures = jax.vmap(functools.partial(measured, experiment), (0, 1, 0))(keys, samples, figures)
    return figures._replace(x0=starts), jax.vmap(as_run, (1, 0))(shown, _picked(figures, watched))


def _picked(lanes: Tree, watched: Array) -> Tree:
    return jax.tree.map(lambda column: column[watched], lanes)


def run_whole(
    mapper: Callable[..., tuple],
    experiment: Experiment,
    key_kind: str,
    key_data: Array,
    pieces: Pieces | None,
    rows: tuple[Array, Array | None],
    watched: Array,
) -> Outputs:
    """`run_chunk` as one call of generated code, in which each run goes from start to end."""
    shared = experiment, key_data, pieces, jnp.int32(experiment.samples)
    run = functools.partial(one_run, key_kind)
    if experiment.metrics is None:
        figures, samples = mapper(run, shared, rows, watched)
    else:
        figures, samples = mapper(run, shared, rows, np.arange(len(rows[0]), dtype=np.int32))
        key, own = (
            jax.random.wrap_key_data(key_data, impl=key_kind),
            cast(experiment, samples.x.dtype),
        )
        keys = jax.vmap(lambda index: keys_of(key, index)[1])(rows[0])
        figures = jax.vmap(functools.partial(measured, own))(keys, samples, figures)
        samples = _picked(samples, watched)
    return figures, jax.vmap(as_run)(samples, _picked(figures, watched))


def one_run(key_kind: str, shared: tuple, row: tuple) -> tuple[Figures, Sample]:
    experiment, key_data, pieces, stop = shared
    key = jax.random.wrap_key_data(key_data, impl=key_kind)
    x0, key = _start_of(experiment, key, pieces, *row)
    experiment = cast(experiment, x0.dtype)
    setting, progress = start(experiment, x0, key)

    def step(carry: tuple, index: Array) -> tuple:
        progress, sample = advance(experiment, setting, carry[0], index)
        kept = sample._replace(**_NOT_IN_A_RUN)
        return (progress, gather(experiment, carry[1], sample)), kept

    first = progress, before_start(experiment, setting, x0)
    (_, figures), samples = scan_samples(step, first, experiment.samples, stop)
    return figures._replace(x0=x0), samples


def _start_of(
    experiment: Experiment, key: PRNGKeyArray, pieces: Pieces | None, index: Array, x0: Array | None
) -> tuple[Array, PRNGKeyArray]:
    """A run's first state, which is drawn unless it is given, and its key."""
    start_key, run_key = keys_of(key, index)
    if x0 is None:
        assert pieces is not None
        x0 = draw_state(experiment.safe_starts(run_key)._states(), pieces, start_key)
    return x0, run_key


def starts_of(job: Job, indices: np.ndarray) -> np.ndarray:
    """For runs that were saved without them."""
    if not isinstance(job.starts, Pieces):
        return job.starts[np.minimum(indices, len(job.starts) - 1)]
    return np.asarray(_drawn_starts(job.experiment, job.key, job.starts, indices.astype(np.int32)))


@jax.jit
def _drawn_starts(
    experiment: Experiment, key: PRNGKeyArray, pieces: Pieces, indices: Array
) -> Array:
    return lax.map(
        lambda index: _start_of(experiment, key, pieces, index, None)[0], indices, batch_size=64
    )
