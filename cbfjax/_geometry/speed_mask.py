"""A Nav2 speed mask, as rectangles that each have one limit."""

import warnings
from pathlib import Path

import numpy as np

from .pixels import Pixels
from .region import Region

_UNKNOWN = -1


def speed_limits(values: np.ndarray, base: float, multiplier: float) -> np.ndarray:
    """A limit that is not above 0 is none, as in Nav2. An unknown cell gets the lowest."""
    limits = base + multiplier * values.astype(float)
    limits[(values <= 0) | (limits <= 0)] = np.inf
    limits[values == _UNKNOWN] = limits.min()
    return limits


def read_speed_mask(
    path: Path, base: float, multiplier: float, most: int
) -> tuple[Region, np.ndarray]:
    """The region that has a limit, and that of each of its `most` or fewer cells."""
    from .files.occupancy import read_values

    if not path.is_file():
        raise FileNotFoundError(f"there is no speed mask at {path}; check the path")
    if not np.isfinite([base, multiplier]).all():
        raise ValueError(f"base and multiplier must be finite, got {base} and {multiplier}.")
    try:
        pixels = read_values(path)
        limits = speed_limits(pixels.chosen, base, multiplier)
        if np.isinf(limits).all():
            raise ValueError("no pixel has a limit; check its mode, base and multiplier")
        boxes = _rectangles(limits, most)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if unknown := np.count_nonzero(pixels.chosen == _UNKNOWN):
        warnings.warn(f"{path}: {unknown:,} unknown pixels get the lowest limit", stacklevel=3)
    return _placed(boxes, pixels), limits[boxes[:, 1], boxes[:, 0]]


def _rectangles(limits: np.ndarray, most: int) -> np.ndarray:
    """Rows of (left, bottom, right, top). Equal runs in neighbouring rows are joined."""
    found: list[list[int]] = []
    growing: dict[tuple[int, int, float], list[int]] = {}
    for number, row in enumerate(limits):
        edges = np.r_[0, 1 + np.flatnonzero(row[1:] != row[:-1]), len(row)]
        runs = zip(edges[:-1].tolist(), edges[1:].tolist(), row[edges[:-1]].tolist(), strict=True)
        below, growing = growing, {}
        for run in (run for run in runs if run[2] < np.inf):
            if run not in below:
                found.append([run[0], number, run[1], 0])
            growing[run] = below.get(run, found[-1])
            growing[run][3] = number + 1
        if len(found) > most:
            raise ValueError(
                f"its zones need over {most:,} rectangles; draw them with fewer greys and no "
                "anti-aliasing, or give polygons to SpeedZone"
            )
    return np.array(found)


def _placed(boxes: np.ndarray, pixels: Pixels) -> Region:
    cos, sin = np.cos(pixels.yaw), np.sin(pixels.yaw)
    normals = np.array([[cos, sin], [-sin, cos], [-cos, -sin], [sin, -cos]])
    offsets = pixels.resolution * boxes * [-1, -1, 1, 1] - normals @ pixels.origin
    cells = np.arange(offsets.size).reshape(-1, 4).tolist()
    return Region.from_halfspaces(np.tile(normals, (len(boxes), 1)), offsets.ravel(), cells)
