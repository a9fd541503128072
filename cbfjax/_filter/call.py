"""One filter call, from its arguments to the path that suits its rows."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._arrays import cast, shaped
from .._barriers.local import LocalConstraint
from .._kernel import in_kernel
from .._limits import trim
from .._linalg import in_full_precision
from .._obstacles.obstacles import Obstacles
from .._stopping.lag import lead, respond
from .._systems.base import acceleration
from .base import BaseFilter
from .data import problem_data
from .exact import exact_call
from .guarded import guarded_call
from .outputs import LaggedOutput, Output
from .pending import check_path, path_across, with_path
from .rolled import rolled_call


@jax.jit
@in_full_precision
def call_filter(
    filt: BaseFilter,
    x: Array,
    u_nom: Array,
    obstacles: Obstacles | None = None,
    pending: Array | None = None,
    added: tuple[LocalConstraint, ...] = (),
    acting: Array | None = None,
) -> Output:
    """`added` are constraints for this call alone, as of the time at which its input acts."""
    if filt.safe_set._needs_float64 and x.dtype != np.float64:
        raise ValueError(
            f"The region is so far from the origin that {x.dtype} rounds a position by about the "
            "stand-off or more. Subtract a nearby origin from the region and the states, or pass "
            'float64 states after jax.config.update("jax_enable_x64", True).'
        )
    filt, obstacles, added = cast((filt, obstacles, added), x.dtype)
    if not filt.safe_set._backup.brakes:
        return rolled_call(filt, x, u_nom, obstacles, pending)
    states, acting, path = filt.safe_set._states(), checked_acting(filt, acting, x.dtype), None
    way, ahead = look_ahead(filt, x, pending, acting)
    if len(way) > 1 or filt._lag is not None:
        path = in_kernel(check_path, filt, x, way, ahead, obstacles)
        states = states.later(delay := (len(way) - 1) * (filt.dt or 0.0))
        if obstacles is not None:
            obstacles = states.lagged(obstacles._later(delay))
        if filt.safe_set._is_guarded:
            added = *added, path
    if acting is not None and states.stopping.may_misjudge_lag:
        now = acceleration(filt.system, x, acting.reshape(-1, filt.system.m)[0])
        states = dataclasses.replace(states, stopping=states.stopping._replace(acting=_finite(now)))
    look = functools.partial(problem_data, filt, states.seeing(obstacles), ahead, u_nom, added)
    out: Output
    out = guarded_call(filt, look) if filt.safe_set._is_guarded or added else exact_call(filt, look)
    out = out if path is None else with_path(out, path)
    if filt._lag is None or acting is None:
        return out
    u = out.u
    if filt._lag.smoothing is not None:
        smoothed, u = respond(_finite(acting[1]), u, filt._lag.smoothing, filt.dt or 0.0)
        u, acting = trim(filt.inputs, u), acting.at[1].set(smoothed)
    later = acting_after(filt, acting, u if pending is None or not len(pending) else pending[0])
    return LaggedOutput._make((u, *out[1:], later))


def look_ahead(
    filt: BaseFilter, x: Array, pending: Array | None, acting: Array | None
) -> tuple[Array, Array]:
    """The states across the pending inputs, and the one at which the new input is chosen."""
    lag, acting = filt._lag, checked_acting(filt, acting, x.dtype)
    if lag is not None and acting is not None:
        x = filt.safe_set._states().lead(filt.system, x, acting, lag)
    way = x[None] if pending is None or not len(pending) else path_across(filt, x, pending)
    if lag is None or acting is None or lag.smoothing is None:
        return way, way[-1]
    return way, lead(filt.system, way[-1], acting[1], lag.smoothing)


def checked_acting(filt: BaseFilter, acting: Any, dtype: DTypeLike) -> Array | None:
    if filt._lag is None:
        if acting is not None:
            raise ValueError(
                "acting is for a filter designed with Uncertainty(lag=...). Leave it out."
            )
        return None
    shape = filt._lag.acting_shape
    if acting is None:
        raise ValueError(
            f"The filter was designed for a lag, so pass the input that acts now as acting, of "
            f"shape {shape}: zeros at the start, and then the last call's .acting."
        )
    if np.ndim(acting) == 1 and len(shape) == 2:  # a start, with both lags settled
        acting = jnp.stack([shaped("acting", acting, shape[1:])] * 2)
    return shaped("acting", acting, shape).astype(dtype)


def acting_after(filt: BaseFilter, acting: Array, held: Array) -> Array:
    """What acts at the next call, by the filter's model, if the robot gets the command `held`."""
    assert filt._lag is not None
    acting = _finite(acting)
    later = respond(acting.reshape(-1, len(held))[0], held, filt._lag.times, filt.dt or 0.0)[0]
    return later if acting.ndim == 1 else acting.at[0].set(later)


def _finite(values: Array) -> Array:
    """The status reports what is not, and it must not reach the command."""
    return jnp.where(jnp.isfinite(values), values, 0)
