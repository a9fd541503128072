"""The invariant set of states that a region, γ and ε define."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ._arrays import Jittable, cast, is_traced, positive, whole_number
from ._geometry import Region, cell_faces
from ._limits import Ball, Box, Limits, check_limits, room
from ._linalg import matvec
from ._systems.base import as_state


class SafeSet(Jittable):
    """The states x = (q, v) with B(x) ≥ 0.

    Each face h(q) = a·q + b gives two barriers, h and a·v + γh − ε, and B is the largest over cells
    of the smallest over a cell's barriers. So a state is safe when one cell holds both q and, at a
    depth of ε/γ, the look-ahead point q + v/γ.

    Args:
        region: the allowed positions.
        gamma: γ, in 1/s. Higher allows more speed near a wall, and needs more input to stop.
        epsilon: ε, a speed. The robot can rest no nearer to a wall than ε/γ.
        velocity: limits on v, with 0 inside them. They become barriers of every cell.
    """

    region: Region
    gamma: Float[Array, ""]
    epsilon: Float[Array, ""]
    velocity: Limits | None

    def __init__(
        self, region: Region, gamma: Any = 10.0, epsilon: Any = 0.1, velocity: Limits | None = None
    ) -> None:
        if not isinstance(region, Region):
            raise ValueError(f"region must be a Region, got {type(region).__name__}.")
        check_limits("velocity", velocity, region.dim)
        if velocity is not None and not is_traced(velocity) and not _surrounds_zero(velocity):
            raise ValueError("velocity must have 0 strictly inside it, or the robot cannot stop.")
        self.region, self.velocity = region, velocity
        self.gamma, self.epsilon = positive("gamma", gamma), positive("epsilon", epsilon)

    def barrier(self, x: Any) -> Float[Array, ""]:
        """B(x): at least 0 exactly in the safe set, and NaN if `x` holds a NaN."""
        x = as_state(x, self.region.dim)
        own = cast(self, x.dtype)
        levels = cell_levels(*cell_faces(own.region), own, x)
        level = jnp.minimum(jnp.max(levels), room(own.velocity, x[own.region.dim :]))
        return jnp.where(jnp.any(jnp.isnan(x)), jnp.nan, level)

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count 2n"]:
        """`count` states drawn uniformly from the safe set. State i depends only on `key` and i."""
        from ._sampling import sample_states

        return sample_states(self, key, whole_number("count", count, least=0))


def face_barriers(normals: Array, offsets: Array, gains: Any, x: Array) -> tuple[Array, Array]:
    """(h, a·v + γh − ε) for each face, with γ and ε read from `gains`."""
    q, v = x[: len(x) // 2], x[len(x) // 2 :]
    heights = matvec(normals, q) + offsets
    return heights, matvec(normals, v) + gains.gamma * heights - gains.epsilon


def cell_levels(normals: Array, offsets: Array, gains: Any, x: Array) -> Float[Array, " cells"]:
    """Bˡ of every cell, without the speed limits that all cells share."""
    both = face_barriers(normals.reshape(-1, normals.shape[-1]), offsets.reshape(-1), gains, x)
    return jnp.min(jnp.minimum(*both).reshape(offsets.shape), axis=1)


def _surrounds_zero(limits: Limits) -> bool:
    if isinstance(limits, Ball):
        return True
    if isinstance(limits, Box):
        return bool(np.all(np.asarray(limits.lower) < 0) and np.all(np.asarray(limits.upper) > 0))
    return bool(np.all((np.asarray(limits.offsets) > 0) | ~np.asarray(limits.normals).any(axis=1)))
