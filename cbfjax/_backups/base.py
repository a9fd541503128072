"""What a backup is, and the safe states that follow from it."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._barriers.base import Constraint
from .._barriers.local import LocalConstraint
from .._barriers.nearest import Vector
from .._barriers.operating_point import OperatingPoint
from .._barriers.timed import TimedConstraint
from .._constraints.accelerating import seeing
from .._constraints.cells import Cells
from .._constraints.neighbours import Neighbours
from .._constraints.speed import Speed
from .._geometry import Region
from .._limits import Limits, check_limits, surrounds_zero
from .._obstacles.obstacles import Obstacles
from .._refusals import Refusal
from .._stopping.brake import Segment
from .._stopping.committed import Stretch
from .._stopping.kinematics import Kinematics
from .._stopping.lag import Lag
from .._stopping.stopping import Stopping
from .._stopping.tube import Way
from .._systems.base import System
from .._systems.layout import Layout


class Backup(eqx.Module):
    """The way that a robot takes to rest when the guard refuses every other input.

    A safe set stores one. Other packages may rely on `is_straight`: the robot can then move along
    each axis of the region, and its way is a segment, which a convex set holds with its ends.
    """

    is_straight: eqx.AbstractClassVar[bool]
    brakes: ClassVar[bool] = True  # If not, it is a policy, and only `_rollout` knows its way.
    name: eqx.AbstractClassVar[str]  # of the way's shape, for a claim's text

    @abc.abstractmethod
    def layout(self, region: Region) -> Layout:
        """Where the positions and velocities lie in a state."""

    @abc.abstractmethod
    def limits(
        self, region: Region, velocity: Limits | None, braking: Limits | None
    ) -> tuple[Limits | None, Limits | None]:
        """The user's limits on the velocity and the brake, checked, as limits on all of v."""

    @abc.abstractmethod
    def states(
        self,
        cells: Cells,
        velocity: Limits | None,
        constraints: tuple[Constraint, ...],
        stopping: Stopping,
    ) -> "States":
        """The states from which this way is clear."""

    @abc.abstractmethod
    def suits(self, system: System) -> bool:
        """Whether that system can follow it."""

    def names(self, constraints: Sequence[Constraint]) -> tuple[str, ...]:
        """What each of a call's clearances is about."""
        return tuple(name for one in constraints for name in one._names)

    @property
    def speed_slack(self) -> Array | float:
        """The rounding allowed past a speed limit of 0, on which a robot with no reverse rests."""
        return 0.0

    def fitted(self, states: Callable[[], "States"]) -> Self:
        """Itself, with whatever it works out once from the region and the limits."""
        return self

    def on(self, system: System) -> Self:
        """Itself for another system of the same kind, so that a gradient reaches that one."""
        return self

    def tracking_box(self, error: Array) -> Array:
        """A user's `tracking_error`, as one number or a bound for each axis of v's integral."""
        return error


class States(eqx.Module):
    """A safe set taken apart: the states whose way lies in one of the `cells`, and meets the rest.

    Each method that takes x is given the state that the filter runs on, unless it says otherwise.
    """

    cells: Cells
    speed_limits: tuple[Speed, ...]  # one, or none
    constraints: tuple[Constraint, ...]
    stopping: Stopping
    backup: eqx.AbstractVar[Backup]
    # These need only the `kinematics`. Each method that answers for the constraints ends with them.
    timed: tuple[TimedConstraint, ...] = eqx.field(default=(), kw_only=True)

    @property
    def kinematics(self) -> Kinematics:
        return Kinematics(self.stopping.layout)

    def way(self, dt: float = 0.0) -> Way:
        return Way(self.kinematics, self.stopping, dt)

    def timed_at(self, now: OperatingPoint, x: Array) -> list[LocalConstraint]:
        return [one.local(self.way(now.dt), now, x) for one in self.timed]

    def timed_levels(self, x: Array) -> list[Array]:
        return [one.level(self.way(), x) for one in self.timed]

    def timed_heights(self, q: Array, v: Array) -> list[Array]:
        return [one.heights(self.way(), self.stopping.layout.join(q, v)) for one in self.timed]

    def timed_meets(self, stretch: Stretch, low: Array, high: Array, rests: Array) -> list[Array]:
        return [one.meets(self.way(), stretch, low, high, rests) for one in self.timed]

    @property
    def drawn_within(self) -> list[Limits]:
        """Limits on v that hold for the states that are drawn."""
        return [one.limits for one in self.speed_limits]

    @property
    def dodges(self) -> bool:
        """Whether the robot can brake in the frame of a thing that moves."""
        return False

    @abc.abstractmethod
    def shared(self, now: OperatingPoint, x: Array) -> tuple[Constraint | LocalConstraint, ...]:
        """What a call must keep in every cell. The backup's own input must keep each of them."""

    @abc.abstractmethod
    def cell_levels(self, x: Array) -> Float[Array, " cells"]:
        """The part of B(x) that differs between cells, for a robot that starts at x."""

    @abc.abstractmethod
    def shared_level(self, x: Array) -> Float[Array, ""]:
        """The part of B(x) that is the same in every cell."""

    @abc.abstractmethod
    def clearance(self, q: Array, v: Array) -> Float[Array, ""]:
        """The least margin of a state itself among the constraints."""

    @abc.abstractmethod
    def clearances(self, q: Array, v: Array) -> list[Array]:
        """The same for each sphere and each thing apart, and for each other margin."""

    @abc.abstractmethod
    def stop(self, x: Array) -> Array:
        """The q at which a robot that starts at x comes to rest."""

    @abc.abstractmethod
    def places(self, x: Array, shares: Array) -> Float[Array, "shares d"]:
        """Positions at these shares of the way that the guard tests, for a start at x."""

    @abc.abstractmethod
    def lead(self, system: System, x: Array, acting: Array, lag: Lag) -> Array:
        """The state that the filter runs on, for a robot at x whose input lags."""

    @abc.abstractmethod
    def lead_line(self, stretch: Stretch, shares: Array) -> tuple[Array, Array, Array]:
        """At shares of a lag: positions, how far off them the robot can be, and the sag between."""

    @abc.abstractmethod
    def meets(self, stretch: Stretch, low: Array, high: Array, rests: Array) -> list[Array]:
        """Between two shares of a committed stretch, the least height and what its width leaves.

        The first pair is the region's, and each constraint's follows.
        """

    @abc.abstractmethod
    def capsule(self, x: Array, at_start: bool = False) -> tuple[Segment, Array]:
        """A segment, and a distance from it within which the position stays as it brakes.

        Under a lag, x is the robot's own state `at_start`, and else the one that leads it.
        """

    @abc.abstractmethod
    def among(self, near: Neighbours, x: Array) -> tuple[LocalConstraint, ...]:
        """What keeps the capsule on its own side of the planes in a fleet."""

    @abc.abstractmethod
    def taken(self, normal: Vector, boxes: Array) -> Array:
        """What errors within ±`boxes` take from the heights over planes with these normals."""

    @abc.abstractmethod
    def stride(self, velocities: Array, inputs: Limits | None, dt: float) -> Array:
        """A guess at the most that a stopping point moves in a hold. Safety does not rest on it."""

    def barrier(self, x: Array) -> Float[Array, ""]:
        level = jnp.minimum(jnp.max(self.cell_levels(x)), self.shared_level(x))
        return jnp.where(jnp.any(jnp.isnan(x)), jnp.nan, level)

    def lagged(self, obstacles: Obstacles | None) -> Obstacles | None:
        return None if obstacles is None else self.stopping.lagged(obstacles, self.dodges)

    def seeing(self, obstacles: Obstacles | None) -> Self:
        """The same, with obstacles given at run time."""
        if obstacles is None:
            return self
        constraints, timed = seeing(self.constraints, obstacles)
        own = tuple(one.seeing(obstacles) for one in self.timed)
        return dataclasses.replace(self, constraints=constraints, timed=own).with_timed(timed)

    def with_timed(self, timed: tuple[TimedConstraint, ...]) -> Self:
        if timed and self.stopping.lag is not None:
            raise Refusal.TIMED_LAG.error()
        return dataclasses.replace(self, timed=(*self.timed, *timed))

    def later(self, seconds: Array | float) -> Self:
        """The same, for a call that is so much later. Obstacles are aged before they are seen."""
        return dataclasses.replace(self, timed=tuple(one.later(seconds) for one in self.timed))


def check_stoppable(name: str, limits: Limits | None, n: int, strictly: bool = True) -> None:
    check_limits(name, limits, n)
    if not surrounds_zero(limits, n, strictly):
        raise ValueError(f"{name} must have 0 strictly inside it, or the robot cannot stop.")


def least(values: list[Array], like: Array) -> Array:
    return functools.reduce(jnp.minimum, values, jnp.asarray(jnp.inf, like.dtype))
