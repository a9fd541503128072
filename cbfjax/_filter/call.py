"""One filter call, from its arguments to the path that suits its rows."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays import cast
from .._constraints.local import LocalConstraint
from .._status import Status
from .._systems.base import acceleration
from .._systems.obstacles import Obstacles
from .base import BaseFilter
from .data import problem_data
from .exact import exact_call
from .guarded import guarded_call
from .outputs import Output


@jax.jit
def call_filter(
    filt: BaseFilter,
    x: Array,
    u_nom: Array,
    obstacles: Obstacles | None = None,
    pending: Array | None = None,
    added: tuple[LocalConstraint, ...] = (),
) -> Output:
    """`added` are constraints for this call alone, as of the time at which its input acts."""
    filt, obstacles, added = cast((filt, obstacles, added), x.dtype)
    states, here = filt.safe_set._states(), x
    if pending is not None and len(pending):
        x, delay = predict(filt, x, pending), len(pending) * (filt.dt or 0.0)
        obstacles = None if obstacles is None else obstacles._later(delay)
    look = functools.partial(problem_data, filt, states.seeing(obstacles), x, u_nom, added)
    guarded = filt.safe_set._is_guarded or added
    out = guarded_call(filt, look) if guarded else exact_call(filt, look)
    return out if x is here else _outside_now(filt, here, out)


def predict(filt: BaseFilter, x: Array, pending: Float[Array, "holds m"]) -> Float[Array, " 2n"]:
    """The state once the inputs on their way have acted, by the midpoint rule."""
    system, dt, after = filt.system, filt.dt or 0.0, filt.system.layout.after

    def hold(x: Array, u: Array) -> tuple[Array, None]:
        a = acceleration(system, x, u)
        if filt._drifts:
            a = acceleration(system, after(x, a, dt / 2, 2 / 3), u)
        return after(x, a, dt), None

    return lax.scan(hold, x, pending, unroll=not filt._drifts and len(pending) <= 4)[0]


def _outside_now(filt: BaseFilter, x: Array, out: Output) -> Output:
    """A robot that is outside is not `ok`, even if it will be back when the input acts."""
    q = lax.stop_gradient(filt.system.layout.split(x)[0])
    rounding = 8 * float(jnp.finfo(q.dtype).eps) * jnp.sum(jnp.abs(q))
    outside = out.ok & (filt.safe_set.region.margin(q) < -rounding)
    status = jnp.where(outside, jnp.int32(Status.OUTSIDE), out.status)
    return out._replace(ok=out.ok & ~outside, status=status)
