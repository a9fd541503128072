"""A robot with v̇ = (c − v)/T for a command c: its acceleration lags behind u = ċ by T."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import all_finite, cast
from .._filter.call import call_filter
from .._obstacles.obstacles import Obstacles
from .._stopping.lag import respond
from .base import BaseGuard, mass_of
from .command import Command, aim_for
from .details import details_of
from .outputs import VelocityOutput
from .step import slower


@jax.jit
def lagged_step(
    guard: BaseGuard, x: Array, command: Command, acting: Array, obstacles: Obstacles | None
) -> VelocityOutput:
    guard, (ramp, modelled) = cast(guard, x.dtype), acting
    assert guard.filter._lag is not None
    times, mass, dt = guard.filter._lag.times, mass_of(guard.filter), guard._dt
    own = guard._layout.join(jnp.zeros_like(guard._layout.split(x)[0]), ramp)
    aim = aim_for(guard, own, command)
    filt = guard.filter if command.speed is None else slower(guard, own, aim.limits.share).filter
    out = call_filter(filt, x, aim.u, obstacles, acting=mass * (ramp - modelled) / times)
    # The filter cannot brake a robot that it cannot see, but the last command is known here.
    brake = aim_for(guard, own, Command(jnp.zeros_like(ramp), None, None)).u
    u = jnp.where(all_finite(x), out.u, brake)
    # Held, the mean of the ramp moves q + Tv as far as the ramp would.
    held, ramp = ramp + dt * u / mass / 2, ramp + dt * u / mass
    acting = jnp.stack([ramp, respond(modelled, held, times, dt)[0]])
    held = jnp.where(jnp.isfinite(held), held, 0)
    sent = guard._layout.join(guard._layout.split(own)[0], held)
    details = details_of(guard, x, command, aim, out, sent)
    return VelocityOutput._of((held, u, out.ok, out.status, acting, *details))
