"""Monte-Carlo evaluation of a filter and a policy."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import Numeric, non_finite_to_none
from .._chunks import ChunkFilter
from .._filter.filter import with_safe_set
from .._fleet import Fleet
from .._html import Block, Table, as_html, between
from .._progress import progress_bar
from .._setpoint import SetpointFilter
from .._simulate import AnyRun, Uncertainty
from .._simulate.draws import as_mapping
from .._simulate.experiment import AnyFilter, plan
from .._simulate.figures import FAILURES, VIOLATIONS, Figures
from .._simulate.policy import PolicyLike
from .._waiting import announcing
from . import sketch
from .job import Job, make_job
from .launcher import Launcher, replay
from .moments import share_interval, upper_bound
from .statistics import Statistics, metrics_table
from .table import Columns, outcomes, table_of
from .tally import Tally, WorstRun, in_bundles, joined


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The outcome of `evaluate`. Every count is a number of runs.

    Attributes:
        violations: runs that broke a position, speed or input limit or a requirement, or made an
            unsafe contact.
        failures: runs that prove nothing: the filter or the integrator failed, or the run started
            outside the safe set.
        unsafe: runs with a violation, a failure or both.
        excursions: runs in which the filter saw a state outside the safe set, and steered back.
        contacts: runs in which the robot touched something while it moved. These are unsafe.
        contacts_at_rest: runs in which it was touched at rest. That is unsafe too, unless the
            obstacle has a speed bound: then it is the promise kept.
        contact_violations: runs with an unsafe contact of either kind.
        obstructions: runs in which the filter reported `OBSTRUCTED`. That alone is not unsafe.
        min_clearance: the least clearance in any run; infinite if there was nothing to touch.
        min_margin: the least h(q) seen in any run.
        upper_bound: the Clopper–Pearson bound, at `confidence`, on the chance of an unsafe run.
        quantiles: of each run's least margin, mean ‖u‖ ("effort") and mean ‖u − u_nom‖
            ("intervention"), by level, to within 0.1%.
        worst: up to ten runs, the unsafe ones first and then by margin or clearance.
        per_run: an array for each figure of a run, if it was asked for.
        metrics: the `Statistics` of each metric, by name.
    """

    runs: int
    violations: int
    failures: int
    unsafe: int
    position_violations: int
    speed_violations: int
    input_violations: int
    solver_failures: int
    integrator_failures: int
    start_failures: int
    excursions: int
    contacts: int
    contacts_at_rest: int
    contact_violations: int
    requirement_violations: int
    obstructions: int
    min_clearance: float
    min_margin: float
    upper_bound: float
    confidence: float
    quantiles: dict[str, dict[float, float]] = dataclasses.field(repr=False)
    worst: tuple[WorstRun, ...] = dataclasses.field(repr=False)
    per_run: dict[str, np.ndarray] | None = dataclasses.field(repr=False, compare=False)
    metrics: dict[str, Statistics] = dataclasses.field(repr=False)
    _figures: Figures | None = dataclasses.field(repr=False, compare=False)
    _job: Job = dataclasses.field(repr=False, compare=False)
    _tally: Tally = dataclasses.field(repr=False, compare=False)

    @property
    def interval(self) -> tuple[float, float]:
        """The two-sided Clopper–Pearson interval for the chance of an unsafe run."""
        return share_interval(self.unsafe, self.runs, self.confidence)

    def table(self) -> Columns:
        """A column for each figure, metric, entry of the start and drawn parameter, by name.

        It needs `per_run=True`. `pandas.DataFrame(result.table())` reads it.
        """
        if self._figures is None:
            raise ValueError("This result has no per-run figures: call evaluate with per_run=True.")
        return table_of(self._job, self._figures)

    def replay(self, index: int) -> AnyRun:
        """The whole trajectory of one run, exactly as it was evaluated."""
        return replay(self._job, index)

    def to_dict(self) -> dict[str, Any]:
        """The fields, less `per_run`, ready for JSON. A figure that is not finite is None."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        data = {name: fields[name] for name in fields if name[0] != "_" and name != "per_run"}
        data["metrics"] = {name: dataclasses.asdict(one) for name, one in self.metrics.items()}
        if not self.metrics:
            del data["metrics"], data["requirement_violations"]
        return non_finite_to_none(data | {"worst": [run._asdict() for run in self.worst]})

    def _repr_html_(self) -> str:
        counts = {name: getattr(self, f"{name}s") for name in (*VIOLATIONS, *FAILURES)}
        rows = [(f"{name.replace('_', ' ')}s", f"{n:,}") for name, n in counts.items() if n]
        rows += [
            (f"chance, {100 * self.confidence:g}% interval", between(self.interval, ".3g")),
            ("least margin", f"{self.min_margin:.4g}"),
            ("worst run", str(self.worst[0].index)),
        ]
        if self._job.experiment.watches_contacts:
            rows.insert(-1, ("least clearance", f"{self.min_clearance:.4g}"))
        blocks: list[Block] = [
            f"{self.unsafe:,} of {self.runs:,} runs are unsafe.",
            Table((), rows),
        ]
        return as_html(blocks + [metrics_table(self.metrics, self.confidence)] * bool(self.metrics))


@announcing()
def evaluate(
    filt: AnyFilter,
    policy: PolicyLike,
    *,
    key: PRNGKeyArray | None = None,
    runs: int | None = None,
    t1: float = 10.0,
    x0: Numeric | None = None,
    confidence: float = 0.95,
    per_run: bool = False,
    chunk: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Evaluation:
    """Simulate many runs on all devices, and count the unsafe ones.

    Args:
        key: run i depends only on this key and on i; key 0 by default.
        runs: how many; by default 4,096, or one for each row of `x0`.
        x0: one initial state for all runs, or one for each. By default each is drawn uniformly
            from the safe set, clear of that run's obstacles. A fleet needs it, with shape
            (robots, 2n) or (runs, robots, 2n).
        confidence: the level of the upper bound.
        per_run: keep every run's figures. Only then does memory grow with `runs`.
        chunk: the runs that one device computes together.
        progress: show a progress bar on stderr.
        **options: `metrics`, `draws`, `uncertainty` and the other options of `simulate`.

    ```python
    import jax
    import cbfjax as cj

    safe_set = cj.SafeSet(cj.Region.box([-1], [1]), gamma=2.0, epsilon=0.1)
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, dt=0.01)
    result = cj.evaluate(filt, lambda t, x: [5.0], key=jax.random.key(0), runs=300, t1=2.0)
    assert result.unsafe == 0 and result.upper_bound < 0.01
    ```
    """
    check_confidence(confidence)
    job = make_job(plan(filt, policy, t1, **options), key, runs, x0, chunk)
    return evaluate_job(Launcher(job), confidence, per_run, progress)


def evaluate_job(
    launcher: Launcher, confidence: float, per_run: bool = False, progress: bool = False
) -> Evaluation:
    job, tally, kept = launcher.job, Tally.empty(), []
    with progress_bar(job.runs, "run", progress) as bar:
        for indices, figures in in_bundles(launcher.compute()):
            tally = tally.add(job.experiment, indices, figures)
            kept += [figures] if per_run else []
            bar.update(len(indices))
    return conclude(job, tally, confidence, kept if per_run else None)


@announcing()
def sweep(
    filt: AnyFilter,
    policy: PolicyLike,
    parameter: str,
    values: Sequence[float],
    *,
    uncertainty: Uncertainty | None = None,
    **options: Any,
) -> list[Evaluation]:
    """`evaluate` at each value of "gamma", "epsilon", "disturbance" or any name that `draws` takes.

    Every value uses the same key, and a disturbance is the bound on each input. It compiles once,
    or once for each value of a "delay".
    """
    world = Uncertainty() if uncertainty is None else uncertainty
    if parameter not in ("gamma", "epsilon", "disturbance"):
        draws = {} if (given := options.pop("draws", None)) is None else as_mapping(given)
        each = [draws | {parameter: value} for value in values]
        try:
            for own in each:
                plan(
                    filt,
                    policy,
                    options.get("t1", 10.0),
                    uncertainty=world,
                    plant=options.get("plant"),
                    draws=own,
                )
        except ValueError as error:
            raise ValueError(
                f'A sweep varies "gamma", "epsilon", "disturbance" or a named parameter. {error}'
            ) from None
        return [evaluate(filt, policy, uncertainty=world, draws=own, **options) for own in each]
    if parameter in as_mapping({} if options.get("draws") is None else options["draws"]):
        raise ValueError(f"{parameter!r} is both swept and drawn. Leave it out of draws.")

    def varied(value: float) -> tuple[AnyFilter, Uncertainty]:
        if parameter == "disturbance":
            return filt, world._with(disturbance=Uncertainty(disturbance=value).disturbance)
        if isinstance(filt, Fleet):
            return Fleet(with_safe_set(filt.filter, **{parameter: value}), filt.radius), world
        if isinstance(filt, SetpointFilter | ChunkFilter):
            return filt._around(with_safe_set(filt.filter, **{parameter: value})), world
        return with_safe_set(filt, **{parameter: value}), world

    # Every value is checked before the first is run.
    cases = [varied(value) for value in values]
    return [evaluate(one, policy, uncertainty=its_world, **options) for one, its_world in cases]


def check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, got {confidence}.")


def conclude(job: Job, tally: Tally, confidence: float, kept: list[Figures] | None) -> Evaluation:
    counts, figures, per_run = tally.counts, None if kept is None else joined(kept), None
    if figures is not None:
        per_run = {"index": np.arange(tally.runs), **outcomes(job.experiment, figures)}
    plural = ("violation", "failure", *VIOLATIONS, *FAILURES, "excursion", "contact", "obstruction")
    return Evaluation(
        runs=tally.runs,
        unsafe=counts["unsafe"],
        **{f"{name}s": counts[name] for name in plural},
        contacts_at_rest=counts["contact_at_rest"],
        min_clearance=tally.min_clearance,
        min_margin=tally.min_margin if tally.min_margin < math.inf else math.nan,
        upper_bound=upper_bound(counts["unsafe"], tally.runs, confidence),
        confidence=confidence,
        quantiles={k: sketch.quantiles(bins, sketch.LEVELS) for k, bins in tally.sketches.items()},
        worst=tally.worst,
        per_run=per_run,
        metrics=_statistics(job, tally, confidence),
        _figures=figures,
        _job=job,
        _tally=tally,
    )


def _statistics(job: Job, tally: Tally, confidence: float) -> dict[str, Statistics]:
    if (metrics := job.experiment.metrics) is None:
        return {}
    found = {
        name: one.statistics(confidence, bounds is not None)
        for name, one, bounds in zip(metrics.names, tally.metrics, metrics.bounds, strict=True)
    }
    for name, one in found.items():
        if one.undefined:
            text = (
                f"The metric {name!r} is NaN in {one.undefined:,} runs, which its mean leaves out."
            )
            warnings.warn(text, stacklevel=6)
    return found
