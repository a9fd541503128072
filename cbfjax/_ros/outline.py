"""The outline of the space that a scan shows to be free, and whether a way keeps clear of it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely

from .odometry import placed
from .way import Shape, Way

_FIRST = 4  # edges that are nearest to a way, and mostly decide


class Outline(NamedTuple):
    edges: np.ndarray  # of shape (count, 2, 2)
    middles: np.ndarray  # as complex numbers
    halves: np.ndarray  # of their lengths

    @staticmethod
    def of(starts: np.ndarray, ends: np.ndarray) -> "Outline":
        edges = np.stack([starts, ends], axis=1)
        first, last = edges.view(complex)[..., 0].T
        return Outline(edges, (first + last) / 2, np.abs(last - first) / 2)

    def near(self, shape: Shape, way: Way, margin: float) -> Iterator[np.ndarray]:
        """In groups, every edge within `margin` of the box around all that the way sweeps."""
        turn = np.exp(-1j * way.poses[0, 2])
        corners = (placed(way.poses, shape.parts).view(complex).ravel() * turn).view(float)
        lower, upper = (side(corners.reshape(-1, 2), axis=0) for side in (np.min, np.max))
        offsets, (length, width) = (
            self.middles * turn - complex(*(lower + upper) / 2),
            upper - lower,
        )
        beyond = np.maximum(np.abs(offsets.real) - length / 2, np.abs(offsets.imag) - width / 2)
        found = np.flatnonzero(beyond <= margin + self.halves + 1e-9)
        if len(found) > _FIRST:
            places = way.poses[1:, :1] + 1j * way.poses[1:, 1:2]
            found = found[np.argpartition(np.abs(self.middles[found] - places).min(axis=0), _FIRST)]
        groups = found[:_FIRST], found[_FIRST:]
        return (shapely.linestrings(self.edges[group]) for group in groups if len(group))

    def nearest(self, body: shapely.Polygon) -> shapely.LineString:
        """The shortest line from it to the body."""
        corners = shapely.get_coordinates(body).view(complex).ravel()
        distances, size = np.abs(self.middles - corners[0]), np.abs(corners - corners[0]).max()
        edges = self.edges[distances - self.halves <= distances.min() + size]
        return shapely.shortest_line(shapely.multilinestrings(edges), body)
