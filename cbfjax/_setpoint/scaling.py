"""Velocity commands for a robot whose way is curved. Scaling one keeps its curvature."""

import jax.numpy as jnp
from jaxtyping import Array

from .._limits import trim
from .._sides import Sides
from .base import BaseGuard
from .motion import within


def toward(guard: BaseGuard, wanted: Array, v: Array, share: Array | float = 1.0) -> Array:
    """The input that heads for `wanted` at full effort. The limits keep its curvature."""
    filt, zero = guard.filter, jnp.zeros_like(v)
    speeds, scaled = filt.safe_set.velocity, guard._layout.braked(wanted)
    steering = trim(speeds, wanted - scaled)
    if guard.slide:  # With no reverse, it may still turn on the spot.
        scaled = jnp.where(trim(speeds, scaled) == 0, 0, scaled)
    most = Sides.traced(speeds, v).share_within(zero, scaled)
    u = (steering + jnp.minimum(share * jnp.minimum(most, 1e9), 1) * scaled - v) / guard._dt
    along = guard._layout.braked(u)
    return within(filt.inputs, within(filt.inputs, along) + within(filt.inputs, u - along))


def stopping(guard: BaseGuard, v: Array, u_nom: Array) -> Array:
    """The input that `slide=False` slows toward. A car goes on steering as it is told."""
    braked = guard._layout.braked
    return braked(toward(guard, v - braked(v), v)) + u_nom - braked(u_nom)
