"""Allow for an autopilot that leans as if it hovered, as PX4 does by default.

Its level acceleration is the command times 1 + u_z/g, so it brakes weakly in a dive and overshoots
in a climb. The model leaves that out. The brake keeps back the input that makes up for it, and the
rows get the margins of a push, within which they do so at the next call.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._certify.extents import extents, support
from .._filter import SafetyFilter
from .._limits import Intersection, Limits, Polytope
from .._stopping.bounds import UncertaintyBounds
from .._systems.multirotor import GRAVITY, Multirotor
from .._uncertainty import Uncertainty
from .bounded import Plan

_UP = np.array([0.0, 0.0, 1.0])


class Leaning(NamedTuple):
    share: float  # of a level command, that acts in the steepest dive
    push: np.ndarray  # the most by which the acceleration differs from the command

    def left_of(self, limits: Limits) -> Limits:
        """What that dive leaves of limits on the acceleration."""
        factors = jnp.array([self.share, self.share, 1])
        if isinstance(limits, Intersection):
            return Intersection(tuple(map(self.left_of, limits.parts)))  # type: ignore[arg-type]
        if isinstance(limits, Polytope):
            return eqx.tree_at(lambda one: one.normals, limits, limits.normals / factors[None])
        return jax.tree.map(lambda bound: bound * factors, limits)

    def weakened(self, plan: Plan) -> Plan:
        if plan.braking is None:
            return plan._replace(gamma=self.share * plan.gamma)
        return plan._replace(braking=self.left_of(plan.braking))

    def added_to(self, bounds: UncertaintyBounds | None, dt: float) -> UncertaintyBounds:
        bounds = bounds or UncertaintyBounds.of_offset(jnp.zeros(3), dt)
        return dataclasses.replace(bounds, push=bounds.push + self.push, is_exact=False)


def leaning_of(filt: SafetyFilter, world: Uncertainty | None) -> Leaning | None:
    """None if the world says how the drone differs from the model, as one from `fit` does."""
    system, inputs = filt.system, filt.inputs
    if world is not None and (world.disturbance is not None or world._has_wrong_model):
        return None
    if not isinstance(system, Multirotor) or inputs is None:
        return None
    level = extents(inputs, 3)[:2]
    down = np.clip(support(inputs, -_UP) / GRAVITY, 0, 1 - float(system.min_thrust))
    up = np.clip(support(inputs, _UP) / GRAVITY, 0, float(system.max_thrust) - 1)
    if not np.isfinite(level).all():
        return None
    return Leaning(float(1 - down), np.append(max(down, up) * level, 0))
