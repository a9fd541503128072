"""Independent unit rows in fixed slots, with their pseudo-inverse kept by rank-one updates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import select
from .._linalg import dot, matvec, outer, vecmat

_MOST_UNROLLED = 8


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

    def add(self, slot: Int[Array, ""], row: Array, weights: Array, rest: Array) -> "Basis":
        here = is_slot(slot, len(row))[:, None]
        dual = rest / dot(rest, rest)
        return Basis(
            jnp.where(here, row[None, :], self.rows),
            jnp.where(here, dual[None, :], self.duals - outer(weights, dual)),
        )

    def drop(self, slot: Int[Array, ""]) -> "Basis":
        here = is_slot(slot, len(self.rows))[:, None]
        dual = pick(self.duals, slot)
        others = self.duals - outer(matvec(self.duals, dual), dual / dot(dual, dual))
        return Basis(jnp.where(here, 0, self.rows), jnp.where(here, 0, others))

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
    """The first largest. A NaN may be passed over: heeding it makes XLA's own reduction slow."""
    if len(values) > _MOST_UNROLLED:
        return lax.argmax(values, 0, jnp.int32)
    best, place = values[0], jnp.zeros((), jnp.int32)
    for index in range(1, len(values)):
        value = lax.index_in_dim(values, index, keepdims=False)
        best, place = lax.select(value > best, value, best), jnp.where(value > best, index, place)
    return place
