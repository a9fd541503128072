"""One filter call, from its arguments to the path that suits its rows."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays import cast
from .._constraints.base import Constraint
from .._status import Status
from .._systems.base import acceleration
from .exact import exact_call
from .guarded import guarded_call
from .outputs import FilterOutput, GuardedOutput
from .settings import Settings
from .task import observe


@jax.jit
def call_filter(
    filt: Settings,
    x: Array,
    u_nom: Array,
    obstacles: Any = None,
    pending: Array | None = None,
    added: tuple[Constraint, ...] = (),
) -> FilterOutput | GuardedOutput:
    """`added` are constraints for this call alone, as of the time at which its input acts."""
    filt, obstacles, added = cast((filt, obstacles, added), x.dtype)
    states, here = filt.safe_set._states(), x
    if pending is not None and len(pending):
        x, delay = predict(filt, x, pending), len(pending) * (filt.dt or 0.0)
        obstacles = None if obstacles is None else obstacles._later(delay)
    states = states.seeing(obstacles)
    states = states._replace(shared=(*states.shared, *added))
    look = functools.partial(observe, filt, states, x, u_nom)
    guarded = filt.safe_set._is_guarded or added
    out = guarded_call(filt, look) if guarded else exact_call(filt, look)
    return out if x is here else _outside_now(filt, here, out)


def predict(filt: Settings, x: Array, pending: Float[Array, "holds m"]) -> Float[Array, " 2n"]:
    """The state once the inputs on their way have acted, by the midpoint rule."""
    system, dt, n = filt.system, filt.dt or 0.0, filt.system.n

    def after(x: Array, a: Array, span: float, mean: float = 1 / 2) -> Array:
        return jnp.concatenate([x[:n] + span * (x[n:] + mean * span * a), x[n:] + span * a])

    def hold(x: Array, u: Array) -> tuple[Array, None]:
        a = acceleration(system, x, u)
        if filt._drifts:
            a = acceleration(system, after(x, a, dt / 2, 2 / 3), u)
        return after(x, a, dt), None

    return lax.scan(hold, x, pending, unroll=not filt._drifts and len(pending) <= 4)[0]


def _outside_now(filt: Settings, x: Array, out: Any) -> Any:
    """A robot that is outside is not `ok`, even if it will be back when the input acts."""
    q = lax.stop_gradient(x[: filt.system.n])
    rounding = 8 * float(jnp.finfo(q.dtype).eps) * jnp.sum(jnp.abs(q))
    outside = out.ok & (filt.safe_set.region.margin(q) < -rounding)
    status = jnp.where(outside, jnp.int32(Status.OUTSIDE), out.status)
    return out._replace(ok=out.ok & ~outside, status=status)
