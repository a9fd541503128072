"""What a set-point filter is made of, as its traced code reads it."""

from typing import Self

import equinox as eqx
from jaxtyping import Array

from .._arrays import Jittable
from .._filter import SafetyFilter
from .._limits import Box, Limits, parts_of, scaled
from .._systems.layout import Layout
from .motion import Kinematics


class BaseGuard(Jittable):
    filter: SafetyFilter
    jerk: tuple[float, ...] | None = eqx.field(static=True)
    slide: bool = eqx.field(static=True)
    continuous: tuple[bool, ...] = eqx.field(static=True)
    _window: int = eqx.field(static=True)  # how many filtered set-points each sent one averages

    @property
    def delay(self) -> float:
        """The seconds by which a limit on jerk delays the set-points."""
        return (self._window - 1) * self._dt / 2

    @property
    def _dt(self) -> float:
        assert self.filter.dt is not None
        return self.filter.dt

    @property
    def _layout(self) -> Layout:
        return self.filter.system.layout

    def _around(self, filt: SafetyFilter | None) -> Self:
        """The same options, on a changed copy of `filter` that has the same limits and margins."""
        return eqx.tree_at(lambda guard: guard.filter, self, filt, is_leaf=lambda one: one is None)

    def _kinematics(self, share: Array) -> Kinematics:
        limits = acceleration_limits(self.filter), self.filter.safe_set.velocity
        boxes = all(isinstance(part, Box) for one in limits for part in parts_of(one))
        return Kinematics(*limits, share, self._dt, by_axis=self.slide and boxes)


def mass_of(filt: SafetyFilter) -> Array | float:
    assert filt.system._point_mass is not None
    return filt.system._point_mass


def acceleration_limits(filt: SafetyFilter) -> Limits:
    assert filt.inputs is not None
    return scaled(filt.inputs, 1 / mass_of(filt))
