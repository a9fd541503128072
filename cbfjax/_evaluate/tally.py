"""What is kept of the runs so far. Its size does not grow with their number."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._simulate.figures import FAILURES, VIOLATIONS, Figures, any_of
from . import sketch

MEASURES = ("margin", "effort", "intervention")
_WORST_KEPT = 10
_GROUPS = {
    "violation": VIOLATIONS,
    "failure": FAILURES,
    "unsafe": VIOLATIONS + FAILURES,
    **{name: (name,) for name in (*VIOLATIONS, *FAILURES, "excursion")},
}


class WorstRun(NamedTuple):
    """`problems` names the run's violations and failures, and is empty if it is safe."""

    index: int  # type: ignore[assignment]
    margin: float
    problems: tuple[str, ...]


class Tally(NamedTuple):
    runs: int
    counts: dict[str, int]
    min_margin: float
    sketches: dict[str, sketch.Sketch]
    worst: tuple[WorstRun, ...]

    @staticmethod
    def empty() -> "Tally":
        return Tally(0, dict.fromkeys(_GROUPS, 0), math.inf, {name: {} for name in MEASURES}, ())

    def add(self, indices: np.ndarray, figures: Figures) -> "Tally":
        unsafe = any_of(figures, _GROUPS["unsafe"])
        candidates = [
            WorstRun(
                int(indices[lane]),
                float(figures.margin[lane]),
                tuple(name for name in _GROUPS["unsafe"] if getattr(figures, name)[lane]),
            )
            for lane in np.lexsort((figures.margin, ~unsafe))[:_WORST_KEPT]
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
        )

    def to_json(self) -> dict[str, Any]:
        """Margins are written as text, which keeps an infinite one."""
        worst = [(run.index, repr(run.margin), run.problems) for run in self.worst]
        return self._asdict() | {"min_margin": repr(self.min_margin), "worst": worst}

    @staticmethod
    def from_json(data: dict[str, Any]) -> "Tally":
        return Tally(
            int(data["runs"]),
            {name: int(data["counts"][name]) for name in _GROUPS},
            float(data["min_margin"]),
            {
                name: {int(k): int(v) for k, v in data["sketches"][name].items()}
                for name in MEASURES
            },
            tuple(WorstRun(int(i), float(m), tuple(problems)) for i, m, problems in data["worst"]),
        )
