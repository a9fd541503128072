"""JAX's random keys. A key is held as one 64-bit number, so it moves as any other number does."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.random import threefry_prng_impl
from jax.typing import DTypeLike
from jaxtyping import Array

from .arithmetic import convert
from .arrays import Arrays, Refs
from .operations import Unsupported

Run = Callable[..., list[Refs]]

# A generator of this name has two words that split and fold as Threefry's do, and then words that
# never change. Those are kept once, and not in every key.
LONG_KEYS = "cbfjax_long_keys"
KEY_OPERATIONS = {
    *("random_bits", "random_fold_in", "random_seed", "random_split"),
    *("random_unwrap", "random_wrap"),
}
_WORD, _PAIR = np.dtype(np.uint32), np.dtype(np.uint64)


def is_key(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def wrap(g: Arrays, words: Refs, dtype: Any) -> Refs:
    """Keys of this type, from their words along the last axis."""
    generator = _generator_of(dtype)
    if generator.name == LONG_KEYS:
        tails = words[..., 2:].reshape(-1, words.shape[-1] - 2)
        if (tails != g.key_tails.setdefault(generator, tails[0])).any():
            raise Unsupported("it holds the keys of several runs")
    return _joined(g, words)


def results(g: Arrays, run: Run, equation: Any, xs: list[Refs]) -> Refs:
    name, params = equation.primitive.name, equation.params
    if name == "random_wrap":
        return wrap(g, xs[0], equation.outvars[0].aval.dtype)
    if name == "random_seed":
        _generator_of(equation.outvars[0].aval.dtype)
        return _joined(g, _each_key(g, run, params["impl"].seed, (), xs[0][..., None]))
    generator = _generator_of(equation.invars[0].aval.dtype)
    words = np.stack(
        [convert(g, g.each("shift_right", xs[0], g.array(k, _PAIR)), _WORD) for k in (32, 0)], -1
    )
    if name == "random_split":
        return _joined(g, _each_key(g, run, threefry_prng_impl.split, (params["shape"],), words))
    if name == "random_fold_in":
        return _joined(g, _each_key(g, run, threefry_prng_impl.fold_in, (), words, xs[1]))
    if (tail := g.key_tails.get(generator)) is not None:
        words = np.concatenate([words, np.broadcast_to(tail, (*xs[0].shape, len(tail)))], -1)
    if name == "random_unwrap":
        return words
    return _each_key(g, run, generator.random_bits, (params["bit_width"], params["shape"]), words)


def _generator_of(dtype: Any) -> Any:
    if (generator := dtype._impl).name not in (threefry_prng_impl.name, LONG_KEYS):
        raise Unsupported(f"random keys of the kind {generator.name} have no form in C")
    return generator


def _joined(g: Arrays, words: Refs) -> Refs:
    high, low = (convert(g, words[..., k], _PAIR) for k in (0, 1))
    return g.each("or", g.each("shift_left", high, g.array(32, _PAIR)), low)


def _each_key(
    g: Arrays, run: Run, function: Callable[..., Array], options: tuple, words: Refs, *more: Refs
) -> Refs:
    """A function of one key's words, or of a seed if there is only one, over any leading axes."""
    shape = np.broadcast_shapes(words.shape[:-1], *(one.shape for one in more))
    words = np.broadcast_to(words, (*shape, words.shape[-1]))
    operands = words[..., 0] if words.shape[-1] == 1 else words
    given = [operands, *(np.broadcast_to(one, shape) for one in more)]
    types = tuple(jax.ShapeDtypeStruct(one.shape, g.dtype_of(one)) for one in given)
    settings = jax.enable_x64.value, jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    return run(g, _traced(function, options, len(shape), types, settings), *given)[0]


@functools.lru_cache(256)
def _traced(
    function: Callable[..., Array], options: tuple, axes: int, types: tuple, _settings: tuple
) -> core.ClosedJaxpr:
    def mapped(*operands: Array) -> Array:
        return function(*operands, *options)

    for _ in range(axes):
        mapped = jax.vmap(mapped)
    return jax.make_jaxpr(mapped)(*types)
