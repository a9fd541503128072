"""What the part of the way that no input can change has met."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._barriers.local import LocalConstraint, QpConstraint, StateCheck, Verdict
from .._barriers.operating_point import Iterate, OperatingPoint
from .._status import Status


class PathCheck(LocalConstraint):
    """It asks nothing of the input, but to brake if the path runs into something."""

    outside: Bool[Array, ""]
    obstructed: Bool[Array, ""]
    runs_in: Bool[Array, ""]  # From inside an obstacle, the robot may move out.

    def rows(self, now: Iterate) -> list[QpConstraint]:
        return []

    def guard(self, now: Iterate) -> Verdict:
        return Verdict(jnp.asarray(True))

    def check(self, now: OperatingPoint) -> StateCheck:
        return StateCheck(~self.obstructed, blocked=self.runs_in, status=Status.OBSTRUCTED)
