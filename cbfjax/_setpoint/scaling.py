"""Velocity commands for a robot whose way is curved. Scaling one keeps its curvature."""

import jax.numpy as jnp
from jaxtyping import Array

from .._limits import trim
from .._linalg import norm
from .._sides import Sides
from .base import BaseGuard
from .motion import within
from .straight import Output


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


def without_travel(guard: BaseGuard, x: Array, wanted: Array, u_nom: Array, out: Output) -> Output:
    """The brake, in place of an answer that turns a spin or a stop into travel.

    The brake needs no test, unless the world can push the robot.
    """
    if (
        getattr(guard._layout, "steered", False)
        or guard.filter.safe_set._states().stopping.is_uncertain
    ):
        return out
    v = guard._layout.split(x)[1]
    own, asked = (norm((v + guard._dt * u)[:-1]) for u in (out.u, u_nom))
    rounding = float(jnp.finfo(v.dtype).eps) ** 0.5 * guard._dt * (norm(out.u) + norm(u_nom))
    travels = out.ok & jnp.all(wanted[:-1] == 0) & (own > asked + rounding)
    return out._replace(u=jnp.where(travels, stopping(guard, v, u_nom), out.u))
