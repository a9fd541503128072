"""What a backup policy is."""

import abc
import math
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._limits import Limits
from .flow import Flow

Module = TypeVar("Module", bound=eqx.Module)

MOST_HOLDS = 2000


class Ending(NamedTuple):
    """What follows the horizon. If no level is below 0, the robot stays for ever within ±`error`
    of the line through the `knots`, and no level falls below 0 again."""

    levels: Float[Array, " levels"]
    knots: Float[Array, "knots size"]  # two or more
    error: Float[Array, " size"]


class BackupPolicy(eqx.Module):
    """A feedback that takes the robot, within `holds`, to a set that it never leaves."""

    saved_as: ClassVar[str | None] = None  # the name of a kind whose fields are all plain numbers

    if TYPE_CHECKING:

        @property
        def holds(self) -> int: ...

    @abc.abstractmethod
    def input(self, x: Array, flow: Flow) -> Float[Array, " m"]:
        """It is cut to the limits afterwards."""

    @abc.abstractmethod
    def ending(self, x: Array, flow: Flow) -> Ending:
        """For a robot that is at x when the horizon ends."""

    @property
    def name(self) -> str:
        return type(self).__name__

    def proof(self, flow: Flow, inputs: Limits | None) -> str | None:
        """Why the ending is certain for this model and these limits, if that can be shown."""
        return None

    def parameters(self, key: PRNGKeyArray, scales: Array) -> PyTree:
        """What `tune` may learn, each of about unit size. `scales` are the sizes of the states."""
        return None

    def with_parameters(self, parameters: PyTree, scales: Array) -> Self:
        return self


def holds_in(horizon: float, dt: float) -> int:
    if (holds := math.ceil(horizon / dt * (1 - 1e-9))) > MOST_HOLDS:
        raise ValueError(
            f"A horizon may have {MOST_HOLDS:,} holds at most, and {horizon:g} s has {holds:,}. "
            "Shorten it, or raise dt."
        )
    return holds


def replaced(module: Module, **fields: object) -> Module:
    """A copy with other fields, static ones too, that does not go through the constructor."""
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed
