"""The [tune] table."""

from typing import Any

from .._simulate.go_to import GoTo
from .._simulate.stock import Track
from .._tune import Loss
from .table import Table

_LOSS_TERMS = "tracking", "effort", "intervention", "margin", "clearance"


def read_tuning(table: Table, policy: Any) -> dict[str, Any]:
    table.allow("learn", "steps", "batch", "t1", "reference", *_LOSS_TERMS)
    reference: Any = policy.reference if isinstance(policy, Track) else None
    if isinstance(policy, GoTo) and policy.goal.ndim == 1:
        reference = policy.goal
    reference, weights = table.numbers("reference", reference), table.given(float, *_LOSS_TERMS)
    with table.blamed():
        loss = Loss(reference=reference, **weights) if weights else None
    options = table.given(int, "steps", "batch") | table.given(float, "t1")
    learn = table.get("learn", list, ["gamma", "epsilon"])
    if not all(name in ("gamma", "epsilon", "braking", "gains") for name in learn):
        raise ValueError(
            f'tune.learn may list "gamma", "epsilon", "braking" and "gains", got {learn}.'
        )
    return options | {"loss": loss, "learn": learn}
