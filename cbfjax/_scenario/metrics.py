"""The [metrics] table."""

from typing import Any

from .._simulate.go_to import GoTo
from .._simulate.metrics import Requirement
from .._simulate.stock_metrics import energy, share_filtered, time_to_goal
from .sources import Sources
from .table import Table

_BOUNDS = "at_least", "at_most"
_KEYS = {
    "energy": _BOUNDS,
    "share_filtered": _BOUNDS,
    "time_to_goal": ("goal", "radius", *_BOUNDS),
    "python": ("function", *_BOUNDS),
}


def read_metrics(table: Table, policy: Any, sources: Sources) -> dict[str, Any]:
    metrics = {}
    for name, given in table.data.items():
        own = (
            Table(table.path(name), {"kind": given})
            if isinstance(given, str)
            else table.table(name)
        )
        with own.blamed():
            metric = _metric(own, policy, sources)
            bounds = own.given(float, *_BOUNDS)
            metrics[name] = Requirement(metric, **bounds) if bounds else metric
    return metrics


def _metric(table: Table, policy: Any, sources: Sources) -> Any:
    kind = table.kind(_KEYS)
    if kind == "python":
        return sources.function(table.get("function", str))
    if kind != "time_to_goal":
        return energy if kind == "energy" else share_filtered
    has_goal = isinstance(policy, GoTo) and "goal" not in table
    return time_to_goal(
        policy.goal if has_goal else table.numbers("goal"), table.get("radius", float)
    )
