"""From a wanted velocity or position to the input that is handed to the filter."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import all_finite, cast
from .base import BaseGuard, mass_of
from .motion import Kinematics, to_position, to_velocity
from .scaling import toward
from .target import nearest_rest


class Command(NamedTuple):
    """A velocity or a position; and a share of the speed limits, or None for all."""

    velocity: Array | None
    position: Array | None
    speed: Array | None


class Aim(NamedTuple):
    u: Float[Array, " n"]  # NaN for a command that is not sound
    limits: Kinematics
    target: Array | None = None
    spare: Array | None = None  # the velocity left over from a step that one hold made


@jax.jit
def nominal(guard: BaseGuard, x: Array, command: Command) -> Array:
    return aim_for(cast(guard, x.dtype), x, command).u


def aim_for(guard: BaseGuard, x: Array, command: Command) -> Aim:
    (q, v), (velocity, position, speed) = guard._layout.split(x), command
    wanted = velocity if position is None else position
    assert wanted is not None
    share = jnp.ones((), x.dtype) if speed is None else speed
    sound = all_finite(wanted) & (share >= 0) & (share <= 1)
    wanted, limits = jnp.where(sound, wanted, 0), guard._kinematics(jnp.where(sound, share, 1))
    target = spare = None
    if not guard.filter.safe_set._backup.is_straight:
        acceleration = toward(guard, wanted, v, limits.share)
    elif position is None:
        acceleration = to_velocity(wanted, v, limits)
    else:
        if any(guard.continuous):
            turns = jnp.where(np.array(guard.continuous), jnp.round((q - wanted) / math.tau), 0)
            wanted += math.tau * turns
        target = nearest_rest(guard.filter.safe_set, wanted) if guard.slide else wanted
        acceleration, spare = to_position(target, q, v, limits)
    return Aim(
        jnp.where(sound, mass_of(guard.filter) * acceleration, jnp.nan), limits, target, spare
    )
