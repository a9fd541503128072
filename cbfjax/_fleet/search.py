"""Each robot's nearest neighbours, by the gap between stopping segments, in near-linear time."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._barriers.nearest import Vector, between_segments, coordinates, inner, minus
from .._linalg import norm
from .._stopping.stopping import FAR

_TILES = 1000  # along each axis, at most, so that a tile's number fits 32 bits
_AXES = 3
_FEW = 48  # up to this many robots, trying all pairs is quicker


class Nearest(NamedTuple):
    robots: Int[Array, "count kept"]
    beyond: Float[Array, " count"]  # no other robot's segment is nearer than this


def offsets(starts: Array, reaches: Array, own: Array, other: Array) -> Vector:
    """From the other's segment to one's own. Both robots work it out alike, to the last bit."""
    first, second = jnp.minimum(own, other), jnp.maximum(own, other)
    gap = minus(coordinates(starts[first]), coordinates(starts[second]))
    offset = between_segments(gap, coordinates(reaches[first]), coordinates(reaches[second]))
    return [jnp.where(own < other, part, -part) for part in offset]


def nearest(starts: Array, reaches: Array, kept: int, sight: Array) -> Nearest:
    """The `kept` nearest of each robot, looking at least as far as `sight`. A spare place holds
    the robot itself."""
    starts, reaches, sight = lax.stop_gradient((starts, reaches, sight))
    count, own = len(starts), jnp.arange(len(starts), dtype=jnp.int32)
    if count <= _FEW:
        order, firsts, sight = own, jnp.zeros((count, 1), jnp.int32), jnp.full_like(sight, FAR)
        sizes = firsts + count
    else:
        order, firsts, sizes = _candidates(starts + reaches / 2, sight + jnp.max(norm(reaches)))
    ends = jnp.cumsum(sizes, axis=1, dtype=jnp.int32)

    def consider(carry: tuple) -> tuple:
        number, robots, gaps = carry
        here = (number < ends) & (number >= ends - sizes)
        place = jnp.sum(jnp.where(here, firsts + number - (ends - sizes), 0), axis=1)
        other = jnp.where(jnp.any(here, axis=1), order[place], own)
        offset = offsets(starts, reaches, own, other)
        gap = jnp.where(other == own, FAR, jnp.sqrt(inner(offset, offset)))[None]

        def inserted(new: Array, old: Array) -> Array:
            moved = jnp.where(gap < gaps[:-1], old[:-1], new)
            return jnp.where(gap < gaps, jnp.concatenate([new, moved]), old)

        return number + 1, inserted(other[None], robots), inserted(gap, gaps)

    empty = jnp.broadcast_to(own, (kept + 1, count)), jnp.full((kept + 1, count), FAR, starts.dtype)
    most = jnp.max(ends)
    _, robots, gaps = lax.while_loop(
        lambda carry: carry[0] < most, consider, (jnp.int32(0), *empty)
    )
    return Nearest(robots[:kept].T, jnp.minimum(gaps[kept], sight))


def _candidates(middles: Array, distance: Array) -> tuple[Array, Array, Array]:
    """The robots in the order of their tiles; and runs of it, as (first, size), that hold all
    those within `distance` of each."""
    places = middles[:, :_AXES] - jnp.min(middles[:, :_AXES], axis=0, keepdims=True)
    side = 1.001 * jnp.maximum(distance, jnp.max(places) / (_TILES - 3))
    strides = _TILES ** np.arange(places.shape[1], dtype=np.int32)
    tiles = jnp.sum(
        ((places / side).astype(jnp.int32) + 1) * strides[None], axis=1, dtype=jnp.int32
    )
    ordered, order = lax.sort((tiles, jnp.arange(len(tiles), dtype=jnp.int32)), num_keys=1)
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=len(strides) - 1)), np.int32)
    rows = tiles[:, None] + (steps @ strides[1:]).astype(np.int32)[None]
    firsts, lasts = jax.vmap(lambda shift: jnp.searchsorted(ordered, rows + shift))(
        jnp.array([-1, 2], jnp.int32)
    )
    return order, firsts.astype(jnp.int32), (lasts - firsts).astype(jnp.int32)
