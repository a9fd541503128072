"""What the last hold was doing, and for which target, kept in the last digits of the speed.

A step and a stream can put the same target before the same state, and need opposite answers. The
state is only (q, v), so the speed is rounded down to a fine grid, whose phase holds a mode and a
hash of the target. A mark is lost where the filter changes the input, and can be misread by
chance. That costs a hold or two of tracking, and no limit or guarantee depends on one.
"""

import enum
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._limits import gauge
from .._linalg import dot
from .motion import Kinematics, polar


class Mode(enum.IntEnum):
    SETTING_OUT = 0  # on a step, before the brake
    BRAKING = 1
    TRAILING = 2  # braking, for a target that has just changed
    WAITING = 3  # undecided: a step's target has just moved on, or a stream's has stood still
    FOLLOWING = 4


class Mark(NamedTuple):
    mode: Int[Array, ""]  # −1 if there is none
    is_same: Bool[Array, ""]  # whether it was made for this very target

    def says(self, *modes: Mode) -> Bool[Array, ""]:
        return functools.reduce(jnp.logical_or, [self.mode == one.value for one in modes])


# The grid's spacing, as a share of the speed that a hold sheds: in roundings, and at most.
_ROUNDINGS, _WIDEST = 2**19, 1 / 64
_WINDOW = 1 / 32  # of the spacing, that each mode's hashes take
_BLUR = 4  # roundings of the speed, by which a hold may change a mark
_STRIPES = 400  # about how often the hash comes round in a radian or a metre


def _spacing(like: Array) -> float:
    return min(_ROUNDINGS * float(jnp.finfo(like.dtype).eps), _WIDEST)


def _hash(target: Array) -> Float[Array, ""]:
    """It is curved, so that no steady speed gives the same hash at every hold."""
    weights = np.sqrt(np.arange(2, len(target) + 2)).astype(target.dtype)
    along = dot(lax.stop_gradient(target), jnp.asarray(weights))
    turns = _STRIPES * along * (1 + jnp.abs(along))
    return _WINDOW * (turns - jnp.floor(turns))


def with_mark(mode: Array, target: Array, wanted: Array, v: Array, limits: Kinematics) -> Array:
    """The acceleration toward the velocity `wanted`, which leaves this mark on the next one."""
    change, phase = wanted - v, (mode.astype(v.dtype) + 0.5) / len(Mode) + _hash(target)
    # Rounding down brakes a little more, and there must be room for that.
    usable = jnp.where(dot(change, v) < 0, 1 - _spacing(v), 1).astype(v.dtype)
    effort = gauge(limits.acceleration, change / limits.dt)[0] / usable
    after = v + change / jnp.maximum(effort, 1)
    speed, way = polar(lax.stop_gradient(after))
    notch = lax.stop_gradient(_spacing(v) * limits.shed(way))
    less = speed - notch * (jnp.floor(speed / notch - phase) + phase)
    return limits.toward(after - way * jnp.where(speed > 4 * notch, less, 0), v)


def mark_of(v: Array, target: Array, limits: Kinematics) -> Mark:
    speed, way = polar(v)
    holds = speed / limits.shed(way)
    notches = holds / _spacing(v)
    phase = notches - jnp.floor(notches)
    mode = jnp.floor(phase * len(Mode))
    place = phase - (mode + 0.5) / len(Mode)
    blur = _BLUR * float(jnp.finfo(v.dtype).eps) * (holds + 1) / _spacing(v)
    is_marked = (notches > 2) & (place >= -blur) & (place <= _WINDOW + blur)
    is_same = is_marked & (jnp.abs(place - _hash(target)) <= blur)
    return Mark(jnp.where(is_marked, mode, -1).astype(jnp.int32), is_same)
