"""One hold of a system: where it ends, and how far it bends from the straight line there."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._linalg import matmul, matvec
from .._systems.base import System

_TERMS = 14  # of the exponential's series, which is exact to rounding for the steps of `design`


class Chord(NamedTuple):
    """A stretch of states. Each is within ±`error` of a point of the line between the ends."""

    start: Float[Array, " size"]
    end: Float[Array, " size"]
    error: Float[Array, " size"]


Hold = Callable[[Array, Array], Chord]
Step = Callable[[Array, Array], tuple[Array, Array]]  # to the end, and a bound on |ẍ| on the way


class Flow(eqx.Module):
    """A linear system is stepped exactly, and its bend is bounded. Any other is estimated."""

    system: System
    dt: float = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    is_linear: bool = eqx.field(static=True)

    def hold(self, dtype: DTypeLike) -> Hold:
        """A function of (x, u). Make it outside of any loop, as it may hold matrices."""
        span = self.dt / self.substeps
        step = (_exact if self.is_linear else _runge_kutta)(self.system, span, dtype)

        def held(x: Array, u: Array) -> Chord:
            def further(_: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
                end, bend = step(so_far[0], u)
                return end, larger(so_far[1], bend)

            if self.substeps == 1:
                end, bend = step(x, u)
            else:
                end, bend = lax.fori_loop(0, self.substeps, further, (x, jnp.zeros_like(x)))
            return Chord(x, end, bend * (self.dt**2 / 8))

        return held


def larger(a: Array, b: Array | float) -> Array:
    """Its derivative is far quicker than that of `maximum`, which shares out ties."""
    return jnp.where(a >= b, a, b)


def smaller(a: Array, b: Array | float) -> Array:
    return jnp.where(a <= b, a, b)


def _runge_kutta(system: System, span: float, _dtype: DTypeLike) -> Step:
    def step(x: Array, u: Array) -> tuple[Array, Array]:
        first = system._field(x, u)
        second = system._field(x + span / 2 * first, u)
        third = system._field(x + span / 2 * second, u)
        last = system._field(x + span * third, u)
        ends, middles = first + last, second + third
        # The steepest slope of the parabola through the rates at the start, middle and end.
        bend = (jnp.abs(last - first) + 2 * jnp.abs(ends - middles)) * (1 / span)
        return x + span / 6 * (ends + 2 * middles), bend

    return step


def _exact(system: System, span: float, dtype: DTypeLike) -> Step:
    """With u held, ẋ(t) = exp(At)ẋ(0). So x gains its integral, and |ẍ| ≤ |A|exp(|A|t)|ẋ(0)|."""
    x, u = jnp.zeros(system.layout.size, dtype), jnp.zeros(system.m, dtype)
    a = jax.jacfwd(system._field)(x, u)
    gain = span * _mean_exponential(span * a)
    growth = jnp.eye(len(a), dtype=dtype) + span * matmul(
        jnp.abs(a), _mean_exponential(span * jnp.abs(a))
    )
    bending = matmul(jnp.abs(a), growth)

    def step(x: Array, u: Array) -> tuple[Array, Array]:
        rate = system._field(x, u)
        return x + matvec(gain, rate), matvec(bending, jnp.abs(rate))

    return step


def _mean_exponential(a: Array) -> Array:
    """The mean of exp(sa) over s from 0 to 1."""
    identity = jnp.eye(len(a), dtype=a.dtype)

    def inward(inner: Array, divisor: Array) -> tuple[Array, None]:
        return identity + matmul(a, inner) / divisor, None

    return lax.scan(inward, identity, jnp.arange(_TERMS + 1, 1, -1, dtype=a.dtype))[0]
