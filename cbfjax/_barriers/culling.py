"""Choose the few rows that the program gets. The guard still tests all."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._linalg import take
from .._solvers.basis import argmax, is_slot, pick
from .._stopping.stopping import FAR
from .nearest import Vector, inner, unit

_ALIKE = 0.9  # the cosine between the normals of one surface
_ACROSS, _ALONG = 0.3, 0.6  # cosines between which a neighbour's normal begins to count
_SAME = 0.9999


def lowest(
    heights: Float[Array, " p"], count: int, normals: Vector | None = None, distinct: bool = False
) -> Int[Array, " c"]:
    """The places of the lowest heights.

    With `normals`, the later choices pass over those that face like one chosen before, so that
    the points of one wall cannot crowd out the next wall. With `distinct`, the first ones
    pass over those that face the very same way.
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
        cosines = inner(normals, [pick(part, place) for part in normals])
        left = jnp.where(cosines > _SAME, left + FAR / 100, left) if distinct else left
        unlike = jnp.where(cosines > _ALIKE, left + FAR / 100, unlike)
        return (jnp.where(taken, jnp.inf, left), jnp.where(taken, jnp.inf, unlike)), place

    return lax.scan(choose, (heights, heights), jnp.arange(count, dtype=jnp.int32))[1]


def smoothed(normals: Vector, heights: Array, errors: Array, places: Array) -> Vector:
    """The normals at `places`, each averaged over those that its error could put in its place."""

    def one(place: Array) -> Vector:
        own, error = [take(part, place) for part in normals], take(errors, place)
        above = jnp.maximum(heights - take(heights, place), 0) / jnp.where(error > 0, error, 1)
        facing = jnp.clip((inner(normals, own) - _ACROSS) / (_ALONG - _ACROSS), 0, 1)
        weights = jnp.where(error > 0, facing * jnp.exp(-above), 0)
        return unit([jnp.sum(weights * part) for part in normals], own)

    return lax.map(one, places)
