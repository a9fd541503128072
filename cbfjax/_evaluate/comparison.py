"""Several filters or policies on the same draws, and their paired differences."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import Numeric, non_finite_to_none
from .._html import Block, Table, as_html, as_text, between
from .._progress import progress_bar
from .._simulate.experiment import Experiment, plan
from .._simulate.figures import FAILURES, VIOLATIONS, Figures, any_of
from .._waiting import announcing
from .common_starts import common_jobs
from .evaluation import Evaluation, check_confidence, conclude
from .launcher import Launcher
from .moments import Moments
from .table import Columns, outcomes
from .tally import Tally

_ALPHA = 0.05


@dataclasses.dataclass(frozen=True)
class Difference:
    """A figure of one entry, less that of the first entry in the same run.

    Attributes:
        mean: over the runs in which both are finite.
        interval: Student's for pairs, or Bonett and Price's for a figure that is 0 or 1.
        pairs: the runs in which both are finite.
        higher: the runs in which this entry's figure is the higher. For "unsafe", those in which it
            alone is unsafe.
        lower: the runs in which it is the lower.
        p_value: of the exact sign test on those two counts, which for "unsafe" is McNemar's. It is
            the chance of counts so uneven, were each entry as likely to be the higher.
    """

    mean: float
    interval: tuple[float, float]
    pairs: int
    higher: int
    lower: int
    p_value: float


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The outcome of `compare`. Print it for a table.

    Attributes:
        results: each entry's `Evaluation`, by name.
        differences: for each entry but the first, a `Difference` for "unsafe", "margin", "effort",
            "intervention" and each metric, and for "clearance" where both have one.
    """

    results: dict[str, Evaluation]
    differences: dict[str, dict[str, Difference]]

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON. A figure that is not finite is None."""
        differences = {
            name: {figure: dataclasses.asdict(one) for figure, one in own.items()}
            for name, own in self.differences.items()
        }
        results = {name: result.to_dict() for name, result in self.results.items()}
        return {"results": results, "differences": non_finite_to_none(differences)}

    def _blocks(self) -> list[Block]:
        first, result = next(iter(self.results.items()))
        sure = f"{100 * result.confidence:g}% interval"
        rates = [
            (name, f"{one.unsafe:,}", f"{one.unsafe / one.runs:.3g}", between(one.interval, ".3g"))
            for name, one in self.results.items()
        ]
        blocks: list[Block] = [
            f"{result.runs:,} runs of each, with the same starts and draws.",
            Table(("entry", "unsafe runs", "share", sure), rates),
        ]
        for name, own in self.differences.items():
            rows = [
                (figure, f"{one.mean:+.4g}", between(one.interval, "+.3g"), *_counts(one))
                for figure, one in own.items()
            ]
            header = f"{name} − {first}", "mean", sure, "pairs", "higher", "lower", "p"
            blocks += [_verdict(first, name, own["unsafe"]), Table(header, rows)]
        return blocks

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())


def _counts(one: Difference) -> list[str]:
    p_value = f"{one.p_value:.2g}" if one.p_value > 1e-9 else "<1e-9"
    return [*(f"{count:,}" for count in (one.pairs, one.higher, one.lower)), p_value]


def _verdict(first: str, name: str, unsafe: Difference) -> str:
    counts = f"{first} alone is unsafe in {unsafe.lower:,} runs, and {name} in {unsafe.higher:,}"
    if unsafe.p_value >= _ALPHA:
        return f"These runs do not show that {name} or {first} is the safer: {counts}."
    return f"{name} is {'safer' if unsafe.mean < 0 else 'less safe'} than {first}: {counts}."


class _Pairs(NamedTuple):
    moments: Moments = Moments()
    higher: int = 0
    lower: int = 0
    is_binary: bool = True

    def add(self, own: np.ndarray, first: np.ndarray) -> "_Pairs":
        with np.errstate(invalid="ignore"):
            moments = self.moments.add(own.astype(float) - first.astype(float))
        higher, lower = int(np.sum(own > first)), int(np.sum(own < first))
        is_binary = self.is_binary and bool(np.isin([own, first], (0, 1)).all())
        return _Pairs(moments, self.higher + higher, self.lower + lower, is_binary)

    def difference(self, confidence: float) -> Difference:
        from scipy.special import bdtr, ndtri

        moments, higher, lower, is_binary = self
        interval = moments.interval(confidence)
        if is_binary:  # One more run of each kind keeps it honest when they seldom disagree.
            count = moments.count + 2
            centre, either = (higher - lower) / count, (higher + lower + 2) / count
            half = float(ndtri((1 + confidence) / 2)) * math.sqrt((either - centre**2) / count)
            interval = max(centre - half, -1), min(centre + half, 1)
        p_value = min(2 * float(bdtr(min(higher, lower), higher + lower, 0.5)), 1.0)
        return Difference(moments.mean, interval, moments.count, higher, lower, p_value)


@announcing()
def compare(
    entries: Mapping[str, tuple],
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
) -> Comparison:
    """`evaluate` several filters or policies on the same draws, and set each against the first.

    Args:
        entries: `(filt, policy)` by name. A third item holds options for that entry alone, such
            as `{"filtered": False}`.
        x0: by default each start is drawn uniformly from the states that are safe for every entry.
        **options: those of `evaluate`.

    ```python
    import cbfjax as cj

    def made(epsilon):
        safe_set = cj.SafeSet(cj.Region.box([-1], [1]), gamma=2.0, epsilon=epsilon)
        filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, dt=0.02)
        return filt, lambda t, x: [5.0]

    wind = cj.Uncertainty(disturbance=1.0)
    both = cj.compare({"old": made(0.01), "new": made(0.6)}, runs=300, t1=3.0, uncertainty=wind)
    assert both.differences["new"]["unsafe"].interval[1] < 0
    ```
    """
    check_confidence(confidence)
    jobs = common_jobs(_planned(entries, {"t1": t1, **options}), key, runs, x0, chunk)
    launchers = [Launcher(job, beside=True) for job in jobs]
    tallies, kept = [Tally.empty() for _ in jobs], []
    pairs: list[dict[str, _Pairs]] = [{} for _ in jobs[1:]]
    with progress_bar(jobs[0].runs, "run", progress) as bar:
        for chunks in zip(*(launcher.compute() for launcher in launchers), strict=True):
            indices, figures = chunks[0][0], [own for _, own in chunks]
            each = list(zip(jobs, tallies, figures, strict=True))
            tallies = [tally.add(job.experiment, indices, own) for job, tally, own in each]
            first, *others = (_compared(job.experiment, own) for job, _, own in each)
            for so_far, columns in zip(pairs, others, strict=True):
                for name in (name for name in columns if name in first):
                    so_far[name] = so_far.get(name, _Pairs()).add(columns[name], first[name])
            kept += [figures] if per_run else []
            bar.update(len(indices))
    results = {
        name: conclude(job, tally, confidence, [own[k] for own in kept] if per_run else None)
        for k, (name, job, tally) in enumerate(zip(entries, jobs, tallies, strict=True))
    }
    differences = {
        name: {figure: one.difference(confidence) for figure, one in own.items()}
        for name, own in zip(list(entries)[1:], pairs, strict=True)
    }
    return Comparison(results, differences)


def _planned(entries: Mapping[str, Sequence], options: dict[str, Any]) -> list[Experiment]:
    is_named = isinstance(entries, Mapping) and all(isinstance(name, str) for name in entries)
    if not is_named or len(entries) < 2:
        raise ValueError(
            'compare takes two or more entries by name: {"old": (filt, policy), "new": (other, '
            "policy)}."
        )
    planned = []
    for name, entry in entries.items():
        if not isinstance(entry, tuple | list) or len(entry) not in (2, 3):
            raise ValueError(f"{name!r} must be (filt, policy), or (filt, policy, options).")
        try:
            planned.append(plan(*entry[:2], **options | dict(*entry[2:])))
        except ValueError as error:
            raise ValueError(f"{name!r}: {error}") from None
    return planned


def _compared(experiment: Experiment, figures: Figures) -> Columns:
    numbers = {k: v for k, v in outcomes(experiment, figures).items() if v.dtype != bool}
    if not experiment.watches_contacts:
        numbers.pop("clearance", None)
    return {"unsafe": np.asarray(any_of(figures, VIOLATIONS + FAILURES)), **numbers}
