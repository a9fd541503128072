"""Primitives that are written in simpler ones. Each takes the primitive's operands and params."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jax.typing import DTypeLike
from jaxtyping import Array

from .._arrays import AnyArray


def _integer_pow(x: Array, *, y: int) -> Array:
    if y <= 0:
        return 1 / _integer_pow(x, y=-y) if y else jnp.ones_like(x)
    half = _integer_pow(x * x, y=y // 2)
    return x * half if y % 2 else half


def _extreme(
    beats: Callable[..., Array], x: Array, *, axes: tuple, index_dtype: DTypeLike
) -> Array:
    """The place of the first extreme, or of the first NaN."""
    x = jnp.moveaxis(x, axes[0], 0)

    def better(best: tuple, new: tuple) -> tuple:
        wins = (beats(new[0], best[0]) | (new[0] != new[0])) & (best[0] == best[0])
        return tuple(jnp.where(wins, a, b) for a, b in zip(new, best, strict=True)), None

    first = x[0], jnp.zeros(x.shape[1:], index_dtype)
    return lax.scan(better, first, (x, np.arange(len(x), dtype=index_dtype)))[0][1]


def _cumulative(combine: Callable[..., Array], x: Array, *, axis: int, reverse: bool) -> Array:
    x = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)
    rest = lax.scan(lambda total, new: (combine(total, new),) * 2, x[0], x[1:])[1]
    totals = jnp.moveaxis(jnp.concatenate([x[:1], rest]), 0, axis)
    return jnp.flip(totals, axis) if reverse else totals


def _precedes(a: Array, b: Array) -> Array:
    return (a < b) | ((a == a) & (b != b))


def _order(*keys: Array) -> Array:
    """The permutation that sorts flat keys, stably and with NaN last: a bitonic network."""
    count = len(keys[0])
    stages = max(count - 1, 1).bit_length()
    places = jnp.arange(2**stages, dtype=jnp.int32)

    def exchange(order: Array, spans: AnyArray) -> tuple[Array, None]:
        other = order[places ^ spans[0]]
        first = by_place = order < other
        for key in reversed(keys):
            a, b = key.at[order].get(mode="clip"), key.at[other].get(mode="clip")
            first = _precedes(a, b) | (first & ~_precedes(b, a))
        first = jnp.where(jnp.maximum(order, other) < count, first, by_place)
        rising = (places & spans[0] == 0) == (places & spans[1] == 0)
        return jnp.where(first == rising, order, other), None

    spans = [(2**j, 2 ** (k + 1)) for k in range(stages) for j in range(k, -1, -1)]
    return lax.scan(exchange, places, np.array(spans, np.int32))[0][:count]


def _sort(*xs: Array, dimension: int, num_keys: int, **_: object) -> list[Array]:
    keys = [jnp.moveaxis(x, dimension, -1) for x in xs[:num_keys]]
    order = jnp.vectorize(_order, signature=",".join(["(n)"] * num_keys) + "->(n)")(*keys)
    return [jnp.take_along_axis(x, jnp.moveaxis(order, -1, dimension), dimension) for x in xs]


def _top_k(x: Array, *, k: int, axis: int = -1, **_: object) -> list[Array]:
    axis %= x.ndim
    places = lax.broadcasted_iota(jnp.int32, x.shape, axis)
    values, negated = _sort(x, -places, dimension=axis, num_keys=2)
    return [lax.slice_in_dim(jnp.flip(y, axis), 0, k, axis=axis) for y in (values, -negated)]


@functools.partial(jnp.vectorize, signature="(n,n)->(n,n)")
def _cholesky(a: Array) -> Array:
    rows = np.arange(len(a), dtype=np.int32)

    def eliminate(rest: Array, k: AnyArray) -> tuple[Array, Array]:
        column = jnp.where(rows >= k, rest[:, k] / jnp.sqrt(rest[k, k]), 0)
        return rest - jnp.outer(column, column), column

    factor = lax.scan(eliminate, a, rows)[1].T
    return jnp.where(jnp.all(jnp.diagonal(factor) > 0), factor, jnp.nan)


@functools.partial(jnp.vectorize, signature="(m,n)->(m,n),(k),(m)")
def _lu(a: Array) -> tuple[Array, Array, Array]:
    rows, columns = (np.arange(size, dtype=np.int32) for size in a.shape)

    def eliminate(state: tuple[Array, Array], k: AnyArray) -> tuple[tuple[Array, Array], Array]:
        pivot = lax.argmax(jnp.where(rows >= k, jnp.abs(state[0][:, k]), -1), 0, jnp.int32)
        swap = jnp.where(rows == k, pivot, jnp.where(rows == pivot, k, rows))
        a, below = state[0][swap], (rows > k)[:, None]
        shares = (a[:, k] / jnp.where(a[k, k] == 0, 1, a[k, k]))[:, None]
        a = jnp.where(below & (columns > k)[None], a - shares * a[k][None], a)
        return (jnp.where(below & (columns == k)[None], shares, a), state[1][swap]), pivot

    (factors, order), pivots = lax.scan(eliminate, (a, jnp.asarray(rows)), rows[: len(columns)])
    return factors, pivots, order


def _permutation(pivots: Array, *, permutation_size: int) -> Array:
    rows = np.arange(permutation_size, dtype=pivots.dtype)

    def swap(order: Array, pair: tuple[AnyArray, Array]) -> tuple[Array, None]:
        return order[
            jnp.where(rows == pair[0], pair[1], jnp.where(rows == pair[1], pair[0], rows))
        ], None

    def ordered(pivots: Array) -> Array:
        return lax.scan(swap, jnp.asarray(rows), (rows[: len(pivots)], pivots))[0]

    return jnp.vectorize(ordered, signature="(k)->(n)")(pivots)


def _triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, **params: object
) -> Array:
    @functools.partial(jnp.vectorize, signature="(n,n),(n,k)->(n,k)")
    def solve(a: Array, b: Array) -> Array:
        rows = np.arange(len(a), dtype=np.int32)

        def substitute(rest: Array, k: AnyArray) -> tuple[Array, Array]:
            row = rest[k] if params["unit_diagonal"] else rest[k] / a[k, k]
            return rest - jnp.outer(a[:, k], row), row

        return lax.scan(substitute, b, rows, reverse=not lower)[1]

    if transpose_a == left_side:
        a, lower = a.mT, not lower
    return solve(a, b) if left_side else solve(a, b.mT).mT


def _erf_inv(x: Array) -> Array:
    size = jnp.abs(x)
    root = -ndtri((1 - size) / 2) / 2**0.5
    # Near 0 that is right only beside 1, and a step of Newton's method restores its own digits.
    step = (lax.erf(root) - size) * jnp.exp(root * root) * (np.pi**0.5 / 2)
    return jnp.sign(x) * jnp.where(size < 0.5, root - step, root)


def _threefry(first: Array, second: Array, a: Array, b: Array) -> list[Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), on two words of key and two of count."""
    first, second, a, b = jnp.broadcast_arrays(first, second, a, b)
    schedule = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    a, b = a + first, b + second
    for k in range(1, 6):
        for turn in (13, 15, 26, 6) if k % 2 else (17, 29, 16, 24):
            a += b
            b = ((b << np.uint32(turn)) | (b >> np.uint32(32 - turn))) ^ a
        a, b = a + schedule[k % 3], b + schedule[(k + 1) % 3] + np.uint32(k)
    return [a, b]


def _counts_in_two_words(*, shape: tuple[int, ...]) -> list[Array]:
    counts = np.arange(np.prod(shape, dtype=int), dtype=np.uint32).reshape(shape)
    return [jnp.zeros(shape, np.uint32), jnp.asarray(counts)]


EXPANSIONS: dict[str, Callable[..., Array | Sequence[Array]]] = {
    "argmax": functools.partial(_extreme, lax.gt),
    "argmin": functools.partial(_extreme, lax.lt),
    "cholesky": _cholesky,
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
    "cumlogsumexp": functools.partial(_cumulative, jnp.logaddexp),
    "cummax": functools.partial(_cumulative, lax.max),
    "cummin": functools.partial(_cumulative, lax.min),
    "cumprod": functools.partial(_cumulative, lax.mul),
    "cumsum": functools.partial(_cumulative, lax.add),
    "eq_to": lambda a, b: (a == b) | ((a != a) & (b != b)),
    "erf_inv": _erf_inv,
    "integer_pow": _integer_pow,
    "iota_2x32_shape": _counts_in_two_words,
    "le_to": lambda a, b: ~_precedes(b, a),
    "logistic": lambda x, **_: 1 / (1 + jnp.exp(-x)),
    "lt_to": _precedes,
    "lu": _lu,
    "lu_pivots_to_permutation": _permutation,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "rsqrt": lambda x, **_: 1 / jnp.sqrt(x),
    "sort": _sort,
    "square": lambda x: x * x,
    "threefry2x32": _threefry,
    "top_k": _top_k,
    "triangular_solve": _triangular_solve,
    "unvmap_all": jnp.all,
    "unvmap_any": jnp.any,
    "unvmap_max": jnp.max,
}
