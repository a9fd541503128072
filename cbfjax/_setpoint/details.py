"""What a call reports beside the set-point."""

import jax.numpy as jnp
from jaxtyping import Array

from .._filter.outputs import FilterOutput, Output
from .._linalg import norm
from .._status import Status
from .base import BaseGuard, mass_of
from .command import Aim, Command, unwrapped


def details_of(
    guard: BaseGuard, x: Array, command: Command, aim: Aim, out: Output, sent: Array
) -> tuple[Array, Array, Array, Array]:
    """In the order of `DETAILS`. `out` is the filter's answer at `x`."""
    q, v = guard._layout.split(sent)
    size = norm(aim.u) + mass_of(guard.filter) * aim.limits.gentlest(v) / guard._dt
    intervened = ~(norm(out.u - aim.u) <= float(jnp.finfo(x.dtype).eps) ** 0.5 * size) | aim.moved
    if command.position is None:
        change = v - jnp.asarray(command.velocity)
    else:
        change = q - unwrapped(guard, command.position, q)
    if isinstance(out, FilterOutput):
        return _to_walls(guard, x, out.status), jnp.zeros((), jnp.int32), change, intervened
    return out.clearance, out.nearest, change, intervened


def _to_walls(guard: BaseGuard, x: Array, status: Array) -> Array:
    """The clearance of a filter that has only walls, and does not report it."""
    states = guard.filter.safe_set._states()
    way = states.stopping.segment(x)
    depth = states.cells.depth(jnp.stack([way.start, way.end]), jnp.zeros_like(way.start))[0]
    return jnp.where(status == Status.NOT_FINITE.value, jnp.nan, depth)
