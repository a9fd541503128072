"""What a constraint is asked about a given path q(s), along which a robot only slows or stops."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import norm
from .._status import Status
from .local import Flags


class Pieces(NamedTuple):
    """Stretches of the path that follow one another. Any of them may have no length."""

    knots: Float[Array, "pieces+1 n"]
    widths: Float[Array, "pieces n"]  # The path stays within ±width of the chord.
    lower: Float[Array, "pieces n"]  # and between these two
    upper: Float[Array, "pieces n"]
    tangents: Float[Array, "pieces n"]  # dq/ds stays within ±turn of the tangent.
    turns: Float[Array, "pieces n"]
    error: Float[Array, " n"]  # The robot is within ±error of the path.
    horizon: Float[Array, ""]  # The robot will be at rest within so many seconds.
    stand_off: Array | float = 0.0  # the safe set's

    @property
    def steps(self) -> Float[Array, "pieces n"]:
        return self.knots[1:] - self.knots[:-1]


class PathMargins(NamedTuple):
    """A constraint's answer, with the error allowed for. The values run through its names in turn.

    `start` and `end` may be below the true heights at the knots. They only tell whether a piece
    draws nearer. A piece of no length must give the true height in all three.
    """

    low: Float[Array, "pieces values"]  # at most the least clearance on each piece
    start: Float[Array, "pieces values"]
    end: Float[Array, "pieces values"]
    speeds: Float[Array, " values"] | None = None  # at which each clearance may shrink by itself
    rates: Float[Array, " pieces"] | None = None  # the most ds/dt on each piece
    finite: Flags = True
    status: Status = Status.OUTSIDE  # of a breach
    errors: Float[Array, " values"] | None = None  # by which the next reading may differ each way
    names: np.ndarray | None = None  # the place of each value's name, if they do not run in turn
    stand_offs: Float[Array, " values"] | None = None  # where they are not the safe set's


def point_speeds(
    points: Callable[[Array], Float[Array, "k d"]], bends: Float[Array, "k n n"], pieces: Pieces
) -> Float[Array, "pieces k"]:
    """A bound on how far each point moves for a unit of s, on the path itself.

    `bends` is H, as for a `Body`.
    """

    def on_piece(middle: Array, spread: Array, tangent: Array, turn: Array) -> Array:
        slopes = jax.jacfwd(points)(middle)
        own = jnp.sum(slopes * tangent[None, None], axis=2)
        # |w + e|² = |w|² + 2w·e + |e|², so what only turns the velocity w adds little.
        along = jnp.sum(jnp.abs(jnp.sum(slopes * own[:, :, None], axis=1)) * turn[None], axis=1)
        change = jnp.sum(norm(jnp.swapaxes(slopes, 1, 2)) * turn[None], axis=1)
        squares = jnp.sum(own**2, axis=1) + 2 * along + change**2
        bent = jnp.sum(bends * spread[None, None], axis=2) * (jnp.abs(tangent) + turn)[None]
        return jnp.sqrt(squares) + jnp.sum(bent, axis=1)

    middles, spreads = (pieces.upper + pieces.lower) / 2, (pieces.upper - pieces.lower) / 2
    return jax.vmap(on_piece)(middles, spreads, pieces.tangents, pieces.turns)
