"""The inputs that brake."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._barriers.local import Flags
from .._barriers.operating_point import OperatingPoint
from .._limits import Limits
from .._linalg import matvec
from .._sides import Sides
from .._stopping.bounds import NOISE_DRIFT
from .._systems.base import pseudo_inverse

_LEEWAY = 3.0  # in pushes: one to undo the last, and the rest to win back the position it cost


class BackupInputs(NamedTuple):
    brake: Float[Array, " m"]
    backup: Float[Array, " m"]  # the brake or a harder one: what the guard falls back toward
    onward: Float[Array, " m"]  # G₂⁺v
    # For each axis, the change of input that answers a push. None if nothing pushes.
    leeway: Float[Array, "n m"] | None = None


def backup_inputs(now: OperatingPoint, limits: Limits | None, full_braking: Flags) -> BackupInputs:
    """They are zeros if G₂ has lost rank. Braking fully, to stop soonest, shortens the segment."""
    input_for, v = pseudo_inverse(now.gain, singular=0.0), now.stopping.layout.braked(now.v)
    brake, onward = input_for(-now.brake_rate * v - now.drift), input_for(v)
    leeway = None
    if (bounds := now.stopping.bounds) is not None and bounds.pushes:
        push = bounds.push + NOISE_DRIFT * now.stopping.brake.gamma * bounds.velocity_noise
        leeway = jax.vmap(input_for)(_LEEWAY * push[:, None] * np.eye(len(v), dtype=v.dtype))
    if full_braking is False:
        return BackupInputs(brake, brake, onward, leeway)
    hold = now.dt * (now.stopping.missed + 1)  # It must not reverse, however long it stays on.
    time = jnp.maximum(now.segment.time, hold) if limits is None else hold
    step = (now.brake_rate - 1 / time) * onward
    share = jnp.clip(Sides.traced(limits, brake).share_within(brake, step), 0, 1)
    return BackupInputs(brake, brake + jnp.where(full_braking, share, 0) * step, onward, leeway)


def is_braking(now: OperatingPoint, u: Array) -> Array:
    """Whether `u` does give the brake's acceleration."""
    wanted = now.brake_rate * now.stopping.layout.braked(now.v) + now.drift
    scale = jnp.abs(wanted) + matvec(jnp.abs(now.gain), jnp.abs(u))
    slack = float(jnp.finfo(u.dtype).eps) ** 0.5 * jnp.max(scale)
    return jnp.all(jnp.abs(wanted + matvec(now.gain, u)) <= slack)
