"""What the last hold was doing, kept in the last digits of the speed.

A step and a stream can put the same target before the same state, and need opposite answers. The
state is only (q, v), so the speed is rounded down to a fine grid, whose phase tells which it was.
A mark is lost where the filter changes the input, and no limit or guarantee depends on one.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._limits import gauge
from .._linalg import dot
from .motion import Kinematics, polar

BRAKING, SETTING_OUT, FOLLOWING = 0.0, 0.25, 0.5
# In roundings of the speed that a hold sheds. It is irrational, so that whole holds at full
# acceleration do not fall on the grid. In float32 it is a 63rd of that speed.
_GRID = 2**23 / 62.83185307179586
_BLUR = 8  # roundings of the speed itself


def _spacing(like: Array) -> float:
    return min(_GRID * float(jnp.finfo(like.dtype).eps), 0.02)


def with_mark(mark: Array, wanted: Array, v: Array, limits: Kinematics) -> Array:
    """The acceleration toward the velocity `wanted`, which leaves this mark on the next one."""
    change = wanted - v
    # Rounding down brakes a little more, and there must be room for that.
    usable = jnp.where(dot(change, v) < 0, 1 - _spacing(v), 1).astype(v.dtype)
    effort = gauge(limits.acceleration, change / limits.dt)[0] / usable
    after = v + change / jnp.maximum(effort, 1)
    speed, way = polar(lax.stop_gradient(after))
    notch = lax.stop_gradient(_spacing(v) * limits.shed(way))
    less = speed - notch * (jnp.floor(speed / notch - mark) + mark)
    return limits.toward(after - way * jnp.where(speed > 4 * notch, less, 0), v)


def has_mark(mark: float, v: Array, limits: Kinematics) -> Bool[Array, ""]:
    speed, way = polar(v)
    holds = speed / limits.shed(way)
    notches = holds / _spacing(v) - mark
    blur = _BLUR * float(jnp.finfo(v.dtype).eps) * (holds + 1) / _spacing(v)
    return (notches > 2) & (jnp.abs(notches - jnp.round(notches)) <= blur)
