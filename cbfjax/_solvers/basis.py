"""Independent unit rows in fixed slots, with their pseudo-inverse kept by rank-one updates."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import select
from .._linalg import dot, matvec, outer, vecmat

_MOST_UNROLLED = 4


class Basis(NamedTuple):
    """`duals[i]·rows[j]` is 1 for i = j and 0 otherwise. Both are zero in a free slot."""

    rows: Float[Array, "size size"]
    duals: Float[Array, "size size"]

    @staticmethod
    def spanning(rows: Float[Array, "size size"]) -> "Basis":
        """The basis of these unit or zero rows, less any that depend on earlier ones."""

        def insert(basis: Basis, item: tuple[Array, Array]) -> tuple[Basis, None]:
            slot, row = item
            weights, rest = basis.split(row)
            fits = is_independent(rest)
            grown = basis.add(slot, row, weights, jnp.where(fits, rest, 1))
            return select(fits, grown, basis), None

        empty = Basis(jnp.zeros_like(rows), jnp.zeros_like(rows))
        return lax.scan(insert, empty, (jnp.arange(len(rows), dtype=jnp.int32), rows))[0]

    def split(self, row: Float[Array, " size"]) -> tuple[Array, Array]:
        """(weights, rest) with row = weights·rows + rest, and rest normal to the rows."""
        weights = matvec(self.duals, row)
        rest = row - vecmat(weights, self.rows)
        # A second pass removes what cancellation left of the rows in `rest`.
        again = matvec(self.duals, rest)
        return weights + again, rest - vecmat(again, self.rows)

    def exchange(
        self, slot: Int[Array, ""], adds: Array | bool, row: Array, weights: Array, rest: Array
    ) -> "Basis":
        """With `row`, split into `weights` and `rest`, in `slot` if it `adds`; else with that slot
        emptied. Both are one update of rank one. A negative slot changes nothing."""
        here, leaving = is_slot(slot, len(row))[:, None], pick(self.duals, jnp.maximum(slot, 0))
        normal = jnp.where(adds, rest, leaving)
        dual = jnp.where(slot < 0, 0, normal / dot(normal, normal))
        shares = jnp.where(adds, weights, matvec(self.duals, leaving))
        return Basis(
            jnp.where(here, jnp.where(adds, row, 0)[None, :], self.rows),
            jnp.where(here, jnp.where(adds, dual, 0)[None, :], self.duals - outer(shares, dual)),
        )

    def add(self, slot: Int[Array, ""], row: Array, weights: Array, rest: Array) -> "Basis":
        return self.exchange(slot, True, row, weights, rest)

    def drop(self, slot: Int[Array, ""]) -> "Basis":
        unused = jnp.zeros_like(self.rows[0])
        return self.exchange(slot, False, unused, unused, unused)

    def project(self, y: Array, levels: Array) -> Array:
        """The point nearest `y` at which rows·y = levels."""
        return y - vecmat(matvec(self.rows, y) - levels, self.duals)


def is_independent(rest: Float[Array, " size"]) -> Bool[Array, ""]:
    return dot(rest, rest) > float(jnp.finfo(rest.dtype).eps) ** 1.5


def is_slot(slot: Int[Array, ""], size: int) -> Bool[Array, " size"]:
    return jnp.arange(size, dtype=jnp.int32) == slot


def pick(array: Array, index: Int[Array, ""]) -> Array:
    """`array[index]` for an index that is known to be in range."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def argmax(values: Array) -> Int[Array, ""]:
    """The place of a largest value, passing over NaN. On a CPU it is the first.

    XLA's own reduction heeds NaN and ties, which makes it five times as slow.
    """

    def larger(old: tuple, new: tuple) -> tuple:
        wins = new[0] > old[0]
        return lax.select(wins, new[0], old[0]), lax.select(wins, new[1], old[1])

    dtype, places = values.dtype, np.arange(len(values), dtype=np.int32)
    is_float = jnp.issubdtype(dtype, jnp.floating)
    least = np.asarray(-np.inf if is_float else np.iinfo(dtype).min, dtype)
    values = lax.stop_gradient(jnp.where(values > least, values, least) if is_float else values)
    if len(values) <= _MOST_UNROLLED:
        return functools.reduce(larger, zip(values, map(jnp.int32, places), strict=True))[1]
    return lax.reduce((values, places), (least, places[0]), larger, (0,))[1]
