"""Choose the few rows that the program gets. The guard still tests all."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._solvers.basis import argmax, is_slot, pick
from .._stopping.stopping import FAR
from .nearest import Vector, inner

_ALIKE = 0.9  # the cosine between the normals of one surface


def lowest(
    heights: Float[Array, " p"], count: int, normals: Vector | None = None
) -> Int[Array, " c"]:
    """The places of the lowest heights.

    With `normals`, the later choices pass over those that face like one chosen before, so that
    the points of one wall cannot crowd out the next wall.
    """
    if len(heights) <= count:
        return jnp.arange(len(heights), dtype=jnp.int32)
    heights, normals = lax.stop_gradient((heights, normals))

    def choose(carry: tuple, number: Array) -> tuple:
        left, unlike = carry
        if normals is None:
            place = argmax(-left)
            return (jnp.where(is_slot(place, len(left)), jnp.inf, left), unlike), place
        place = argmax(-jnp.where(number >= count // 2, unlike, left))
        taken = is_slot(place, len(left))
        alike = inner(normals, [pick(part, place) for part in normals]) > _ALIKE
        unlike = jnp.where(alike, left + FAR / 100, unlike)
        return (jnp.where(taken, jnp.inf, left), jnp.where(taken, jnp.inf, unlike)), place

    return lax.scan(choose, (heights, heights), jnp.arange(count, dtype=jnp.int32))[1]


def take(values: Array, places: Int[Array, " c"]) -> Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
