"""What is kept of the runs so far. Its size does not grow with their number."""

import math
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays import Tree
from .._simulate.experiment import Experiment
from .._simulate.figures import EVENTS, FAILURES, VIOLATIONS, Figures, any_of
from . import sketch
from .statistics import MetricTally

MEASURES = ("margin", "effort", "intervention")
_WORST_KEPT = 10
_BUNDLE_SECONDS = 0.1
_UNMET = "requirement_violation"
_GROUPS = {
    "violation": VIOLATIONS,
    "failure": FAILURES,
    "unsafe": VIOLATIONS + FAILURES,
    **{name: (name,) for name in (*VIOLATIONS, *FAILURES, *EVENTS)},
}
# A job that was saved before these were counted had none of them.
_OPTIONAL = ("contact_violation", "contact", "contact_at_rest", "obstruction", _UNMET)


def joined(chunks: list[Tree]) -> Tree:
    """The figures of consecutive runs."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)


def in_bundles(chunks: Iterable[Tree]) -> Iterator[Tree]:
    """Chunks that come in quick succession, joined. A tally takes many runs as quickly as a few."""
    bundle, since = [], time.monotonic()
    for chunk in chunks:
        bundle.append(chunk)
        if time.monotonic() - since > _BUNDLE_SECONDS:
            yield joined(bundle)
            bundle, since = [], time.monotonic()
    if bundle:
        yield joined(bundle)


class WorstRun(NamedTuple):
    """`problems` names the run's violations and failures, and is empty if it is safe.

    `margin` is its least margin or clearance, whichever is less.
    """

    index: int  # type: ignore[assignment]
    margin: float
    problems: tuple[str, ...]


class Tally(NamedTuple):
    runs: int
    counts: dict[str, int]
    min_margin: float
    sketches: dict[str, sketch.Sketch]
    worst: tuple[WorstRun, ...]
    min_clearance: float = math.inf
    metrics: tuple[MetricTally, ...] = ()

    @staticmethod
    def empty() -> "Tally":
        return Tally(0, dict.fromkeys(_GROUPS, 0), math.inf, {name: {} for name in MEASURES}, ())

    def add(self, experiment: Experiment, indices: np.ndarray, figures: Figures) -> "Tally":
        unsafe = any_of(figures, _GROUPS["unsafe"])
        clearances = math.inf if figures.clearance is None else figures.clearance
        margins, present = np.minimum(figures.margin, clearances), figures.present()
        candidates = [
            WorstRun(
                int(indices[lane]),
                float(margins[lane]),
                tuple(
                    name for name in _GROUPS["unsafe"] if name in present and present[name][lane]
                ),
            )
            for lane in np.lexsort((margins, ~unsafe))[:_WORST_KEPT]
        ]
        ranked = sorted(
            (*self.worst, *candidates), key=lambda run: (not run.problems, run.margin, run.index)
        )
        return Tally(
            self.runs + len(indices),
            {
                name: count + int(np.sum(any_of(figures, _GROUPS[name])))
                for name, count in self.counts.items()
            },
            min(self.min_margin, float(np.min(figures.margin))),
            {name: sketch.add(old, getattr(figures, name)) for name, old in self.sketches.items()},
            tuple(ranked[:_WORST_KEPT]),
            min(self.min_clearance, float(np.min(clearances))),
            self._with_metrics(experiment, figures),
        )

    def _with_metrics(self, experiment: Experiment, figures: Figures) -> tuple[MetricTally, ...]:
        if (metrics := experiment.metrics) is None or (values := figures.metrics) is None:
            return ()
        broken: dict[int, Any] = {}
        if metrics.requirements:
            broken = dict(zip(metrics.requirements, metrics.slacks(values).T < 0, strict=True))
        earlier = self.metrics or (MetricTally(),) * len(metrics.names)
        return tuple(
            old.add(np.asarray(values)[:, k], broken.get(k, False)) for k, old in enumerate(earlier)
        )

    def to_json(self) -> dict[str, Any]:
        """Margins are written as text, which keeps an infinite one."""
        worst = [(run.index, repr(run.margin), run.problems) for run in self.worst]
        least = {"min_margin": repr(self.min_margin), "min_clearance": repr(self.min_clearance)}
        data = self._asdict() | least | {"worst": worst}
        if data.pop("metrics"):
            return data | {"metrics": [one.to_json() for one in self.metrics]}
        return data | {"counts": {k: v for k, v in self.counts.items() if k != _UNMET}}

    @staticmethod
    def from_json(data: dict[str, Any]) -> "Tally":
        counts = dict.fromkeys(_OPTIONAL, 0) | data["counts"]
        return Tally(
            int(data["runs"]),
            {name: int(counts[name]) for name in _GROUPS},
            float(data["min_margin"]),
            {
                name: {int(k): int(v) for k, v in data["sketches"][name].items()}
                for name in MEASURES
            },
            tuple(WorstRun(int(i), float(m), tuple(problems)) for i, m, problems in data["worst"]),
            float(data.get("min_clearance", math.inf)),
            tuple(map(MetricTally.from_json, data.get("metrics", ()))),
        )
