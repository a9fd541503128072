"""Make a grid of distances, or check one that a mapper made."""

import itertools
import math

import jax.numpy as jnp
import numpy as np

from .._arrays import AnyArray, Numeric, Scalar, as_float, is_traced, positive
from .fields import check_shape

_UNKNOWN = 1000.0  # what nvblox writes, with either sign, in a cell that it has not seen
_STRIDE = 8  # cells, over which a slope that is a little too steep shows


def checked_distances(distances: Numeric, resolution: Scalar) -> Numeric:
    """Refuse what is no distance. Under a trace it becomes NaN, which no call takes for safe."""
    if is_traced(distances, resolution):
        given = as_float("distances", distances)
        check_shape("distances", given.shape)
        is_wrong = _is_steep(given, positive("resolution", resolution)) | _is_inverted(given)
        return jnp.where(is_wrong | jnp.all(given == _UNKNOWN), jnp.nan, given)
    try:
        grid = np.asarray(distances, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"distances must be made of numbers, got {distances!r}.") from error
    check_shape("distances", grid.shape)
    positive("resolution", resolution)
    size, known = float(resolution), grid
    if has_marks := _has_marks(grid, size):
        known = np.where(np.abs(grid) >= _UNKNOWN, np.nan, grid)
    if has_marks and _is_steep(known, size) and not np.isnan(grid).any():
        raise ValueError(
            f"distances rise by more than the way between their cells, at a resolution of {size:g},"
            " so they are not Euclidean distances. Give them in the units of the resolution, or "
            "pass the occupied cells to Obstacles.occupancy."
        )
    if _is_inverted(known):
        raise ValueError(
            "Most distances are negative, so they seem to be positive inside the obstacles: pass "
            "-distances. If most of the grid is solid, pass maximum(distances, 0)."
        )
    return _filled(grid, size) if has_marks else distances


def without_marks(grid: np.ndarray, size: float) -> np.ndarray:
    """With distances in the cells that are marked as unknown or far."""
    return _filled(grid, size) if _has_marks(grid, size) else grid


def _has_marks(grid: np.ndarray, size: float) -> bool:
    """In a grid that rises as a distance does, even a thousand is one."""
    return bool(_is_steep(grid, size) or np.all(grid == _UNKNOWN))


def _filled(grid: np.ndarray, size: float) -> np.ndarray:
    filled, half = grid, size * math.sqrt(grid.ndim) / 2
    if (far := grid > _UNKNOWN).any():
        # A surface that borders on such cells is within a diagonal of one that holds a distance.
        filled = np.where(far, distances_to(grid <= 2 * half, size) - half, grid)
    if (unknown := (grid == _UNKNOWN) | (grid <= -_UNKNOWN)).any():
        filled = np.minimum(np.where(unknown, 0, filled), distances_to(unknown, size))
    return filled


def _is_steep(grid: AnyArray, size: Scalar) -> AnyArray | bool:
    """Whether two cells differ by more than the way between them, and a cell's diagonal."""
    steep: AnyArray | bool
    d, steep = grid.ndim, False
    outside = grid.clip(0, np.finfo(np.float32).max)
    axes = [step for step in itertools.product((0, 1), repeat=d) if sum(step) == 1]
    slants = [step for step in itertools.product((-1, 0, 1), repeat=d) if step > (0,) * d]
    ahead = {-1: slice(None, -1), 0: slice(None), 1: slice(1, None)}
    for stride, steps in (1, axes), (_STRIDE, slants):
        cells = outside[(slice(None, None, stride),) * d]
        for step in steps:
            rise = cells[tuple(ahead[s] for s in step)] - cells[tuple(ahead[-s] for s in step)]
            steep |= (abs(rise) > size * (stride * math.hypot(*step) + math.sqrt(d))).any()
    return steep


def _is_inverted(grid: AnyArray) -> AnyArray:
    return ((grid < 0) & (grid > -_UNKNOWN)).sum() > (grid >= 0).sum()


def distances_to(occupied: Numeric, resolution: Scalar) -> np.ndarray:
    """From the centre of each cell to that of the nearest one which is not 0."""
    from scipy import ndimage

    if is_traced(occupied, resolution):
        raise ValueError("The distances of a grid or a cloud are found on the host, outside jit.")
    free, resolution = np.asarray(occupied) == 0, float(positive("resolution", resolution))
    check_shape("occupied", free.shape)
    if free.all():
        return np.full(free.shape, np.inf)
    return np.asarray(ndimage.distance_transform_edt(free, resolution))


def cells_with(points: Numeric, lower: Numeric, upper: Numeric, resolution: Scalar) -> np.ndarray:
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
    check_shape("The grid", shape)
    occupied = np.zeros(shape, bool)
    places = np.clip(np.rint((points - lower) / size), 0, np.subtract(shape, 1))
    occupied[tuple(places.astype(int).T)] = True
    return occupied
