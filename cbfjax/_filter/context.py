"""What a call is told besides the state and the command, and what it leaves for the next call.

Wrappers pass these on without knowing what they hold. To make a filter carry something new, give
the call a keyword and its output a field of the same name, and add that name to `carried_shapes`.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, PyTree

from .._obstacles.obstacles import Obstacles
from .filter import SafetyFilter
from .outputs import Output

Carried: TypeAlias = dict[str, Array]


class Context(NamedTuple):
    """The caller observes `obstacles`, `pending` and `given`. The last call left `carried`."""

    obstacles: Obstacles | None
    pending: Array | np.ndarray | None
    carried: Carried
    given: PyTree = None


def carried_shapes(filt: SafetyFilter) -> dict[str, tuple[int, ...]]:
    """Each name is both a keyword of the call and a field of its output."""
    return {} if filt._lag is None else {"acting": filt._lag.acting_shape}


def carried_at_start(filt: SafetyFilter, dtype: DTypeLike, batch: tuple[int, ...] = ()) -> Carried:
    """An episode starts with its actuators at rest."""
    return {name: jnp.zeros(batch + shape, dtype) for name, shape in carried_shapes(filt).items()}


def restarted(filt: SafetyFilter, carried: Mapping[str, Array], where: ArrayLike) -> Carried:
    """`carried`, back at its start `where` an episode begins: one flag, or one for each row."""

    def restart(name: str, now: Array) -> Array:
        start = carried_at_start(filt, now.dtype)[name]
        flags = jnp.reshape(where, jnp.shape(where) + (1,) * (now.ndim - jnp.ndim(where)))
        return jnp.where(flags, jnp.broadcast_to(start, now.shape), now)

    return {name: restart(name, now) for name, now in carried.items()}


def call_in_context(
    filt: SafetyFilter, x: Array, u_nom: Array, context: Context
) -> tuple[Output, Carried]:
    """The filter's output, and what to carry to the next call if its `u` is sent."""
    out = filt(x, u_nom, context.obstacles, context.pending, given=context.given, **context.carried)
    return out, {name: getattr(out, name) for name in carried_shapes(filt)}


def pending_holds(filt: SafetyFilter) -> int:
    """How many pending inputs each call must be given."""
    return filt._delay


def holds_to_respond(filt: SafetyFilter) -> int:
    """By then a command shows in the state, even if a simulator moves its actuators last."""
    return pending_holds(filt) + (1 if filt._lag is None else 2)
