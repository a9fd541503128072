"""A robot's side of the planes that lie midway between its stopping segment and its neighbours'."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import norm
from .._status import Status
from .base import Constraint
from .brake import Segment
from .linearised import doubted
from .situation import Demand, Situation, Standing, Verdict
from .walls import Walls


class Neighbours(Constraint):
    """Against each other robot, it keeps to its side by moving its stopping point only `room`."""

    sides: Walls
    room: Float[Array, ""]
    closing: Bool[Array, " rows"]  # the segment gets nearer to that neighbour as it goes
    sound: Bool[Array, ""]

    def margins(self, segment: Segment) -> Array:
        return self.sides.margins(segment)

    def rows(self, now: Situation) -> list[Demand]:
        return self.sides.rows(now)

    def _guard(self, now: Situation) -> Verdict:
        assert now.trial is not None
        moved = norm(now.trial.segment.end - now.segment.end)
        moved += doubted(now.rules, self._sensitivity, now.trial.segment.time)
        return Verdict(self.sides._guard(now).firm & (moved <= self.room))

    def _standing(self, now: Situation) -> Standing:
        inside = self.sides._standing(now).inside
        return Standing(
            inside,
            halts=~inside & jnp.any((self.margins(now.segment) < 0) & self.closing),
            sound=self.sound,
            trouble=Status.OBSTRUCTED,
        )
