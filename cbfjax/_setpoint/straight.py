"""Filter an input by slowing down, so that the filter has no cause to turn it aside."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._filter.outputs import FilterOutput, GuardedOutput
from .._kernel import if_any
from .._limits import Limits, gauge
from .._linalg import dot, norm

Output = FilterOutput | GuardedOutput

_CALLS = 5  # one tries the input, one is for each face that may be in the way, and the last brakes


class Line(NamedTuple):
    """The inputs from `slow`, at a share of 0, to `quick` at 1."""

    slow: Array
    quick: Array

    def at(self, share: Array) -> Array:
        return self.quick - (1 - share) * (self.quick - self.slow)

    def behind(self, share: Array, pushed: Array, answer: Array) -> Array:
        """The most share, up to this one, that lies behind the plane through `answer`; or 0."""
        past, slope = dot(pushed, self.at(share) - answer), dot(pushed, self.quick - self.slow)
        less = share - past / jnp.where(slope > 0, slope, 1)
        return jnp.where(past > 0, jnp.where((slope > 0) & (less > 0), less, 0), share)


def slowed(
    call: Callable[[Array], Output],
    line: Line,
    aligned: Line | None = None,
    limits: Limits | None = None,
) -> Output:
    """The filter's answer to the quickest input on `line`, from the brake on, that it lets pass.

    Each answer is a projection, so the safe inputs lie behind the plane through it, and the next
    try is where the line meets that plane. The result is always an answer of the filter's.

    The `aligned` inputs lead to a share of the wanted velocity. One that is within `limits` is
    tried first, since on `line` the direction of a blocked command would lag.
    """
    dtype, lines = line.quick.dtype, [line] if aligned is None else [line, aligned]
    tolerance = float(jnp.finfo(dtype).eps) ** 0.5 * (norm(line.quick) + norm(line.slow))

    def attempt(shares: list[Array]) -> tuple[Array, list[Array], Output]:
        tried, is_brake = line.at(shares[0]), shares[0] <= 0
        if aligned is not None:
            exact = aligned.at(shares[1])
            fits = (shares[0] < 1) & (shares[1] > 0) & (gauge(limits, exact)[0] <= 1)
            tried, is_brake = jnp.where(fits, exact, tried), is_brake & ~fits
        out = call(tried)
        pushed = tried - out.u
        less = [one.behind(share, pushed, out.u) for one, share in zip(lines, shares, strict=True)]
        return (norm(pushed) > tolerance) & ~is_brake, less, out

    def advance(carry: tuple, is_last: Array) -> tuple[tuple, None]:
        shares = [jnp.where(is_last, 0, share) for share in carry[1]]
        return if_any(carry[0], lambda: attempt(shares), carry), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(call, line.quick))
    first = jnp.asarray(True), [jnp.ones((), dtype)] * len(lines), blank
    return lax.scan(advance, first, jnp.arange(_CALLS) == _CALLS - 1)[0][2]
