"""A whole chunk's margins before it is played."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import all_finite, cast
from .._obstacles.obstacles import Obstacles
from .base import BaseFollower
from .margins import Survey
from .playback import SUPPORT
from .splice import clipped
from .spline import Spline


class ChunkCheck(NamedTuple):
    """`margin` is at most the least clearance along the path, from the walls and the constraints.

    `margins` has it for the stretch around each point, and `safe_set.names[nearest]` is the nearest
    constraint. `ok` says that the path is clear. Anything that is not finite gives a NaN.
    """

    margin: Float[Array, "..."]
    margins: Float[Array, "... k"]
    nearest: Int[Array, "..."]
    ok: Bool[Array, "..."]


@jax.jit
def checked(
    follower: BaseFollower,
    chunks: Float[Array, "batch k n"],
    start: Float[Array, " n"] | None,
    obstacles: Obstacles | None,
) -> ChunkCheck:
    follower, start, obstacles = cast((follower, start, obstacles), chunks.dtype)
    return jax.vmap(lambda chunk: _checked(follower, chunk, start, obstacles))(chunks)


def _checked(
    follower: BaseFollower, given: Array, start: Array | None, obstacles: Obstacles | None
) -> ChunkCheck:
    chunk, lead = clipped(follower, given), SUPPORT - 1
    first = chunk[0] if start is None else start
    points = jnp.concatenate([jnp.stack([first] * lead), chunk, jnp.stack([chunk[-1]] * lead)])
    # Point j is passed at s = j + 2, and has the half segment on each side of that.
    places = jnp.arange(2 * (len(chunk) + 2) + 1, dtype=chunk.dtype) / 2
    pieces = Spline(points, jnp.zeros((), jnp.int32)).short_pieces(places, follower.tracking_error)
    survey = Survey.of(follower.filter.safe_set, pieces, obstacles)
    lows = jnp.min(jnp.concatenate([survey.by_name, survey.walls.margins.low], axis=1), axis=1)
    margins = jnp.min(lows[lead:-1].reshape(-1, 2), axis=1)
    margins = margins.at[0].min(jnp.min(lows[:lead])).at[-1].min(lows[-1])
    is_finite = all_finite(given) & all_finite(first) & survey.is_finite
    margins = jnp.where(is_finite, margins, jnp.nan)
    margin, nearest = jnp.min(margins), jnp.argmin(jnp.min(survey.by_name, axis=0))
    return ChunkCheck(margin, margins, nearest.astype(jnp.int32), is_finite & (margin >= 0))
