"""What a condition on a backup's trajectory is."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._barriers.base import Constraint
from .._constraints.avoid import Avoid
from .._limits import Box
from .flow import Chord

ABSENT = 1e12  # the margin of what is not there


class Condition(eqx.Module):
    """A few margins, of which each gets rows and a stand-off of its own."""

    is_length: ClassVar[bool] = True  # whether `stand_off=` applies to it
    least_stand_off: ClassVar[float] = 0.0  # in its own units, for the error of its rows

    @abc.abstractmethod
    def margins(self, chord: Chord) -> Float[Array, " kinds"]:
        """All are at least 0 only if every state of the chord is allowed."""

    def allowed(self, x: Array, dt: float) -> Box | None:
        """Limits on the input that is held from x. They hold 0, and have no stand-off."""
        return None

    @property
    def is_seen(self) -> bool:
        """Whether it holds things that were given at the call, and so may have come too late."""
        return False

    def assumptions(self, x: Array) -> dict[str, str]:
        """What its margins rest on, as in `Constraint`. `x` is any state."""
        return {}


class OfConstraint(Condition):
    """One that stands for a user's constraint on the position or the body."""

    constraint: Constraint

    @property
    def is_seen(self) -> bool:
        return isinstance(self.constraint, Avoid) and self.constraint._sees

    def _if_usable(self, margins: Array) -> Array:
        """NaN if what was seen is not finite."""
        if not (isinstance(one := self.constraint, Avoid) and self.is_seen):
            return margins
        for part in (one, *one._fields()):
            margins = jnp.where(part._report()[0], margins, jnp.nan)
        return margins
