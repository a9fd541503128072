"""Filter an input by slowing down, so that the filter has no cause to turn it aside."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._filter.outputs import FilterOutput, GuardedOutput
from .._kernel import if_any
from .._linalg import dot, norm

Output = FilterOutput | GuardedOutput

_CALLS = 5  # one tries the input, one is for each face that may be in the way, and the last brakes


def slowed(call: Callable[[Array], Output], u_nom: Array, brake: Array) -> Output:
    """The filter's answer to the input nearest `u_nom`, on the way to `brake`, that it lets pass.

    Each answer is a projection, so the safe inputs lie behind the plane through it, and the next
    try is where the line meets that plane. The result is always an answer of the filter's.
    """
    step = u_nom - brake
    tolerance = float(jnp.finfo(step.dtype).eps) ** 0.5 * (norm(u_nom) + norm(brake))

    def attempt(share: Array) -> tuple[Array, Array, Output]:
        tried = u_nom - (1 - share) * step
        out = call(tried)
        pushed = tried - out.u
        slope = dot(pushed, step)
        less = share - dot(pushed, pushed) / jnp.where(slope > 0, slope, 1)
        again = (norm(pushed) > tolerance) & (share > 0)
        return again, jnp.where((slope > 0) & (less > 0), less, 0), out

    def advance(carry: tuple, is_last: Array) -> tuple[tuple, None]:
        return if_any(carry[0], lambda: attempt(jnp.where(is_last, 0, carry[1])), carry), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(call, u_nom))
    first = jnp.asarray(True), jnp.ones((), step.dtype), blank
    return lax.scan(advance, first, jnp.arange(_CALLS) == _CALLS - 1)[0][2]
