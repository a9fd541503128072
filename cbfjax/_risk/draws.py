"""Keys whose random draws are a vector of standard normals.

A Markov move must change a run's draws a little, and a new seed changes them wholly. These keys
give Φ(z) as their random bits, so whatever `jax.random` makes of bits is a smooth function of z,
with its own distribution. That holds in a user's functions too, and the simulation needs no hook.

A key's words are its path, which `split` and `fold_in` hash as usual, then a seed, then the bits.
A `DrawTable` tells which bits belong to which path. Any other draw comes from the seed.
"""

import functools
import math
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl
from jaxtyping import Array, PRNGKeyArray

from .._callback import on_host
from .._codegen import LONG_KEYS

_HEAD = 4  # words: two of the path and two of the seed
_MOST_NORMALS = 2**15
_PILOT_RUNS = 8
_UNRESOLVED = 0xFFFF  # the last bits of 64, which Φ(z) in float64 does not fill

Bits = Callable[[Array, int, tuple[int, ...]], Array]


class DrawTable(NamedTuple):
    """The paths at which a run draws, in rising order, and how many numbers it draws at each."""

    paths: tuple[tuple[int, int], ...]
    sizes: tuple[int, ...]
    is_wide: bool  # some draw takes 64 bits

    @property
    def normals(self) -> int:
        return sum(self.sizes)

    def words(self, normals: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """The data of one key for each row of `normals`."""
        from scipy.special import ndtr

        # Φ rounds to 1 long before it underflows, so the upper tail mirrors the lower.
        tails = (ndtr(-np.abs(normals)) * 2.0**64).astype(np.uint64)
        bits = np.where(normals > 0, ~tails, tails)
        halves = [bits >> np.uint64(32), bits][: 1 + self.is_wide]
        return np.hstack([np.zeros_like(seeds), seeds, *halves], dtype=np.uint32, casting="unsafe")

    def key(self, words: Array | np.ndarray) -> PRNGKeyArray:
        return jax.random.wrap_key_data(jnp.asarray(words), impl=_reading(self))


def find_draws(run: Callable[[PRNGKeyArray], object]) -> DrawTable:
    """Watch a few calls of `run`, which takes a batch of keys, and list what they draw."""
    words = np.zeros((_PILOT_RUNS, _HEAD), np.uint32)
    words[:, -1] = np.arange(_PILOT_RUNS)
    with _WATCHING:
        _SEEN.clear()
        jax.block_until_ready(run(jax.random.wrap_key_data(jnp.asarray(words), impl=_watched())))
        seen = dict(_SEEN)
    fits = np.cumsum([size for size, _ in seen.values()]) <= _MOST_NORMALS
    paths = tuple(sorted(path for path, kept in zip(seen, fits, strict=True) if kept))
    is_wide = any(width == 64 for _, width in seen.values())
    return DrawTable(paths, tuple(seen[path][0] for path in paths), is_wide)


# A generator is a plain function of its key, so a callback is its only way to report.
_WATCHING = threading.Lock()
_SEEN: dict[tuple[int, int], tuple[int, int]] = {}


@functools.cache
def _watched() -> Hashable:
    def note(size: int, width: int, words: np.ndarray) -> np.ndarray:
        for first, second in np.asarray(words).reshape(-1, _HEAD)[:, :2].tolist():
            old = _SEEN.get((first, second), (0, 0))
            _SEEN[first, second] = max(size, old[0]), max(width, old[1])
        return np.asarray(words)

    def bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
        noting = functools.partial(note, math.prod(shape), width)
        noted = on_host(noting, words, words, batched=True)
        return _from_seed(noted, width, shape)

    return _generator(_HEAD, bits)


@functools.lru_cache(maxsize=16)
def _reading(table: DrawTable) -> Hashable:
    if not table.normals:
        return _generator(_HEAD, _from_seed)
    paths, sizes = np.array(table.paths, np.uint32), np.array(table.sizes, np.int32)
    starts = (_HEAD - 2 + np.cumsum(sizes) - sizes).astype(np.int32)

    def bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
        plain, numbers = _from_seed(words, width, shape), jnp.arange(math.prod(shape), dtype="i4")
        row = jnp.searchsorted(paths[:-1, 0], words[0], method="scan_unrolled")
        path, start, size = (jnp.asarray(column)[row] for column in (paths, starts, sizes))
        is_listed = jnp.all(path == words[:2]) & (numbers < size)
        places = (start + jnp.minimum(numbers, size - 1)).reshape(shape)
        if width < 64:
            own = (words[2:][places] >> (32 - width)).astype(plain.dtype)
        else:
            own = words[2:][places].astype(plain.dtype) << 32
            low = words[2:][places + table.normals] if table.is_wide else plain.astype(jnp.uint32)
            own = (own | low.astype(plain.dtype)) ^ (plain & _UNRESOLVED)
        return jnp.where(is_listed.reshape(shape), own, plain)

    return _generator(_HEAD + table.normals * (1 + table.is_wide), bits)


def _threefry(words: Array) -> PRNGKeyArray:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _from_seed(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    return jax.random.bits(_threefry(words[:2] ^ words[2:_HEAD]), shape, f"uint{width}")


def _generator(length: int, bits: Bits) -> Hashable:
    # A key is long. In these two forms, and read as `words[2:]`, XLA fuses its copies away.
    def fold_in(words: Array, number: int) -> Array:
        path = jax.random.key_data(jax.random.fold_in(_threefry(words[:2]), number))
        return jnp.concatenate([path, words[2:]])

    def split(words: Array, shape: Sequence[int]) -> Array:
        paths = jax.random.key_data(jax.random.split(_threefry(words[:2]), tuple(shape)))
        places = lax.broadcasted_iota(jnp.int32, (*shape, length), len(shape))
        rest = jnp.broadcast_to(jnp.pad(words[2:], (2, 0)), places.shape)
        return jnp.where(places < 2, jnp.where(places == 0, paths[..., :1], paths[..., 1:]), rest)

    def seed(_: Array) -> Array:
        raise ValueError("The keys of estimate_risk cannot be made from a seed.")

    return define_prng_impl(
        key_shape=(length,),
        seed=seed,
        split=split,
        fold_in=fold_in,
        random_bits=bits,
        name=LONG_KEYS,
        tag="normals",
    )
