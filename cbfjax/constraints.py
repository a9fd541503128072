"""Conditions for `SafeSet(constraints=...)` and `design(constraints=...)`."""

from ._barriers.base import Constraint
from ._constraints.avoid import Avoid
from ._constraints.function import Function
from ._constraints.inside import Inside
from ._constraints.self_collision import SelfCollision

__all__ = ["Avoid", "Constraint", "Function", "Inside", "SelfCollision"]
