"""Any constraint's margins along a given path, for a `ChunkFilter`."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg import norm
from .._refusals import Refusal
from .._stopping.brake import Segment
from .base import Constraint, reads_the_speed
from .pieces import PathMargins, Pieces


class KnowsPaths(eqx.Module):
    """A constraint that says more of a path than its `margins` on the chords do."""

    @abc.abstractmethod
    def on_path(self, pieces: Pieces) -> list[PathMargins]: ...


def margins_along(one: Constraint, pieces: Pieces) -> list[PathMargins]:
    if isinstance(one, KnowsPaths):
        return one.on_path(pieces)
    if reads_the_speed(one, len(pieces.error)):
        raise Refusal.CHUNKS_STATE.error()

    def margins(start: Array, reach: Array) -> Array:
        return one.margins(Segment.at(start)._replace(reach=reach))

    knots, error = pieces.knots, norm(pieces.error)
    heights = jax.vmap(margins)(knots, jnp.zeros_like(knots)) - error
    chords = jax.vmap(margins)(knots[:-1], pieces.steps) - error
    return [PathMargins(chords - norm(pieces.widths)[:, None], heights[:-1], heights[1:])]
