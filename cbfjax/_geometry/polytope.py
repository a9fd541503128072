"""Convex polytopes {q : normals @ q + offsets >= 0} on the host. Normals have unit length."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, HalfspaceIntersection, QhullError, cKDTree

# From this many polytopes on, they are worked on as arrays.
MANY = 1_000


class Polytope(NamedTuple):
    normals: np.ndarray
    offsets: np.ndarray

    def take(self, rows: ArrayLike) -> "Polytope":
        index = np.asarray(rows, dtype=int)
        return Polytope(self.normals[index], self.offsets[index])

    def shrunk(self, distance: float) -> "Polytope":
        return Polytope(self.normals, self.offsets - distance)

    def heights(self, points: np.ndarray) -> np.ndarray:
        """How far each point (..., n) lies inside each face: (..., faces)."""
        return points @ self.normals.T + self.offsets

    def depths(self, points: np.ndarray) -> np.ndarray:
        """How far each point (k, n) lies inside the nearest face."""
        return (self.normals @ points.T + self.offsets[:, None]).min(axis=0)

    def lifted(self, dim: int) -> "Polytope":
        """The same walls in more dimensions, along which they run."""
        added = dim - self.normals.shape[1]
        return Polytope(np.pad(self.normals, ((0, 0), (0, added))), self.offsets)


class Stack(NamedTuple):
    """Polytopes as normals (k, most, n) and offsets (k, most). Short ones repeat a face."""

    normals: np.ndarray
    offsets: np.ndarray

    def take(self, which: np.ndarray) -> list[Polytope]:
        return [Polytope(self.normals[index], self.offsets[index]) for index in which]


def box(lower: np.ndarray, upper: np.ndarray) -> Polytope:
    axes = np.eye(len(lower))
    return Polytope(np.r_[axes, -axes] + 0.0, np.r_[-lower, upper] + 0.0)


def intersect(*polytopes: Polytope) -> Polytope:
    return Polytope(
        np.concatenate([polytope.normals for polytope in polytopes]),
        np.concatenate([polytope.offsets for polytope in polytopes]),
    )


def stacked(walls: Polytope, counts: Sequence[int]) -> Stack:
    """Polytopes whose faces follow one another in `walls`."""
    sizes = np.array(counts)[:, None]
    rows = np.cumsum(sizes)[:, None] - sizes + np.minimum(np.arange(sizes.max()), sizes - 1)
    return Stack(walls.normals[rows], walls.offsets[rows])


def stack_of(polytopes: Sequence[Polytope]) -> Stack:
    return stacked(intersect(*polytopes), [len(offsets) for _, offsets in polytopes])


def vertices(polytope: Polytope, centre: np.ndarray) -> np.ndarray:
    """The corners of a bounded polytope, given a point well inside it."""
    normals, heights = polytope.normals, polytope.heights(centre)
    if len(centre) == 1:
        rising, falling = normals[:, 0] > 0, normals[:, 0] < 0
        return centre + np.array([[-heights[rising].min()], [heights[falling].min()]])
    halfspaces, origin = -np.c_[normals, heights], np.zeros_like(centre)
    try:
        corners = HalfspaceIntersection(halfspaces, origin).intersections
    except QhullError:
        corners = HalfspaceIntersection(halfspaces, origin, qhull_options="QJ").intersections
    # Qhull repeats a corner where more than n faces meet.
    twins = cKDTree(corners).query_pairs(1e-11 * np.abs(corners).max(), output_type="ndarray")
    return centre + np.delete(corners, twins[:, 1], axis=0)


def simplices(corners: np.ndarray) -> np.ndarray:
    """Simplices (S, n + 1, n) that tile the hull of the corners: a fan from their mean."""
    if corners.shape[1] == 1:
        return corners[None]
    middle = corners.mean(axis=0)
    # Joggling picks one consistent triangulation of flat facets; the corners stay exact.
    spread = np.linalg.svd(corners - middle, full_matrices=False)[0]
    facets = corners[ConvexHull(spread, qhull_options="QJ").simplices]
    volumes = np.abs(np.linalg.det(facets - middle))
    facets = facets[volumes > 1e-12 * volumes.max()]
    return np.concatenate([facets, np.broadcast_to(middle, (len(facets), 1, len(middle)))], axis=1)
