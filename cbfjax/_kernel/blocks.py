"""A plain `vmap` on a CPU, a block at a time. It uses only what JAX documents.

A block stays in the cache, waits only for its own slowest solve, and is too small for XLA to hand
its short sums to a library, which is slow at them.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array

from .masking import masked

Flat = Callable[..., list[Array]]

_BLOCK = 128


def in_blocks(jaxpr: core.Jaxpr) -> Flat:
    """It as a function, for which `vmap` loops over blocks of a large batch. No derivative."""
    # A batch that is spread over devices, or that fills a GPU, is best left whole.
    alone = jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual
    function = functools.partial(masked, jaxpr)
    if not alone or jax.default_backend() != "cpu":
        return function

    @jax.custom_batching.custom_vmap
    def call(*values: Array) -> list[Array]:
        return function(*values)

    @call.def_vmap
    def batched(size: int, mapped: list[bool], *values: Array) -> tuple[list[Array], list[bool]]:
        vectorised = jax.vmap(function, in_axes=tuple(0 if m else None for m in mapped))
        count = -(-size // _BLOCK)

        def split(value: Array) -> Array:
            spare = jnp.broadcast_to(value[:1], (count * _BLOCK - size, *value.shape[1:]))
            return jnp.concatenate([value, spare]).reshape(count, _BLOCK, *value.shape[1:])

        def one(block: list[Array | None]) -> list[Array]:
            return vectorised(*(w if b is None else b for b, w in zip(block, values, strict=True)))

        if size < 2 * _BLOCK:
            outputs = vectorised(*values)
        else:
            blocks = lax.map(
                one, [split(v) if m else None for v, m in zip(values, mapped, strict=True)]
            )
            outputs = [part.reshape(count * _BLOCK, *part.shape[2:])[:size] for part in blocks]
        return outputs, [True] * len(outputs)

    return call
