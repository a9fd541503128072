"""A constraint within one guarded call, and the forms in which it answers."""

import abc
import functools
import operator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._solvers.problem import NormBound
from .._status import Status
from .operating_point import Iterate, OperatingPoint

Flags = Array | bool


class Rows(NamedTuple):
    """constant + on_input·u + on_alpha·α + on_m·M ≥ 0, with None for zeros.

    In a guarded call, `slack` is the part of each row that may be given up, or None for all that
    the brake does not meet. A `soft` row gives up the rest before any other does.
    """

    constant: Array
    on_input: Array | None = None
    on_alpha: Array | None = None
    on_m: Array | None = None
    slack: Array | None = None
    soft: Flags = False


class Floor(NamedTuple):
    """α ≥ least."""

    least: Float[Array, ""]


QpConstraint = Rows | NormBound | Floor


class Verdict(NamedTuple):
    """Whether an iterate passes the tests that the brake would pass, and those that it may not."""

    hard: Flags
    soft: Flags = True


class StateCheck(NamedTuple):
    """What one constraint makes of the present state."""

    inside: Bool[Array, ""]
    blocked: Flags = False  # the way to a stop runs into something, so the command is set aside
    full_braking: Flags = False  # only the hardest brake keeps the promise
    clearances: Array | None = None  # one for each of the constraint's names
    finite: Flags = True
    status: Status = Status.OUTSIDE  # what to report if the state is not inside
    first_name: int | None = None  # where its names begin, if they are another constraint's


class LocalConstraint(eqx.Module):
    @abc.abstractmethod
    def rows(self, now: Iterate) -> list[QpConstraint]:
        """Conditions on the input, linear in it, that the brake satisfies."""

    @abc.abstractmethod
    def guard(self, now: Iterate) -> Verdict:
        """The exact test. Safety rests on it alone."""

    @abc.abstractmethod
    def check(self, now: OperatingPoint) -> StateCheck: ...

    @property
    def can_corner(self) -> bool:
        """Whether it may ask for something that the brake does not give."""
        return False


class Together(LocalConstraint):
    """Several that share their names. The first one tells the status."""

    parts: tuple[LocalConstraint, ...]

    def rows(self, now: Iterate) -> list[QpConstraint]:
        return [block for one in self.parts for block in one.rows(now)]

    def guard(self, now: Iterate) -> Verdict:
        verdicts = zip(*(one.guard(now) for one in self.parts), strict=True)
        return Verdict(*(functools.reduce(operator.and_, one) for one in verdicts))

    def check(self, now: OperatingPoint) -> StateCheck:
        def both(a: StateCheck, b: StateCheck) -> StateCheck:
            least = [one.clearances for one in (a, b) if one.clearances is not None]
            return a._replace(
                inside=a.inside & b.inside,
                blocked=a.blocked | b.blocked,
                full_braking=a.full_braking | b.full_braking,
                clearances=functools.reduce(jnp.minimum, least),
                finite=a.finite & b.finite,
            )

        return functools.reduce(both, [one.check(now) for one in self.parts])

    @property
    def can_corner(self) -> bool:
        return any(one.can_corner for one in self.parts)
