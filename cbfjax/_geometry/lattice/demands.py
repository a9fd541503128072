"""What cells must hold: the middle of every passage, and random points that stand for the area.

They only steer the cover. What keeps a cell clear of the walls is how it is grown.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..buckets import tile_keys
from ..polygons import Polygons, enclosed_by
from .rings import Rings, filled

TILE = 4
# A passage with less than this to spare on each side, in pixels, counts as shut.
_TIGHTEST = 0.1
_FEWEST_SAMPLES, _MOST_SAMPLES, _PIXELS_PER_SAMPLE = 100_000, 2_000_000, 12


class Demands(NamedTuple):
    """Segments `middles` ± `halves`, each to lie `needs` deep in one cell, in order of `keys`."""

    middles: np.ndarray
    halves: np.ndarray
    needs: np.ndarray
    # How much further than the robot's radius the nearest wall is.
    spare: np.ndarray
    keys: np.ndarray

    def take(self, which: np.ndarray) -> "Demands":
        return Demands(*(field[which] for field in self))


def _sorted(
    middles: np.ndarray, halves: np.ndarray, needs: np.ndarray, spare: np.ndarray
) -> Demands:
    keys = tile_keys(middles, TILE)
    return Demands(middles, halves, needs, spare, keys).take(np.argsort(keys, kind="stable"))


def at(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The pixel under each point."""
    places = points.imag.astype(int) * image.shape[1] + points.real.astype(int)
    return image.ravel().take(places, mode="clip")


class Clearance:
    """Each pixel's nearest blocked pixel, its foot. The image must have a blocked border."""

    def __init__(self, free: np.ndarray, radius: float) -> None:
        self._radius = radius
        feet = ndimage.distance_transform_edt(free, return_distances=False, return_indices=True)
        # Narrow numbers and bands of rows keep the work in the processor's cache.
        self._rows, self._columns = feet.astype(np.int16 if max(free.shape) < 2**14 else np.int32)
        rows, columns = (np.arange(size, dtype=np.int32) for size in free.shape)
        squares = feet[0]
        for band in (slice(start, start + 32) for start in range(0, len(free), 32)):
            up, across = feet[0, band] - rows[band, None], feet[1, band] - columns
            squares[band] = up * up + across * across
        # No point of a pixel is further from the walls than its centre is from its foot's centre.
        parts, count = ndimage.label(
            squares > int(radius**2), np.ones((3, 3)) if radius >= 1 else None
        )
        roomy = np.zeros(count + 1, dtype=bool)
        # Distances rise by steps, so a part that is roomy has pixels in this band.
        least = min(radius + 1.5, np.sqrt(max(squares.max(), 1)))
        roomy[parts[(squares >= int(least**2)) & (squares <= int((least + 2) ** 2))]] = True
        roomy[0] = False
        # Less the specks in which the robot has no pixel to spare.
        self.usable, self._squares = roomy[parts], squares

    def spare(self, points: np.ndarray) -> np.ndarray:
        """The distance from the feet of the four nearest pixels, less the radius."""
        x, y, least = points.real.copy(), points.imag.copy(), np.inf
        width = self.usable.shape[1]
        places = (y - 0.5).astype(int) * width + (x - 0.5).astype(int)
        for step in (0, 1, width, width + 1):
            across = np.abs(self._columns.ravel().take(places + step, mode="clip") + 0.5 - x)
            along = np.abs(self._rows.ravel().take(places + step, mode="clip") + 0.5 - y)
            least = np.minimum(least, (across - 0.5).clip(0) ** 2 + (along - 0.5).clip(0) ** 2)
        return np.sqrt(least) - self._radius

    def area(self, depth: float) -> tuple[Demands, float]:
        """Points all over the reachable area, and the area that each stands for.

        Those away from the walls must lie deep in a cell, which makes neighbours overlap.
        """
        pixels, random = np.flatnonzero(self.usable), np.random.default_rng(0)
        count = (
            min(_MOST_SAMPLES, max(len(pixels) // _PIXELS_PER_SAMPLE, _FEWEST_SAMPLES))
            if len(pixels)
            else 0
        )
        chosen = ((np.arange(count) + random.random(count)) * len(pixels) / max(count, 1)).astype(
            int
        )
        rows, columns = np.divmod(pixels[chosen], self.usable.shape[1])
        points = columns + random.random(count) + 1j * (rows + random.random(count))
        spare = self.spare(points)
        points, spare = points[spare > 0], spare[spare > 0]
        needs = np.clip(spare / 2 - 1, 0, depth / 2)
        return _sorted(points, np.zeros_like(points), needs, spare), len(pixels) / max(count, 1)

    def bare_floor(self, cells: Polygons, depth: float) -> Demands:
        """The pixels away from the walls that do not yet lie wholly inside a cell."""
        need = max(0.75, depth / 3)
        normals, offsets = cells.faces()
        corners, counts = enclosed_by(normals, offsets - need, 1e-6)
        corners = corners[counts > 2]
        following = np.roll(np.arange(corners.size).reshape(corners.shape), -1, axis=1).ravel()
        inside = filled(Rings(corners.ravel(), following, following), self.usable.shape)
        bare = np.flatnonzero(
            (self._squares >= int((self._radius + 2 * need + 1.2) ** 2)) & ~inside
        )
        rows, columns = np.divmod(bare, self.usable.shape[1])
        points = columns + 1j * rows + (0.5 + 0.5j)
        return _sorted(points, np.zeros_like(points), np.full(len(bare), need), self.spare(points))

    def passages(self, depth: float) -> Demands:
        """Stretches of the medial axis, wherever it parts walls that the robot fits between."""
        width, rows, columns = self.usable.shape[1], self._rows.ravel(), self._columns.ravel()
        usable, found, least = self.usable.ravel(), [], max(2 * self._radius + 1, 2)
        for step, offset in ((1, 0.5), (width, 0.5j)):
            apart = np.abs(rows[step:] - rows[:-step])
            apart += np.abs(columns[step:] - columns[:-step])
            pixel = np.flatnonzero((apart >= int(least)) & (usable[step:] | usable[:-step]))
            foot, other = (columns[p] + 1j * rows[p] for p in (pixel, pixel + step))
            point, gap = pixel % width + 1j * (pixel // width) + offset, np.abs(other - foot)
            axis, centre = 1j * (other - foot) / gap, (foot + other) / 2
            point = centre + axis * ((point - centre) * axis.conj()).real
            spare = np.abs(point - foot) - 0.5 - self._radius
            # Far from a narrow gap, the axis says nothing that the area does not.
            found.append(
                np.stack([point + (0.5 + 0.5j), axis, spare])[
                    :, gap >= np.maximum(1.5 * spare, least)
                ]
            )
        middles, axes, spare = np.concatenate(found, axis=1)
        keys = np.where(spare.real > 2.5, tile_keys(middles, 3), -1 - tile_keys(middles, 0.7))
        few = np.unique(keys, return_index=True)[1]
        middles, halves = middles[few], axes[few] * np.clip(spare.real[few], 0.75, 2.5)
        spare = np.min([self.spare(middles + side * halves) for side in (-1, 0, 1)], axis=0)
        kept = spare >= _TIGHTEST * (1 - 1e-9)
        return _sorted(middles[kept], halves[kept], np.minimum(spare[kept] / 2, depth), spare[kept])
