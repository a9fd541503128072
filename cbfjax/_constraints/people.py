"""Obstacles of which only a bound on the speed is known: the robot must stop before they arrive."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .doubt import longest_time
from .nearest import FAR
from .situation import Rules

_AT_REST = 0.05  # a time to stop, in holds, that counts as none


def travel(rules: Rules, speed: Array, time: Array, lead: Any) -> Array:
    """How far they can come while the robot stops. The paper's brake never quite does."""
    if rules.brake.limits is None:
        return jnp.where(speed > 0, 2 * FAR, jnp.zeros_like(speed))
    return speed * (time + lead)


def is_at_rest(rules: Rules, time: Array, dt: float) -> Bool[Array, ""]:
    brake, doubt = rules.brake, rules.doubt
    shaken = 0.0 if doubt is None else longest_time(brake, doubt.in_speed)
    return (time <= _AT_REST * dt + shaken) & (brake.limits is not None)
