"""A Nav2 speed mask: a grid whose cells limit the speed, and in which 0 means no limit."""

import math
from typing import NamedTuple

import numpy as np

from .._geometry import speed_limits
from .odometry import placed, rolled
from .settings import BaseSettings


class SpeedMask(NamedTuple):
    limits: np.ndarray  # in m/s, by row and column
    resolution: float
    origin: np.ndarray  # the pose of the first cell's outer corner, in `frame`
    frame: str

    @staticmethod
    def of(
        cells: np.ndarray,
        resolution: float,
        origin: np.ndarray,
        frame: str,
        settings: BaseSettings,
        top_speed: float,
    ) -> "SpeedMask":
        if not (cells.size and 0 < resolution < np.inf and np.isfinite(origin).all()):
            raise ValueError("it needs cells, a resolution and a finite origin")
        limits = speed_limits(cells, settings.speed_mask_base, settings.speed_mask_multiplier)
        limits *= top_speed / 100 if settings.speed_mask_in_percent else 1
        return SpeedMask(limits, resolution, origin, frame)

    def allows(self, pose: np.ndarray, twist: np.ndarray, held: float, braking: float) -> bool:
        """Whether a base at `pose` in the mask's frame keeps every limit, if it holds `twist` for
        `held` seconds and then slows evenly for `braking` more."""
        speed, span = math.hypot(*twist[:2]), held + braking / 2
        spans = np.linspace(0, span, 2 + math.ceil(4 * speed * span / self.resolution))
        speeds = speed * np.sqrt(np.minimum(2 * (span - spans) / max(braking, 1e-9), 1))
        points = rolled(pose, spans[:, None] * twist)[:, :2] - self.origin[:2]
        column, row = np.floor(
            placed(np.array([0, 0, -self.origin[2]]), points) / self.resolution
        ).T
        height, width = self.limits.shape
        on = (row >= 0) & (row < height) & (column >= 0) & (column < width)
        # A cell may begin just after a sample, so each sample answers for the speed at the last.
        before = np.append(speed, speeds[:-1])
        return bool(np.all(before[on] <= self.limits[row[on].astype(int), column[on].astype(int)]))
