"""Convex polyhedra {q : normals @ q + offsets >= 0} on the host. Normals have unit length."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, HalfspaceIntersection, QhullError, cKDTree

# From this many polyhedra on, they are worked on as arrays.
MANY = 1_000


class Polyhedron(NamedTuple):
    """One, or a stack of them along a first axis, in which short ones repeat a face."""

    normals: np.ndarray
    offsets: np.ndarray

    def take(self, rows: ArrayLike) -> "Polyhedron":
        index = np.asarray(rows, dtype=int)
        return Polyhedron(self.normals[index], self.offsets[index])

    def shrunk(self, distance: float) -> "Polyhedron":
        return Polyhedron(self.normals, self.offsets - distance)

    def heights(self, points: np.ndarray) -> np.ndarray:
        """How far each point (..., n) lies inside each face: (..., faces)."""
        return points @ self.normals.T + self.offsets

    def depths(self, points: np.ndarray) -> np.ndarray:
        """How far each point (k, n) lies inside the nearest face."""
        return (self.normals @ points.T + self.offsets[:, None]).min(axis=0)

    def lifted(self, dim: int) -> "Polyhedron":
        """The same walls in more dimensions, along which they run."""
        added = dim - self.normals.shape[1]
        return Polyhedron(np.pad(self.normals, ((0, 0), (0, added))), self.offsets)


def box(lower: np.ndarray, upper: np.ndarray) -> Polyhedron:
    axes = np.eye(len(lower))
    return Polyhedron(np.r_[axes, -axes] + 0.0, np.r_[-lower, upper] + 0.0)


def intersect(*polyhedra: Polyhedron) -> Polyhedron:
    return Polyhedron(
        np.concatenate([polyhedron.normals for polyhedron in polyhedra]),
        np.concatenate([polyhedron.offsets for polyhedron in polyhedra]),
    )


def stack_of(polyhedra: Sequence[Polyhedron]) -> Polyhedron:
    sizes = np.array([len(offsets) for _, offsets in polyhedra])[:, None]
    rows = np.cumsum(sizes)[:, None] - sizes + np.minimum(np.arange(sizes.max()), sizes - 1)
    return intersect(*polyhedra).take(rows)


def left_normals(directions: np.ndarray) -> np.ndarray:
    turned = np.stack([-directions[..., 1], directions[..., 0]], axis=-1)
    return turned / np.hypot(directions[..., :1], directions[..., 1:]) + 0.0


def from_corners(corners: np.ndarray) -> Polyhedron:
    """A convex polygon, anticlockwise. Face i runs from corner i to corner i + 1."""
    normals = left_normals(np.roll(corners, -1, axis=0) - corners)
    return Polyhedron(normals, -np.sum(normals * corners, axis=1))


def vertices(polyhedron: Polyhedron, centre: np.ndarray) -> np.ndarray:
    """The corners of a bounded polyhedron, given a point well inside it."""
    normals, heights = polyhedron.normals, polyhedron.heights(centre)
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
