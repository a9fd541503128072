"""Grids of distances, as plain data."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Numeric, Scalar, as_float, non_negative, positive, shaped

_MOST_CELLS = 2**27
_GONE = 1e6


class DistanceField(eqx.Module):
    """See `Obstacles.field`."""

    distances: Float[Array, "*cells"]
    origin: Float[Array, " d"]
    resolution: Float[Array, ""]
    speed: Float[Array, ""]
    blind: Float[Array, ""]  # 1 or 0
    margin: Float[Array, ""]  # by which all of it has grown; NaN if a distance is

    @staticmethod
    def of(
        distances: Numeric, origin: Numeric, resolution: Scalar, speed: Scalar, blind: bool
    ) -> "DistanceField":
        grid = as_float("distances", distances).astype(float)
        check_shape("distances", grid.shape)
        return DistanceField(
            grid,
            shaped("origin", origin, (grid.ndim,), ", the centre of the first cell"),
            positive("resolution", resolution),
            shaped("speed", non_negative("speed", speed), ()),
            shaped("blind", blind, ()),
            jnp.where(jnp.any(jnp.isnan(grid)), jnp.nan, jnp.zeros((), grid.dtype)),
        )

    def grown(self, by: Scalar) -> "DistanceField":
        return eqx.tree_at(lambda field: field.margin, self, self.margin + by)

    def gone(self, when: ArrayLike) -> "DistanceField":
        """Out of every robot's way, where `when` holds."""
        values = jnp.where(when, 1, self.blind), jnp.where(when, -_GONE, self.margin)
        return eqx.tree_at(lambda field: (field.blind, field.margin), self, values)


def check_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) not in (2, 3) or min(shape) < 2 or np.prod(shape, dtype=float) > _MOST_CELLS:
        raise ValueError(
            f"{name} must have 2 or 3 axes, at least 2 cells on each, and at most "
            f"{_MOST_CELLS:,} in all; got shape {shape}."
        )
