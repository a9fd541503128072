"""A robot's side of the planes that lie midway between its stopping segment and its neighbours'."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._barriers.linearised import rows_along
from .._barriers.local import LocalConstraint, QpConstraint, StateCheck, Verdict
from .._barriers.operating_point import Iterate, OperatingPoint
from .._linalg import norm
from .._status import Status
from .walls import Walls


class Neighbours(LocalConstraint):
    """Against each other robot, it keeps to its side by moving its stopping point only `room`."""

    sides: Walls
    room: Float[Array, ""]
    closing: Bool[Array, " rows"]  # the segment gets nearer to that neighbour as it goes
    finite: Bool[Array, ""]
    collides: Bool[Array, ""]  # on the path across its pending inputs, having been apart
    queue: int = eqx.field(static=True, default=0)  # how many robots a push may press on this one

    def rows(self, now: Iterate) -> list[QpConstraint]:
        values = self.sides._values(now)._replace(queue=self.queue)
        return rows_along(now, self.sides.sensitivity, values, self.sides.normals)

    def guard(self, now: Iterate) -> Verdict:
        moved = norm(now.ahead.end - now.segment.end)
        moved += now.stopping.tightening(norm, now.ahead.time)
        return Verdict(self.sides.guard(now).hard & (moved <= self.room))

    def check(self, now: OperatingPoint) -> StateCheck:
        inside = self.sides.check(now).inside
        return StateCheck(
            inside & ~self.collides,
            blocked=self.collides
            | (~inside & jnp.any((self.sides.margins(now.segment) < 0) & self.closing)),
            finite=self.finite,
            status=Status.OBSTRUCTED,
        )
