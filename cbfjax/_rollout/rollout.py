"""Policies as a filter's backup, and the safe states that follow from them."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import all_finite, is_traced
from .._backups.base import Backup, States, least
from .._barriers.base import Constraint
from .._constraints.avoid import with_obstacles
from .._constraints.cells import Cells
from .._geometry import Region
from .._kernel import in_kernel_differentiable
from .._limits import Box, Limits, check_limits
from .._linalg import norm
from .._obstacles.obstacles import Obstacles
from .._refusals import Refusal
from .._stopping.stopping import Stopping
from .._systems.base import System
from .._systems.layout import Layout
from .conditions import check_constraints, conditions_of
from .course import Course
from .flow import Chord, Flow
from .policy import BackupPolicy


class Rollout(Backup):
    """A state is safe if one of the policies keeps every margin from it, and ends in its set.

    Attributes:
        spreads: for each policy, the stand-off of each margin and then of each terminal level,
            over ε/γ.
        extent: a box round the safe states' v, from which they are drawn.
        push: the bound on the disturbance of each input.
    """

    is_straight: ClassVar[bool] = False
    brakes: ClassVar[bool] = False
    name: ClassVar[str] = "trajectory"
    flow: Flow
    policies: tuple[BackupPolicy, ...]
    spreads: tuple[Float[Array, " kinds+levels"], ...]
    extent: Box
    inputs: Limits | None
    centre: Float[Array, " m"]
    push: Float[Array, " m"]
    reserve: Float[Array, " m"]
    width: Float[Array, " size"]
    delay: int = eqx.field(static=True)

    def layout(self, region: Region) -> Layout:
        return self.flow.system.layout

    def limits(
        self, region: Region, velocity: Limits | None, braking: Limits | None
    ) -> tuple[Limits | None, Limits | None]:
        if braking is not None:
            raise ValueError("A filter with a backup policy has no braking set.")
        check_limits("velocity", velocity, self.layout(region).n)
        return velocity, None

    def states(
        self,
        cells: Cells,
        velocity: Limits | None,
        constraints: tuple[Constraint, ...],
        stopping: Stopping,
    ) -> "RolloutStates":
        return RolloutStates(cells, (), constraints, stopping, self, velocity)

    def fitted(self, states: Callable[[], States]) -> Self:
        own = states()
        assert isinstance(own, RolloutStates)
        check_constraints(self.flow.system, own.constraints, own.timed)
        course = own.course
        ending = jax.eval_shape(functools.partial(course.ending, self.policies[0]), self.width)
        if sum(map(len, ending)) != len(self.spreads[0]):
            raise ValueError("The backup was designed for other walls or limits. Design it again.")
        return self

    def suits(self, system: System) -> bool:
        return (system.layout, system.m) == (self.flow.system.layout, self.flow.system.m)

    def on(self, system: System) -> Self:
        if system is self.flow.system:
            return self
        kinds = {jax.tree.structure(one) for one in (system, self.flow.system)}
        is_linear = self.flow.is_linear and len(kinds) == 1
        flow = dataclasses.replace(self.flow, system=system, is_linear=is_linear)
        return dataclasses.replace(self, flow=flow)

    def names(self, constraints: Sequence[Constraint]) -> tuple[str, ...]:
        return tuple(type(one).__name__ for one in constraints)


def _needs_a_brake(*_: object, **_options: object) -> NoReturn:
    raise Refusal.POLICY_WRAPPER.error()


class RolloutStates(States):
    backup: Rollout
    velocity: Limits | None

    shared = places = lead = lead_line = meets = capsule = among = taken = _needs_a_brake

    @property
    def course(self) -> Course:
        own, constraints = self.backup, (*self.constraints, *self.timed)
        conditions = conditions_of(own.flow.system, self.cells.region, self.velocity, constraints)
        return Course(own.flow, conditions, own.inputs, own.centre, own.reserve, own.width)

    @property
    def drawn_within(self) -> list[Limits]:
        return [self.backup.extent]

    def levels(self, number: int, margins: Array) -> Array:
        """Of one policy, in the walls' units. The safe set keeps half of each stand-off."""
        return margins / self.backup.spreads[number] - self.stopping.stand_off / 2

    def own_levels(self, x: Array) -> Float[Array, " policies"]:
        """B(x) for each policy alone."""
        course, found = self.course, []
        for number, policy in enumerate(self.backup.policies):
            margins = course.follow(policy, x, course.input(policy, x), self.backup.delay)
            found.append(jnp.min(self.levels(number, margins.least)))
        return jnp.stack(found)

    def own_input(self, x: Array) -> Array:
        """That of the policy which leaves the most room."""
        inputs = [self.course.input(policy, x) for policy in self.backup.policies]
        return inputs[0] if len(inputs) == 1 else jnp.stack(inputs)[jnp.argmax(self.own_levels(x))]

    def _position(self, x: Array) -> Array:
        layout = self.stopping.layout
        return layout.position(layout.split(x)[0])

    def cell_levels(self, x: Array) -> Array:
        """The position's own depth. The trajectory may cross many cells."""
        heights = jnp.sum(self.cells.normals * self._position(x)[None, None], axis=-1)
        return jnp.min(heights + self.cells.offsets, axis=1)

    def shared_level(self, x: Array) -> Array:
        return in_kernel_differentiable(_best_level, self, x)

    def barrier(self, x: Array) -> Array:
        return jnp.where(all_finite(x), self.shared_level(x), jnp.nan)

    def clearances(self, q: Array, v: Array) -> list[Array]:
        x, conditions = self.stopping.layout.join(q, v), self.course.conditions
        own = conditions[len(conditions) - len(self.constraints) - len(self.timed) :]
        return [one.margins(Chord(x, x, jnp.zeros_like(x))) for one in own]

    def clearance(self, q: Array, v: Array) -> Array:
        return least([jnp.min(margins) for margins in self.clearances(q, v)], q)

    def stop(self, x: Array) -> Array:
        """Where the policy that leaves the most room is when its horizon ends."""
        ends = [self.course.states(one, x, one.holds)[-1] for one in self.backup.policies]
        return self.stopping.layout.split(jnp.stack(ends)[jnp.argmax(self.own_levels(x))])[0]

    def stride(self, velocities: Array, inputs: Limits | None, dt: float) -> Array:
        return norm(self.backup.extent.upper - self.backup.extent.lower) / 4

    def seeing(self, obstacles: Obstacles | None) -> Self:
        if obstacles is None:
            return self
        moves = obstacles.velocities, obstacles.acceleration, obstacles.unseen
        speeds = [obstacles.speed, *(field.speed for field in obstacles.fields or ())]
        known = [np.any(np.asarray(speed) > 0) for speed in speeds if not is_traced(speed)]
        if any(known) or any(one is not None for one in moves):
            raise Refusal.POLICY_MOVING.error()
        # Under a trace, a speed spoils the obstacle, and no call takes that for safe.
        is_still = functools.reduce(jnp.logical_and, [jnp.all(speed == 0) for speed in speeds])
        still = obstacles._with("speed", jnp.where(is_still, obstacles.speed, jnp.nan))
        still = still._each_field(
            lambda one: eqx.tree_at(
                lambda f: f.origin, one, jnp.where(is_still, one.origin, jnp.nan)
            )
        )
        return dataclasses.replace(self, constraints=with_obstacles(self.constraints, still))


def _best_level(states: RolloutStates, x: Array) -> Array:
    return jnp.max(states.own_levels(x))
