"""What is kept of one metric over the runs, and what is reported of it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._html import Table, between
from . import sketch
from .moments import Moments, is_summable, share_interval


@dataclasses.dataclass(frozen=True)
class Statistics:
    """One metric over the runs of an evaluation.

    Attributes:
        mean: over the runs in which it is finite.
        interval: for the mean, at the evaluation's confidence. It is Student's, or Clopper and
            Pearson's if every value is 0 or 1.
        quantiles: by level, to within 0.1%. An infinite value keeps its rank, and a NaN has none.
        infinite: the runs in which it is infinite, such as those that never reach a goal.
        undefined: the runs in which it is NaN.
        violations: the runs that break its requirement, or None if it is not one.
    """

    mean: float
    interval: tuple[float, float]
    quantiles: dict[float, float] = dataclasses.field(repr=False)
    infinite: int
    undefined: int
    violations: int | None


class MetricTally(NamedTuple):
    moments: Moments = Moments()
    bins: Mapping[int, int] = {}
    # Runs: at −∞, at +∞, at NaN, at 0, at 1, and outside the requirement.
    counts: tuple[int, ...] = (0,) * 6

    def add(self, values: np.ndarray, broken: np.ndarray | bool) -> "MetricTally":
        values = values.astype(float)
        far = ~is_summable(values)
        kinds = far & (values < 0), far & (values > 0), np.isnan(values), values == 0, values == 1
        counts = map(np.count_nonzero, (*kinds, broken))
        return MetricTally(
            self.moments.add(values),
            sketch.add(dict(self.bins), values[~far]),
            tuple(old + int(new) for old, new in zip(self.counts, counts, strict=True)),
        )

    @property
    def is_binary(self) -> bool:
        return sum(self.counts[3:5]) == self.moments.count > 0

    def statistics(self, confidence: float, is_required: bool) -> Statistics:
        below, above, undefined, _, ones, broken = self.counts
        interval = self.moments.interval(confidence)
        if self.is_binary:
            interval = share_interval(ones, self.moments.count, confidence)
        quantiles = sketch.quantiles(dict(self.bins), sketch.LEVELS, below, above)
        if self.is_binary:
            quantiles = {k: round(v) if math.isfinite(v) else v for k, v in quantiles.items()}
        violations = broken if is_required else None
        return Statistics(
            self.moments.mean, interval, quantiles, below + above, undefined, violations
        )

    def to_json(self) -> dict[str, object]:
        return {"moments": self.moments.to_json(), "bins": dict(self.bins), "counts": self.counts}

    @staticmethod
    def from_json(data: dict[str, Any]) -> "MetricTally":
        bins = {int(number): int(count) for number, count in data["bins"].items()}
        if len(counts := tuple(map(int, data["counts"]))) != len(MetricTally().counts):
            raise ValueError("A count is missing.")
        return MetricTally(Moments.from_json(data["moments"]), bins, counts)


def metrics_table(metrics: Mapping[str, Statistics], confidence: float) -> Table:
    def remarks(one: Statistics) -> str:
        counts = {"infinite": one.infinite, "NaN": one.undefined}
        said = [f"{kind} in {count:,} runs" for kind, count in counts.items() if count]
        said += [] if one.violations is None else [f"requirement broken in {one.violations:,} runs"]
        return ", ".join(said)

    def row(name: str, one: Statistics) -> list[str]:
        spread = [f"{one.quantiles[level]:.3g}" for level in (0.05, 0.5, 0.95)]
        return [name, f"{one.mean:.4g}", between(one.interval), *spread, remarks(one)]

    header = "metric", "mean", f"{100 * confidence:g}% interval", "5%", "median", "95%", ""
    return Table(header, [row(*pair) for pair in metrics.items()])
