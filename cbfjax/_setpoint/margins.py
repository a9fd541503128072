"""The margins that a tracking error and a limit on jerk take from a filter, worked out once."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import linprog

from .._arrays import is_traced
from .._constraints.cells import Cells
from .._filter import SafetyFilter
from .._limits import Limits, scaled
from .._safe_set import SafeSet
from .._safe_set.rest import check_rest
from .._solvers.extent import bounding_box
from .._stopping.bounds import UncertaintyBounds
from .base import BaseGuard, acceleration_limits

_LONGEST_WINDOW = 10_000
# Of each limit. A robot that checks differences of set-points also sees their rounding.
_USABLE = 1 - 1e-6


def offset_of(filt: SafetyFilter) -> Array:
    """The margin along each axis that the filter has been given."""
    bounds = filt.safe_set._bounds
    return jnp.zeros(filt.system.n) if bounds is None else bounds.offset


def with_offset(filt: SafetyFilter, offset: Array, cause: str) -> SafetyFilter:
    assert filt.dt is not None
    bounds = filt.safe_set._bounds
    if bounds is None:
        bounds = UncertaintyBounds.of_offset(offset, filt.dt)
    else:
        bounds = dataclasses.replace(bounds, offset=bounds.offset + offset)
    safe_set = dataclasses.replace(filt.safe_set, _bounds=bounds)
    # Under jit, known arrays give traced results.
    if not is_traced(safe_set, safe_set.gamma + 0) and not _has_room(safe_set):
        raise ValueError(f"This {cause} leaves no place in the region to rest.")
    check_rest(safe_set, f"This {cause} leaves it no place to rest.")
    return dataclasses.replace(filt, safe_set=safe_set)


def inside_limits(filt: SafetyFilter) -> SafetyFilter:
    def less(limits: Limits | None) -> Limits | None:
        return None if limits is None else scaled(limits, _USABLE)

    old = filt.safe_set
    with jax.ensure_compile_time_eval():
        new = dataclasses.replace(old, velocity=less(old.velocity), braking=less(old.braking))
        return dataclasses.replace(filt, safe_set=new, inputs=less(filt.inputs))


def window_for(filt: SafetyFilter, jerk: tuple[float, ...]) -> int:
    """In a mean of N, the acceleration changes in a hold by at most its range over N."""
    lower, upper = _acceleration_box(filt)
    limited = np.isfinite(jerk)
    holds = np.max((upper - lower)[limited] / np.array(jerk)[limited], initial=0) / filt.dt
    if not holds <= _LONGEST_WINDOW:
        raise ValueError(
            f"This jerk needs a mean of {holds:.3g} set-points, and {_LONGEST_WINDOW:,} is the "
            "most. Raise it, or lower the acceleration limits, which must be finite."
        )
    return max(math.ceil(holds), 1)


def corner_cut(filt: SafetyFilter, window: int) -> np.ndarray:
    """How far the mean of a window can be from its middle, or 0 where convexity is enough."""
    window = window if filt._lag is None else 2  # A held velocity cuts the arc by a·dt²/8.
    safe_set = filt.safe_set
    is_convex = len(safe_set.region.cells) == 1 and not safe_set.constraints
    if window == 1 or (is_convex and safe_set._backup.is_straight):
        return np.zeros(filt.system.n)
    lower, upper = _acceleration_box(filt)
    return np.maximum(-lower, upper) * np.square(filt.dt or 0.0) * (window**2 - 1) / 24


def keeps_jerk(guard: BaseGuard) -> bool:
    """Whether a guard whose filter was changed, or read from a file, has what its jerk needs."""
    filt, holds = guard.filter, guard._window
    covered = np.asarray(offset_of(filt)) >= _USABLE * corner_cut(filt, holds)
    return guard.jerk is None or (window_for(filt, guard.jerk) <= holds and bool(covered.all()))


def _acceleration_box(filt: SafetyFilter) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        box = bounding_box(acceleration_limits(filt), filt.system.n)
    if is_traced(box):
        raise ValueError("jerk and the inputs fix the size of the state: they cannot be traced.")
    return np.array(box, float)


def _has_room(safe_set: SafeSet) -> bool:
    states = safe_set._states()
    stopping, is_straight = states.stopping, states.backup.is_straight
    cells = states.cells if is_straight else Cells.of(safe_set.region)
    assert stopping.bounds is not None
    normals, offsets = (np.asarray(part, float) for part in (cells.normals, cells.offsets))
    box = np.asarray(stopping.bounds.at_end(stopping.brake, 0 * safe_set.gamma))
    heights = offsets - np.abs(normals) @ box[: safe_set.region.dim] - float(stopping.stand_off)
    return any(
        linprog(np.zeros(a.shape[1]), A_ub=-a, b_ub=b, bounds=(None, None)).success
        for a, b in zip(normals, heights, strict=True)
    )
