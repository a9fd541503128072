"""The [tune] table."""

from collections.abc import Callable
from typing import Any

from .._arrays import Numeric
from .._simulate.go_to import GoTo
from .._simulate.policy import PolicyLike
from .._simulate.stock import Track
from .._tune import Loss
from .table import Table

_LOSS_TERMS = "tracking", "effort", "intervention", "margin", "progress", "clearance"
_LEARNT = "gamma", "epsilon", "braking", "speed_reserve", "gains", "backup"


def read_tuning(table: Table, policy: PolicyLike) -> dict[str, Any]:
    table.allow("learn", "steps", "batch", "t1", "risk", "reference", *_LOSS_TERMS)
    reference: Callable[..., Numeric] | Numeric | None = (
        policy.reference if isinstance(policy, Track) else None
    )
    if isinstance(policy, GoTo) and policy.goal.ndim == 1:
        reference = policy.goal
    reference, weights = table.numbers("reference", reference), table.given(float, *_LOSS_TERMS)
    with table.blamed():
        loss = Loss(reference=reference, **weights) if weights else None
    options = table.given(int, "steps", "batch") | table.given(float, "t1", "risk")
    learn = table.get("learn", list) if "learn" in table else None
    if not all(name in _LEARNT for name in learn or ()):
        raise ValueError(f"tune.learn may list {', '.join(map(repr, _LEARNT))}; got {learn}.")
    return options | {"loss": loss, "learn": learn}
