"""Operations rewritten into others that suit a native call."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.typing import DTypeLike
from jaxtyping import Array

Rule = Callable[[core.JaxprEqn], Callable[..., Array] | None]

_LONGEST_UNROLLED = 8
_REDUCTIONS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}


def product_as_sum(equation: core.JaxprEqn) -> Callable[..., Array] | None:
    """A matrix product is a call to a library, which a native call cannot reach."""
    if equation.primitive.name != "dot_general":
        return None
    dtype = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
    summed, batch = equation.params["dimension_numbers"]
    return functools.partial(_sum_of_products, summed, batch, dtype)


def short_reduction_unrolled(equation: core.JaxprEqn) -> Callable[..., Array] | None:
    """Each reduction in a program costs XLA three allocations whenever the program is started."""
    if (combine := _REDUCTIONS.get(equation.primitive.name)) is None:
        return None
    axes, shape = sorted(equation.params["axes"]), equation.invars[0].aval.shape  # type: ignore[attr-defined]
    if not all(0 < shape[axis] <= _LONGEST_UNROLLED for axis in axes):
        return None

    def unrolled(array: Array) -> Array:
        for axis in reversed(axes):
            parts = [lax.index_in_dim(array, k, axis, keepdims=False) for k in range(shape[axis])]
            array = functools.reduce(combine, parts)
        return array

    return unrolled


def _sum_of_products(summed: tuple, batch: tuple, dtype: DTypeLike, a: Array, b: Array) -> Array:
    a, b = a.astype(dtype), b.astype(dtype)
    a, b = (
        jnp.moveaxis(x, (*first, *last), (*range(len(first)), *range(x.ndim - len(last), x.ndim)))
        for x, first, last in zip((a, b), batch, summed, strict=True)
    )
    shared, count = len(batch[0]), len(summed[0])
    after_a, free_in_b = a.ndim - count, b.ndim - shared - count
    a = jnp.expand_dims(a, range(after_a, after_a + free_in_b))
    b = jnp.expand_dims(b, range(shared, after_a))
    return jnp.sum(a * b, axis=range(a.ndim - count, a.ndim))
