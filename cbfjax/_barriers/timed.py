"""What a constraint on speed or time is."""

import abc
from typing import Self

from jaxtyping import Array, Float

from .._geometry import Region
from .._obstacles.obstacles import Obstacles
from .._refusals import Refusal
from .._status import Status
from .._stopping.brake import Segment
from .._stopping.committed import Stretch
from .._stopping.tube import Way
from .base import Constraint
from .local import LocalConstraint
from .operating_point import OperatingPoint
from .paths import KnowsPaths
from .pieces import PathMargins, Pieces

ERROR_SPARE = 1.5  # Rows keep this many times what uncertainty takes.


class TimedConstraint(Constraint, KnowsPaths):
    """A condition on the backup trajectory itself, and not only on the places that it passes.

    It meets each backup through a `Way`, so it needs no case for a line or an arc.
    """

    @abc.abstractmethod
    def local(self, way: Way, now: OperatingPoint, x: Array) -> LocalConstraint:
        """Its form for one call, at the state at which the input is chosen."""

    @abc.abstractmethod
    def level(self, way: Way, x: Array) -> Float[Array, ""]:
        """Its part of B(x). A call at a state where this is at least 0 finds it inside."""

    @abc.abstractmethod
    def heights(self, way: Way, x: Array) -> Float[Array, " values"]:
        """Its margins at a state itself, now."""

    @abc.abstractmethod
    def meets(self, way: Way, stretch: Stretch, low: Array, high: Array, rests: Array) -> Array:
        """Between two shares of a committed stretch, the least height and what its width leaves."""

    def status(self, x: Array) -> Status:
        """What a breach is reported as."""
        return Status.OUTSIDE

    def seeing(self, obstacles: Obstacles) -> Self:
        """Itself, told of the obstacles that a call was given."""
        return self

    def later(self, seconds: Array | float) -> Self:
        """Itself, with its time counted from so much later."""
        return self

    def margins(self, segment: Segment) -> Array:
        raise ValueError(f"{type(self).__name__} reads more than a segment. Use safe_set.barrier.")

    def on_path(self, pieces: Pieces) -> list[PathMargins]:
        raise Refusal.CHUNKS_STATE.error()

    def _fitted(self, region: Region, uncertain: bool) -> Self:
        return self
