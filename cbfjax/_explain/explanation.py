"""`explain`, and its result."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Numeric
from .._evaluate import Evaluation
from .._evaluate.table import START
from .._html import Block, Table, as_html, as_text
from .ranking import ranked
from .rules import best_box, inside

if TYPE_CHECKING:
    from pandas import DataFrame

LEAST_FAILURES = 30
_HELD_OUT = 4  # one run in so many
_MOST_IN_RULE, _MOST_FITTED, _MOST_INPUTS = 4, 20_000, 1_000
_WEAK = 0.5  # A rule that covers less of the failures says so.


@dataclasses.dataclass(frozen=True)
class Rule:
    """Thresholds within which runs fail. The counts are of runs that it was not fitted to.

    Attributes:
        conditions: each is (name, "above" or "below", value).
        runs: those that meet every condition.
        failures: those of them that failed.
        coverage: the share of all failures that meet the conditions.
    """

    conditions: tuple[tuple[str, str, float], ...]
    runs: int
    failures: int
    coverage: float

    @property
    def precision(self) -> float:
        """The share of the runs within the rule that failed."""
        return self.failures / self.runs if self.runs else 0.0

    def __str__(self) -> str:
        words = " and ".join(f"{name} {side} {value:.12g}" for name, side, value in self.conditions)
        return f"{words}: {self.failures:,} failures of {self.runs:,} runs"


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation:
    """The outcome of `explain`. Print it for the ranking and the rule.

    Attributes:
        ranking: the names of the inputs that are shown to bear on failure, the likeliest cause
            first. It is empty if there are too few failures, or if no input does.
        importance: each one's share of what they predict together.
        rule: a plain rule over the first few of them, or None if there are none.
        note: one sentence on what was found, or on why nothing was.
    """

    ranking: list[str]
    importance: dict[str, float]
    rule: Rule | None
    note: str
    runs: int
    failures: int
    # For a picture: the first two causes in some of the runs, and whether each of those failed.
    _sample: tuple[np.ndarray, np.ndarray] | None = dataclasses.field(default=None, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON."""
        return {k: v for k, v in dataclasses.asdict(self).items() if not k.startswith("_")}

    def _blocks(self) -> list[Block]:
        if self.rule is None:
            return [self.note]
        rows = [(name, f"{share:.0%}") for name, share in self.importance.items()]
        rule = (
            f"In the runs that were held out, {self.rule}. "
            f"That is {self.rule.coverage:.0%} of the failures among them."
        )
        rule += " No one rule covers most of them." * (self.rule.coverage < _WEAK)
        return [self.note, Table(("cause", "importance"), rows), rule]

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())


def explain(
    result: "Evaluation | Mapping[str, Numeric] | DataFrame",
    failed: str | Numeric = "unsafe",
    *,
    inputs: Sequence[str] | None = None,
) -> Explanation:
    """Rank the causes of failure among what the runs drew, and give a plain rule. It runs nothing.

    Args:
        result: of `evaluate(..., per_run=True)`; or its table, as a dict or a data frame.
        failed: a column of 0 and 1, such as "speed_violation", or an array of them for the runs.
        inputs: the columns that may be causes. By default, the start and the drawn parameters.

    ```python
    from scipy import stats
    import cbfjax as cj

    safe_set = cj.SafeSet(cj.Region.box([-1], [1]), gamma=2.0, epsilon=0.03)
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, dt=0.02)
    world = cj.Uncertainty(disturbance=lambda t, x, key, wind=0.0: wind)
    draws = {"mass": stats.uniform(0.9, 0.2), "wind": stats.norm(0.0, 1.0)}
    options = dict(runs=4000, t1=3.0, uncertainty=world, draws=draws, per_run=True)
    result = cj.evaluate(filt, lambda t, x: [5.0], **options)
    assert cj.explain(result).ranking[0] == "wind"
    ```
    """
    table = _as_table(result)
    outcome = _outcome(table, failed)
    names, values = _inputs(table, inputs)
    runs, failures = len(outcome), int(outcome.sum())

    def nothing(note: str) -> Explanation:
        return Explanation([], {}, None, note, runs, failures)

    if min(failures, runs - failures) < LEAST_FAILURES:
        few = "failures" if failures < LEAST_FAILURES else "runs that pass"
        return nothing(
            f"There are too few {few} to look for a cause: {failures:,} of {runs:,} runs failed, "
            f"and it takes {LEAST_FAILURES} of each kind. Make more runs."
        )
    rng = np.random.default_rng(0)
    is_held_out = rng.permutation(runs) % _HELD_OUT == 0
    seen, known = values[~is_held_out], outcome[~is_held_out]
    if not names or not (causes := ranked(seen, known, rng)):
        return nothing(
            f"No cause was found for the {failures:,} failures in {runs:,} runs: none of the "
            f"{len(names)} inputs that vary is shown to predict them. The cause may be something "
            "that is drawn anew during a run, such as noise or gusts, or it may take more runs."
        )
    rows = rng.permutation(len(known))[: max(_MOST_FITTED, round(200 / known.mean()))]
    box = best_box(seen[rows], known[rows], [cause.column for cause in causes[:_MOST_IN_RULE]])
    within, unseen = inside(box, values[is_held_out]), outcome[is_held_out]
    caught = int(np.sum(within & unseen))
    conditions = [(names[k], "above" if sign > 0 else "below", value) for k, sign, value in box]
    rule = Rule(tuple(conditions), int(within.sum()), caught, caught / max(int(unseen.sum()), 1))
    importance = {names[cause.column]: cause.share for cause in causes}
    note = f"{failures:,} of {runs:,} runs failed. The likeliest cause is {next(iter(importance))}."
    sample = seen[rows][:, [cause.column for cause in causes[:2]]], known[rows]
    return Explanation(list(importance), importance, rule, note, runs, failures, sample)


def _as_table(result: "Evaluation | Mapping[str, Numeric] | DataFrame") -> dict[str, np.ndarray]:
    if isinstance(result, Evaluation):
        return result.table()
    if not (isinstance(result, Mapping) or hasattr(result, "columns")):
        raise ValueError(
            "explain takes the result of evaluate(..., per_run=True), one of a comparison's "
            f".results, or a table of runs; got {type(result).__name__}."
        )
    table = {name: np.asarray(result[name]) for name in result if name != "version"}
    if len({column.shape for column in table.values()}) != 1:
        raise ValueError("A table of runs must have columns, all of the same length.")
    return table


def _outcome(table: dict[str, np.ndarray], failed: str | Numeric) -> np.ndarray:
    if isinstance(failed, str) and failed not in table:
        raise ValueError(
            f"The table has no column {failed!r}. It has {', '.join(list(table)[:30])}."
        )
    values, runs = (
        table[failed] if isinstance(failed, str) else np.asarray(failed),
        len(next(iter(table.values()))),
    )
    if values.shape != (runs,) or not np.isin(values, (0, 1)).all():
        raise ValueError(
            f"failed must be 0 or 1 for each of the {runs:,} runs, as "
            'result.table()["margin"] < 0.1 is.'
        )
    return values.astype(bool)


def _inputs(
    table: dict[str, np.ndarray], names: Sequence[str] | None
) -> tuple[list[str], np.ndarray]:
    """Those that vary."""
    if names is None:
        starts = [k for k, name in enumerate(table) if str(name).startswith(f"{START}[")]
        if not starts:
            raise ValueError("This table has no starts or draws. Name its columns in inputs=.")
        names = list(table)[starts[0] :]
    for name in names:
        column = table.get(name)
        if column is None or column.dtype.kind not in "biuf" or not np.isfinite(column).all():
            raise ValueError(f"The input {name!r} must be a column of finite numbers in the table.")
    varied = [name for name in names if np.any(table[name] != table[name][:1])]
    if len(varied) > _MOST_INPUTS:
        raise ValueError(
            f"{len(varied):,} inputs vary, and {_MOST_INPUTS:,} is the most. Name some in inputs=."
        )
    runs = len(next(iter(table.values())))
    return varied, np.array([table[name] for name in varied], float).reshape(-1, runs).T
