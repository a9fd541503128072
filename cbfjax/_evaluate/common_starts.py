"""Jobs whose run i has the same key and the same start, which is safe for every one of them."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import Numeric
from .._safe_set.proposals import Pieces
from .._safe_set.sampling import draw_state
from .._simulate.experiment import Experiment
from .job import Job, keys_of, make_job


class CommonStarts:
    """An array with a row for each run, of which only the rows that are asked for are drawn."""

    def __init__(self, jobs: list[Job], pieces: Pieces) -> None:
        experiments = [job.experiment for job in jobs]
        self.shape = jobs[0].runs, experiments[0].layout.size
        self.given = experiments, pieces, jobs[0].key
        self.rows = functools.lru_cache(maxsize=256)(self._rows)  # Each job asks in its turn.

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, indices: np.ndarray) -> np.ndarray:
        return self.rows(indices.astype(np.int32).tobytes())

    def _rows(self, indices: bytes) -> np.ndarray:
        starts = np.asarray(_draw(*self.given, np.frombuffer(indices, np.int32)))
        if np.isnan(starts).any():
            raise ValueError(
                "Could not draw a state that is safe for every entry: their safe sets hardly "
                "overlap. Give x0."
            )
        return starts


@jax.jit
def _draw(
    experiments: list[Experiment], pieces: Pieces, key: PRNGKeyArray, indices: Array
) -> Array:
    def one(index: Array) -> Array:
        start_key, run_key = keys_of(key, index)
        first, *others = (each.safe_starts(run_key)._states() for each in experiments)
        return draw_state(first, pieces, start_key, others)

    return jax.vmap(one)(indices)


def common_jobs(
    experiments: list[Experiment],
    key: PRNGKeyArray | None,
    runs: int | None,
    x0: Numeric | None,
    chunk: int | None,
) -> list[Job]:
    if len({(one.layout, one.radius is None) for one in experiments}) > 1:
        raise ValueError("The entries must have the same kind of state, to share their starts.")
    jobs = [make_job(one, key, runs, x0, chunk) for one in experiments]
    chunk, starts = min(job.chunk for job in jobs), jobs[0].starts
    shared: Any = CommonStarts(jobs, starts) if isinstance(starts, Pieces) else starts
    return [job._replace(chunk=chunk, starts=shared) for job in jobs]
