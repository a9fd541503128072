"""The [metrics] table."""

from .._simulate.go_to import GoTo
from .._simulate.metrics import Metric, Requirement
from .._simulate.policy import PolicyLike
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


def read_metrics(table: Table, policy: PolicyLike, sources: Sources) -> dict[str, Metric]:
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


def _metric(table: Table, policy: PolicyLike, sources: Sources) -> Metric:
    kind = table.kind(_KEYS)
    if kind == "python":
        return sources.function(table.get("function", str))
    if kind != "time_to_goal":
        return energy if kind == "energy" else share_filtered
    goal = (
        policy.goal if isinstance(policy, GoTo) and "goal" not in table else table.numbers("goal")
    )
    return time_to_goal(goal, table.get("radius", float))
