"""`estimate_risk`, and its result."""

import dataclasses
import functools
import itertools
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import Numeric, non_finite_to_none, whole_number
from .._evaluate.evaluation import check_confidence
from .._evaluate.job import Job, make_job
from .._evaluate.moments import upper_bound
from .._html import Block, Table, as_html, between
from .._progress import progress_bar
from .._simulate import AnyRun
from .._simulate.experiment import AnyFilter, Experiment, plan
from .._simulate.policy import PolicyLike
from .._simulate.run import record
from .._waiting import announcing
from .outcome import LIMITS
from .rollouts import Rollouts
from .subset import REPEATS, STEPS, SubsetSimulation

_LEVELS = 12  # that the budget is planned for; each is about ten times rarer than the last
_LEAST_RUNS = 10_000
_MOST_HELD = 2**24  # normals of all chains together, of which a few copies are in memory
_NEGLIGIBLE = 0.01  # a search ends once it is this much rarer than the risk already found
_FAILURES_KEPT, _CURVE_POINTS = 10, 200
_LAST_NORMAL = 5.0  # about the largest that 23 random bits can give


class FailingRun(NamedTuple):
    """`simulate(filt, policy, x0, t1, key=key, ...)` repeats it, or tries another filter on it."""

    x0: Array
    key: PRNGKeyArray
    margin: float


@dataclasses.dataclass(frozen=True)
class Risk:
    """The outcome of `estimate_risk`.

    Attributes:
        probability: of an unsafe run, as `evaluate` counts them. None if no way to fail was found,
            which proves nothing.
        interval: around it, at `confidence`. With no probability it runs from 0 to the bound that
            the plain runs alone give.
        runs: the simulations that it took.
        speeding: the part of the probability in which a speed limit alone is broken.
        min_margin: the least margin or clearance that the search came to.
        margins: with `probabilities`, the chance that a run's least margin is at most each.
        failures: up to ten unsafe runs, from independent repeats where possible.
    """

    probability: float | None
    interval: tuple[float, float]
    confidence: float
    runs: int
    speeding: float
    min_margin: float
    margins: np.ndarray = dataclasses.field(repr=False, compare=False)
    probabilities: np.ndarray = dataclasses.field(repr=False, compare=False)
    failures: tuple[FailingRun, ...] = dataclasses.field(repr=False, compare=False)
    _experiment: Experiment = dataclasses.field(repr=False, compare=False)

    def replay(self, index: int = 0) -> AnyRun:
        """The whole trajectory of `failures[index]`."""
        if whole_number("index", index, least=0) >= len(self.failures):
            raise ValueError(f"There are {len(self.failures)} failing runs, so none is {index}.")
        return record(self._experiment, *self.failures[index][:2])

    def to_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON. One that is not finite is None."""
        data = {one.name: getattr(self, one.name) for one in dataclasses.fields(self) if one.repr}
        data |= {"margins": self.margins.tolist(), "probabilities": self.probabilities.tolist()}
        data["failures"] = [{"x0": run.x0.tolist(), "margin": run.margin} for run in self.failures]
        return non_finite_to_none(data)

    def _blocks(self) -> list[Block]:
        sure = f"with {100 * self.confidence:g}% confidence"
        rows = [("runs", f"{self.runs:,}"), ("least margin", f"{self.min_margin:.4g}")]
        if self.probability is None:
            rows.append(("plain runs alone give", f"at most {self.interval[1]:.2g}, {sure}"))
            return ["no way to fail was found, which is not a proof", Table((), rows)]
        rows.insert(
            0, ("interval", f"{between(self.interval, '.2g')}, {sure}; more runs narrow it")
        )
        if self.speeding:
            rows.insert(1, ("by speed alone", f"{self.speeding:.2g}"))
        return [f"the probability of an unsafe run is {self.probability:.2g}", Table((), rows)]

    def _repr_html_(self) -> str:
        return as_html(self._blocks())


@announcing()
def estimate_risk(
    filt: AnyFilter,
    policy: PolicyLike,
    *,
    key: PRNGKeyArray | None = None,
    runs: int = 400_000,
    t1: float = 10.0,
    x0: Numeric | None = None,
    confidence: float = 0.95,
    chunk: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Risk:
    """Estimate the probability of an unsafe run, where it is too small for `evaluate` to see.

    The search moves every draw that a run makes from its key: the start, the disturbance, the
    noise, the plant's parameters, and those of a random policy or random obstacles, and `draws`.
    A requirement among the `metrics` is one more way to fail.

    Args:
        runs: the most simulations to spend, at least 10,000. A larger risk takes fewer.
        x0: one initial state, or several that are equally likely. By default each run's is drawn
            uniformly from the safe set, as in `evaluate`.
        confidence: the level of the interval.
        chunk: the runs that one device computes together.
        progress: show a progress bar on stderr.
        **options: `uncertainty`, `filtered`, `obstacles` and the other options of `simulate`.

    ```python
    import jax
    import cbfjax as cj

    safe_set = cj.SafeSet(cj.Region.box([-1], [1]), gamma=2.0, epsilon=0.1)
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, dt=0.1)
    wind = cj.Uncertainty(disturbance=lambda t, x, key: 0.45 * jax.random.normal(key))
    options = dict(x0=[0.0, 0.0], t1=1.0, uncertainty=wind, filtered=False)
    risk = cj.estimate_risk(filt, lambda t, x: [0.0], runs=50_000, **options)
    assert 4e-6 < risk.probability < 2e-5  # 4.4 standard deviations, either way
    assert not risk.replay(0).safe
    ```
    """
    check_confidence(confidence)
    whole_number("runs", runs, least=_LEAST_RUNS)
    job = make_job(plan(filt, policy, t1, **options), key, None, x0, chunk)
    return risk_of(job._replace(runs=runs), confidence, progress)


def risk_of(job: Job, confidence: float, progress: bool = False) -> Risk:
    limits = range(1 if job.experiment.filt.safe_set.velocity is None else len(LIMITS))
    chains = job.runs // (len(limits) * _LEVELS * STEPS)
    rollouts = Rollouts(job._replace(chunk=min(job.chunk, chains)))
    chains = min(chains, _MOST_HELD // max(rollouts.table.normals, 1))
    chains -= chains % rollouts.stride if chains > rollouts.stride else 0
    rng = np.random.default_rng(np.asarray(jax.random.key_data(job.key)))

    def simulate(limit: int, normals: np.ndarray, seeds: np.ndarray) -> tuple:
        x0, margins, approaches, failed = rollouts(normals, seeds)
        least = np.where(failed[:, limit], -np.inf, approaches[limit][:, 0])
        return np.column_stack([least, approaches[limit][:, 1:]]), margins, x0

    searches = [
        SubsetSimulation(functools.partial(simulate, limit), rollouts.table.normals, chains, rng)
        for limit in limits
    ]
    spent = 0
    with progress_bar(job.runs, "run", progress) as bar:
        while spent + chains * len(active := _unfinished(searches)) <= job.runs and active:
            for search in active:
                search.step()
                spent += chains
                bar.update(chains)

    if not rollouts.table.is_wide:
        _warn_of_float32(searches)
    estimates = np.array([search.estimates() for search in searches])
    margins, probabilities = searches[0].distribution()
    # Evenly spaced in the logarithm of the probability, which is how it is drawn.
    shown = np.unique(np.searchsorted(probabilities, _spread(probabilities)))
    return Risk(
        probability=min(float(estimates.sum()) / REPEATS, 1.0) or None,
        interval=_interval(estimates.sum(axis=0), searches, confidence),
        confidence=confidence,
        runs=spent,
        speeding=float(estimates[1:].sum()) / REPEATS,
        min_margin=float(margins[0]),
        margins=margins[shown].astype(float),
        probabilities=np.minimum(probabilities[shown], 1),
        failures=_failures(rollouts, [searches[i] for i in np.argsort(-estimates.sum(axis=1))]),
        _experiment=job.experiment,
    )


def _unfinished(searches: list[SubsetSimulation]) -> list[SubsetSimulation]:
    found = sum(search.estimates().mean() for search in searches if search.is_done)
    return [one for one in searches if not one.is_done and one.weights.mean() > _NEGLIGIBLE * found]


def _warn_of_float32(searches: list[SubsetSimulation]) -> None:
    nearest = [search.best.normals for search in searches if search.best is not None]
    farthest = [np.abs(one).max(axis=1, initial=0) for one in nearest if len(one)]
    if any(np.median(one) > _LAST_NORMAL for one in farthest):
        warnings.warn(
            "The search reached the end of float32's random numbers, whose normals stop at 5.4 "
            "standard deviations. The risk may be larger than it shows: enable jax_enable_x64.",
            stacklevel=5,
        )


def _spread(probabilities: np.ndarray) -> np.ndarray:
    return np.minimum(np.geomspace(probabilities[0], 1, _CURVE_POINTS), probabilities[-1])


def _interval(
    estimates: np.ndarray, searches: list[SubsetSimulation], confidence: float
) -> tuple[float, float]:
    """Student's interval for the repeats' mean, on a logarithmic scale since they are skewed."""
    from scipy.special import stdtrit

    mean, level = float(estimates.mean()), (1 + confidence) / 2
    if mean == 0:
        return 0.0, sum(upper_bound(0, one.plain_runs, confidence) for one in searches)
    error = float(estimates.std(ddof=1)) / mean / math.sqrt(REPEATS)
    # Repeats that agree by chance, as when every run fails, leave the error of so many plain runs.
    least = upper_bound(0, searches[0].plain_runs, level)
    factor = math.exp(max(stdtrit(REPEATS - 1, level) * error, least))
    return min(mean, 1) / factor, min(mean * factor, 1.0)


def _failures(rollouts: Rollouts, searches: list[SubsetSimulation]) -> tuple[FailingRun, ...]:
    picked = []
    for runs in (search.best for search in searches if search.best is not None):
        rows = np.flatnonzero(runs.failed)
        rows = rows[np.argsort(runs.margins[rows], kind="stable")]
        firsts = np.sort(np.unique(runs.repeats[rows], return_index=True)[1])
        picked += [runs.take(row) for row in rows[firsts]]
    return tuple(
        FailingRun(
            jnp.asarray(run.x0), rollouts.run_key(run.normals, run.seeds), float(run.margins)
        )
        for run in itertools.islice(picked, _FAILURES_KEPT)
    )
