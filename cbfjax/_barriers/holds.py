"""When commands get lost, the last one stays on: it must be safe for every length of hold."""

import dataclasses
import functools
import operator
from typing import TypeVar

import jax.numpy as jnp

from .base import Constraint
from .local import LocalConstraint, QpConstraint, StateCheck, Verdict
from .operating_point import Iterate, OperatingPoint

Point = TypeVar("Point", OperatingPoint, Iterate)


def held_longer(now: Point, holds: int) -> Point:
    """The same point or iterate, for an input that stays on for so many holds."""
    if holds == 1:
        return now
    dt = holds * now.dt
    longer = dataclasses.replace(now, dt=dt, alpha=jnp.minimum(now.alpha, 1 / dt))
    return (
        dataclasses.replace(longer.trying(now.u), lenient=now.lenient)
        if isinstance(now, Iterate)
        else longer
    )


class EveryHold(LocalConstraint):
    """The guard tests each length, since the next call may come at any. The two ends get rows."""

    forms: tuple[LocalConstraint, ...]  # for one hold, for two, and so on

    def rows(self, now: Iterate) -> list[QpConstraint]:
        return self.forms[0].rows(now) + self.forms[-1].rows(held_longer(now, len(self.forms)))

    def guard(self, now: Iterate) -> Verdict:
        verdicts = [form.guard(held_longer(now, holds)) for holds, form in enumerate(self.forms, 1)]
        return Verdict(
            *(functools.reduce(operator.and_, one) for one in zip(*verdicts, strict=True))
        )

    def check(self, now: OperatingPoint) -> StateCheck:
        return self.forms[0].check(now)

    @property
    def can_corner(self) -> bool:
        return self.forms[0].can_corner


def for_every_hold(one: Constraint | LocalConstraint, now: OperatingPoint) -> LocalConstraint:
    forms = tuple(
        one._at(held_longer(now, holds)) if isinstance(one, Constraint) else one
        for holds in range(1, now.stopping.missed + 2)
    )
    return EveryHold(forms) if len(forms) > 1 else forms[0]
