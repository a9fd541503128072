"""One call: from a command to an input, through the filter, to the next set-point."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import cast
from .._constraints.state import states_in
from .._filter.call import call_filter
from .._limits import gauge, scaled, trim
from .._obstacles.obstacles import Obstacles
from .._status import Status
from .base import BaseGuard, mass_of
from .command import Command, aim_for
from .details import details_of
from .motion import to_velocity
from .outputs import SetpointOutput, SmoothedOutput
from .rest import at_rest
from .scaling import stopping, without_travel
from .smoothing import Window, foreseen, mean, status_of
from .straight import Line, Output, slowed

_LEAST_SHARE = 1e-3  # of the speed limits, since the filter needs 0 strictly inside them


@jax.jit
def step(
    guard: BaseGuard, window: Window, command: Command, obstacles: Obstacles | None
) -> SetpointOutput | SmoothedOutput:
    (guard, obstacles), x = cast((guard, obstacles), window.dtype), window[0]
    aim, ahead = aim_for(guard, x, command), foreseen(guard, obstacles)
    is_full = command.speed is None or not guard.filter.safe_set._backup.is_straight
    own = guard if is_full else slower(guard, x, aim.limits.share)
    out = filtered(own, x, aim.u, ahead, aim.velocity)
    # Against time, another brake than the one that was tested is not known to be safe.
    is_timed = bool(states_in(guard)) or getattr(obstacles, "acceleration", None) is not None
    if command.velocity is not None and not (guard.filter.safe_set._backup.is_straight or is_timed):
        out = without_travel(guard, x, command.velocity, aim.u, out)
    after, u = at_rest(guard, aim, x, moved(guard, x, out.u), out.u)
    if guard.jerk is None:
        details = details_of(guard, x, command, aim, out, after)
        return SetpointOutput._of((after, u, out.ok, out.status, *details))
    sent = smoothed(guard, window, after, out.status, obstacles)
    return SmoothedOutput._of((*sent, *details_of(guard, x, command, aim, out, sent.x)))


def filtered(
    guard: BaseGuard,
    x: Array,
    u_nom: Array,
    obstacles: Obstacles | None,
    wanted: Array | None = None,
) -> Output:
    """`wanted` is the velocity that `u_nom` leads toward, if that was the command."""

    def call(u: Array) -> Output:
        return call_filter(guard.filter, x, u, obstacles)

    if guard.slide:
        return call(u_nom)
    v = guard._layout.split(x)[1]
    if not guard.filter.safe_set._backup.is_straight:
        return slowed(call, Line(stopping(guard, v, u_nom), u_nom))
    brake = to_velocity(jnp.zeros_like(v), v, guard._kinematics(jnp.ones((), x.dtype)))
    mass = mass_of(guard.filter)
    rate = mass / guard._dt
    aligned = None if wanted is None else Line(-rate * v, rate * (wanted - v))
    return slowed(call, Line(mass * brake, u_nom), aligned, guard.filter.inputs)


def moved(guard: BaseGuard, x: Array, u: Array) -> Array:
    return guard.filter.system._after(x, u / mass_of(guard.filter), guard._dt)


def smoothed(
    guard: BaseGuard, window: Window, newest: Array, status: Array, obstacles: Obstacles | None
) -> SmoothedOutput:
    change = guard._layout.split(newest - window[-1])[1] / len(window)
    u = trim(guard.filter.inputs, mass_of(guard.filter) * change / guard._dt)
    window = jnp.concatenate([newest[None], window[:-1]])
    sent = mean(window)
    status = status_of(guard, sent, status, obstacles)
    u = jnp.where(jnp.isfinite(u), u, 0)
    return SmoothedOutput(sent, u, status == Status.SOLVED.value, status, window.ravel())


def slower(guard: BaseGuard, x: Array, share: Array) -> BaseGuard:
    """With speed limits that come down with the set-point, so that it cannot slide any faster."""
    speeds = guard.filter.safe_set.velocity
    assert speeds is not None
    share = jnp.clip(jnp.fmax(share, gauge(speeds, guard._layout.split(x)[1])[0]), _LEAST_SHARE, 1)
    return eqx.tree_at(lambda one: one.filter.safe_set.velocity, guard, scaled(speeds, share))
