"""Linear algebra for matrices of a few rows.

At this size a BLAS or LAPACK call costs more than its arithmetic, and stops XLA from fusing.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

# In a batch, XLA hands even a sum this short to a library, which is slow at it.
_MOST_UNROLLED = 3
# From 4,096 elements XLA hands arithmetic to a library that a native call cannot reach.
MOST_ELEMENTS = 4000

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """By default a GPU rounds the factors of a user's `A @ x` to three digits (TF32)."""

    @functools.wraps(function)
    def precise(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **options)

    return precise


def dot(a: Float[Array, " k"], b: Float[Array, " k"]) -> Float[Array, ""]:
    return jnp.sum(a * b)


def matvec(a: Float[Array, "r k"], x: Float[Array, " k"]) -> Float[Array, " r"]:
    return jnp.sum(a * x[None, :], axis=1)


def vecmat(x: Float[Array, " r"], a: Float[Array, "r k"]) -> Float[Array, " k"]:
    return jnp.sum(x[:, None] * a, axis=0)


def matmul(a: Float[Array, "r k"], b: Float[Array, "k c"]) -> Float[Array, "r c"]:
    too_large = a.size * b.shape[1] > MOST_ELEMENTS >= len(a) * b.shape[1]
    if 0 < len(b) <= _MOST_UNROLLED or too_large:
        first, *rest = map(outer, a.T, b)
        return sum(rest, first)
    return jnp.sum(a[:, :, None] * b[None, :, :], axis=1)


def outer(a: Float[Array, " r"], b: Float[Array, " c"]) -> Float[Array, "r c"]:
    return a[:, None] * b[None, :]


def take(values: Array, places: Int[Array, " c"]) -> Array:
    """The rows at `places`, which are known to be in range."""
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def norm(x: Float[Array, "... k"]) -> Float[Array, "..."]:
    """The length along the last axis, with a finite derivative at zero."""
    square = jnp.sum(x * x, axis=-1)
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def inverse_lengths(rows: Float[Array, "rows size"]) -> Float[Array, " rows"]:
    """What scales each row to unit length; 1 for a row of zeros."""
    square = jnp.sum(rows * rows, axis=1)
    return 1 / jnp.sqrt(jnp.where(square == 0, 1, square))


def inverse_factor(p: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """W with W P Wᵀ = I, the inverse of P's Cholesky factor. NaN unless P is positive definite."""
    size = p.shape[0]
    at = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    # Row by row, [P, I] becomes [Lᵀ, W].
    def eliminate(done: Array, k: Array) -> tuple[Array, None]:
        row = at(both, k) - vecmat(at(done, k, axis=1), done)
        row /= jnp.sqrt(at(row, k))
        return lax.dynamic_update_index_in_dim(done, row, k, 0, allow_negative_indices=False), None

    both = jnp.concatenate([p, jnp.eye(size, dtype=p.dtype)], axis=1)
    if size > _MOST_UNROLLED:
        steps = jnp.arange(size, dtype=jnp.int32)
        return lax.scan(eliminate, jnp.zeros_like(both), steps)[0][:, size:]
    rows: list[Array] = []
    for k in range(size):
        row = both[k]
        for done in rows:
            row -= done[k] * done
        rows.append(row / jnp.sqrt(row[k]))
    return jnp.stack(rows)[:, size:]


def spd_inverse(p: Float[Array, "k k"]) -> Float[Array, "k k"]:
    factor = inverse_factor(p)
    return matmul(factor.T, factor)
