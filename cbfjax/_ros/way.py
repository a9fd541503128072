"""The ground that a base covers on its way to a stop, for the velocity that it is about to hold."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from .._bodies.body import Body
from .odometry import placed, rolled

_MOST_TURN, _MOST_LENGTH = 0.04, 0.1  # of a piece of an arc, in rad and m


class Shape(NamedTuple):
    """All that lies within `radius` of some convex parts, of shape (parts, corners, 2)."""

    parts: np.ndarray
    radius: float
    overshoot: float = 0.0  # of the filter's discs

    @staticmethod
    def of(bodies: Sequence[Body]) -> "Shape":
        """A footprint is taken as its polygon, which its discs stand out from."""
        if len(bodies) == 1 and bodies[0]._is_footprint:
            polygon = shapely.Polygon(bodies[0].centres.arrays.polygon)
            is_convex = polygon.convex_hull.area <= (1 + 1e-9) * polygon.area
            parts = polygon.convex_hull
            parts = parts if is_convex else shapely.constrained_delaunay_triangles(polygon)
            corners = [shapely.get_coordinates(one)[:-1] for one in shapely.get_parts(parts)]
            return Shape(np.array(corners), 0.0, bodies[0].overshoot or 0.0)
        centres = [np.asarray(body.centres(np.zeros(2)), float) for body in bodies]
        radius = max((float(np.max(body.radii)) for body in bodies), default=0.0)
        return Shape(np.concatenate(centres or [np.zeros((1, 2))])[None], radius)

    @property
    def reach(self) -> float:
        return float(np.linalg.norm(self.parts, axis=-1).max()) + self.radius

    def swept(self, poses: np.ndarray) -> np.ndarray:
        """The hull of each part at each two poses in a row. The radius is left out."""
        corners = placed(poses, self.parts)
        both = np.concatenate([corners[:-1], corners[1:]], axis=2)
        return shapely.convex_hull(shapely.linestrings(both.reshape(-1, *both.shape[2:])))

    def outline(self, poses: np.ndarray) -> np.ndarray:
        """The corners of one polygon round all that it sweeps."""
        whole = shapely.union_all(self.swept(poses)).buffer(self.radius + 1e-6, quad_segs=8)
        return shapely.get_coordinates(whole.exterior)[:-1]


class Way(NamedTuple):
    """Poses from the present one on, between which the base is within `sag` of its hulls."""

    poses: np.ndarray
    sag: float
    time: float  # until it rests

    @staticmethod
    def along(pose: np.ndarray, motions: Sequence[np.ndarray], reach: float, time: float) -> "Way":
        poses, sag = [pose[None]], 0.0
        for motion in motions:
            turn, length = abs(motion[2]), math.hypot(*motion[:2]) + abs(motion[2]) * reach
            pieces = math.ceil(max(turn / _MOST_TURN, length / _MOST_LENGTH)) if turn else 1
            shares = np.arange(1, pieces + 1)[:, None] / pieces
            poses.append(rolled(poses[-1][-1], shares * motion))
            sag = max(sag, turn * length / (8 * pieces**2))
        return Way(np.concatenate(poses), sag, time)

    @property
    def travel(self) -> np.ndarray:
        return self.poses[-1, :2] - self.poses[0, :2]
