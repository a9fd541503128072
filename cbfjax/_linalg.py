"""Linear algebra for matrices of a few rows.

At this size a BLAS or LAPACK call costs more than its arithmetic, and stops XLA from fusing.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

# In a batch, XLA hands even a sum this short to a library, which is slow at it.
_MOST_UNROLLED = 3


def dot(a: Float[Array, " k"], b: Float[Array, " k"]) -> Float[Array, ""]:
    return jnp.sum(a * b)


def matvec(a: Float[Array, "r k"], x: Float[Array, " k"]) -> Float[Array, " r"]:
    return jnp.sum(a * x[None, :], axis=1)


def vecmat(x: Float[Array, " r"], a: Float[Array, "r k"]) -> Float[Array, " k"]:
    return jnp.sum(x[:, None] * a, axis=0)


def matmul(a: Float[Array, "r k"], b: Float[Array, "k c"]) -> Float[Array, "r c"]:
    if 0 < len(b) <= _MOST_UNROLLED:
        first, *rest = map(outer, a.T, b)
        return sum(rest, first)
    return jnp.sum(a[:, :, None] * b[None, :, :], axis=1)


def outer(a: Float[Array, " r"], b: Float[Array, " c"]) -> Float[Array, "r c"]:
    return a[:, None] * b[None, :]


def norm(x: Float[Array, "... k"]) -> Float[Array, "..."]:
    """The length along the last axis, with a finite derivative at zero."""
    square = jnp.sum(x * x, axis=-1)
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def inverse_factor(p: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """W with W P Wᵀ = I, the inverse of P's Cholesky factor. NaN unless P is positive definite."""
    size = p.shape[0]
    index = jnp.arange(size)
    both = jnp.concatenate([p, jnp.eye(size, dtype=p.dtype)], axis=1)
    for k in range(size):
        pivot = jnp.sqrt(both[k, k])
        row = both[k] / pivot
        below = jnp.where(index > k, row[:size], 0)
        both = jnp.where((index == k)[:, None], row[None, :], both - outer(below, row))
    return both[:, size:]


def spd_inverse(p: Float[Array, "k k"]) -> Float[Array, "k k"]:
    factor = inverse_factor(p)
    return matmul(factor.T, factor)
