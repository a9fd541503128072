"""A map as pixels, and its outline."""

from typing import NamedTuple

import numpy as np
import shapely

from .outline import check_vertex_count, tidy


class Pixels(NamedTuple):
    """The `chosen` pixels, in rows from the bottom, with the pose of the image's lowest corner."""

    chosen: np.ndarray
    resolution: float
    origin: tuple[float, float]
    yaw: float

    def corner_count(self) -> int:
        padded = np.pad(self.chosen, 1)
        changes = padded[:, 1:] != padded[:, :-1]
        return int(np.count_nonzero(changes[1:] != changes[:-1]))

    def placed(self, points: np.ndarray) -> np.ndarray:
        """Metres (..., 2) from columns and rows (..., 2)."""
        cos, sin = np.cos(self.yaw), np.sin(self.yaw)
        return points @ (self.resolution * np.array([[cos, sin], [-sin, cos]])) + self.origin

    def outline(self) -> shapely.Geometry:
        check_vertex_count(self.corner_count())
        padded = np.pad(self.chosen, ((0, 0), (1, 1)))
        rows, columns = np.nonzero(padded[:, 1:] != padded[:, :-1])
        # Runs that repeat from row to row are one rectangle, which makes the union much quicker.
        order = np.lexsort((rows[::2], columns[1::2], columns[::2]))
        left, right, rows = columns[::2][order], columns[1::2][order], rows[::2][order]
        new = np.r_[True, (np.diff(left) != 0) | (np.diff(right) != 0) | (np.diff(rows) != 1)]
        boxes = shapely.box(left[new], rows[new], right[new], rows[np.roll(new, -1)] + 1)
        return tidy(shapely.transform(tidy(shapely.union_all(boxes)), self.placed))
