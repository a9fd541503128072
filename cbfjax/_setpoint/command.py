"""From a wanted velocity or position to the input that is handed to the filter."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import all_finite, cast
from .base import BaseGuard, mass_of
from .motion import Kinematics, to_velocity
from .position import to_moving, to_position
from .scaling import toward
from .target import nearest_rest


class Command(NamedTuple):
    """A velocity, a position or both; and a share of the speed limits, or None for all."""

    velocity: Array | None
    position: Array | None
    speed: Array | None
    feeds: Array | None = None  # if given, whether the velocity beside a position counts


class Feed(NamedTuple):
    """A velocity that may be absent, so that one compiled program serves both kinds of call."""

    velocity: Array
    is_given: Array


class Aim(NamedTuple):
    u: Float[Array, " n"]  # NaN for a command that is not sound
    limits: Kinematics
    target: Array | None
    moved: Array  # whether the target is not the wanted position, since that is past a wall
    velocity: Array | None  # that it leads toward, if no position was given


@jax.jit
def nominal(guard: BaseGuard, x: Array, command: Command) -> Array:
    return aim_for(cast(guard, x.dtype), x, command).u


def aim_for(guard: BaseGuard, x: Array, command: Command) -> Aim:
    (q, v), (velocity, position, speed, feeds) = guard._layout.split(x), command
    wanted = velocity if position is None else position
    assert wanted is not None
    share = jnp.ones((), x.dtype) if speed is None else speed
    sound = all_finite(wanted) & (share >= 0) & (share <= 1)
    sound &= True if velocity is None else all_finite(velocity)
    wanted, limits = jnp.where(sound, wanted, 0), guard._kinematics(jnp.where(sound, share, 1))
    target = allowed = None
    if not guard.filter.safe_set._backup.is_straight:
        acceleration = toward(guard, wanted, v, limits.share)
    elif position is None:
        acceleration, allowed = to_velocity(wanted, v, limits), limits.allowed(wanted)
    else:
        wanted = unwrapped(guard, wanted, q)
        target = nearest_rest(guard.filter.safe_set, wanted) if guard.slide else wanted
        if velocity is None:
            acceleration = to_position(target, q, v, limits)
        else:
            velocity = jnp.where(sound, velocity, 0)
            acceleration = to_moving(target, velocity, target - wanted, q, v, limits)
            if feeds is not None:
                acceleration = jnp.where(feeds, acceleration, to_position(target, q, v, limits))
    moved = jnp.asarray(False) if target is None else jnp.any(target != wanted)
    u = jnp.where(sound, mass_of(guard.filter) * acceleration, jnp.nan)
    return Aim(u, limits, target, moved, allowed)


def unwrapped(guard: BaseGuard, wanted: Array, q: Array) -> Array:
    """`wanted`, with each continuous joint turned to within half a turn of `q`."""
    if not any(guard.continuous):
        return wanted
    turns = jnp.where(np.array(guard.continuous), jnp.round((q - wanted) / math.tau), 0)
    return wanted + math.tau * turns
