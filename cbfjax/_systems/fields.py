"""Grids of distances, as plain data."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import as_float, is_traced, non_negative, positive, shaped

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
    def of(distances: Any, origin: Any, resolution: Any, speed: Any, blind: Any) -> "DistanceField":
        grid = as_float("distances", distances).astype(float)
        _check_shape("distances", grid.shape)
        return DistanceField(
            grid,
            shaped("origin", origin, (grid.ndim,), ", the centre of the first cell"),
            positive("resolution", resolution),
            shaped("speed", non_negative("speed", speed), ()),
            shaped("blind", blind, ()),
            jnp.where(jnp.any(jnp.isnan(grid)), jnp.nan, jnp.zeros((), grid.dtype)),
        )

    def grown(self, by: Any) -> "DistanceField":
        return eqx.tree_at(lambda field: field.margin, self, self.margin + by)

    def gone(self, when: Any) -> "DistanceField":
        """Out of every robot's way, where `when` holds."""
        values = jnp.where(when, 1, self.blind), jnp.where(when, -_GONE, self.margin)
        return eqx.tree_at(lambda field: (field.blind, field.margin), self, values)


def distances_to(occupied: Any, resolution: Any) -> np.ndarray:
    """From the centre of each cell to that of the nearest one which is not 0."""
    from scipy import ndimage

    if is_traced(occupied, resolution):
        raise ValueError("The distances of a grid or a cloud are found on the host, outside jit.")
    free, resolution = np.asarray(occupied) == 0, float(positive("resolution", resolution))
    _check_shape("occupied", free.shape)
    if free.all():
        return np.full(free.shape, np.inf)
    return np.asarray(ndimage.distance_transform_edt(free, resolution))


def cells_with(points: Any, lower: Any, upper: Any, resolution: Any) -> np.ndarray:
    """Of a grid whose first centre is `lower`. A point outside counts at the nearest cell."""
    if is_traced(points, lower, upper, resolution):
        raise ValueError("The distances of a grid or a cloud are found on the host, outside jit.")
    points, lower, upper = (np.asarray(one, float) for one in (points, lower, upper))
    if points.ndim != 2 or not points.shape[1:] == lower.shape == upper.shape:
        raise ValueError(
            "points must have shape (count, d), and lower and upper shape (d,); got "
            f"{points.shape}, {lower.shape} and {upper.shape}."
        )
    if not np.all(np.isfinite(upper - lower) & (upper > lower)):
        raise ValueError(f"A cloud needs finite lower < upper, got {lower} and {upper}.")
    if not np.isfinite(points).all():
        raise ValueError("Some points are not finite. Drop them, if their space is free.")
    size = float(positive("resolution", resolution))
    shape = tuple(int(cells) + 1 for cells in np.ceil((upper - lower) / size - 1e-9))
    _check_shape("The grid", shape)
    occupied = np.zeros(shape, bool)
    places = np.clip(np.rint((points - lower) / size), 0, np.subtract(shape, 1))
    occupied[tuple(places.astype(int).T)] = True
    return occupied


def _check_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) not in (2, 3) or min(shape) < 2 or np.prod(shape, dtype=float) > _MOST_CELLS:
        raise ValueError(
            f"{name} must have 2 or 3 axes, at least 2 cells on each, and at most "
            f"{_MOST_CELLS:,} in all; got shape {shape}."
        )
