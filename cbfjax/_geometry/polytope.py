"""Convex polytopes {q : normals @ q + offsets >= 0} on the host. Normals have unit length."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import OptimizeResult, linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection, QhullError, cKDTree

# Keeps the inscribed-ball program of an unbounded polytope bounded.
_RADIUS_CAP = 1e9
# Small programs are solved side by side in one call, because SciPy's overhead dwarfs each of them.
_PROGRAMS_PER_CALL = 256
_HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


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


class Pairs(NamedTuple):
    """Pairs of polytopes, with the largest ball that fits in both."""

    cells: list[tuple[int, int]]
    centres: np.ndarray
    radii: np.ndarray


def box(lower: np.ndarray, upper: np.ndarray) -> Polytope:
    axes = np.eye(len(lower))
    return Polytope(np.r_[axes, -axes] + 0.0, np.r_[-lower, upper] + 0.0)


def intersect(*polytopes: Polytope) -> Polytope:
    return Polytope(
        np.concatenate([polytope.normals for polytope in polytopes]),
        np.concatenate([polytope.offsets for polytope in polytopes]),
    )


def _block_diagonal(blocks: list[np.ndarray]) -> sparse.coo_array:
    stacked = np.concatenate(blocks)
    width = stacked.shape[1]
    starts = width * np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
    rows, columns = np.nonzero(stacked)
    entries = stacked[rows, columns], (rows, starts[rows] + columns)
    return sparse.coo_array(entries, shape=(len(stacked), width * len(blocks)))


def _minimise(cost: np.ndarray, blocks: list[np.ndarray], limits: np.ndarray) -> OptimizeResult:
    """Minimise cost @ x under each block of inequalities, every block with an x of its own."""
    return linprog(
        np.tile(cost, len(blocks)),
        A_ub=_block_diagonal(blocks),
        b_ub=limits,
        bounds=(None, None),
        options=_HIGHS_OPTIONS,
    )


def inscribed_balls(polytopes: Sequence[Polytope]) -> tuple[np.ndarray, np.ndarray]:
    """Centres and radii of the largest balls. An empty polytope has a negative radius."""
    if not polytopes:
        return np.empty((0, 0)), np.empty(0)
    radius_only = np.eye(polytopes[0].normals.shape[1] + 1)[-1]
    centres: list[np.ndarray] = []
    for start in range(0, len(polytopes), _PROGRAMS_PER_CALL):
        batch = polytopes[start : start + _PROGRAMS_PER_CALL]
        blocks = [np.vstack([np.hstack([-a, np.ones((len(a), 1))]), radius_only]) for a, _ in batch]
        limits = np.concatenate([np.append(b, _RADIUS_CAP) for _, b in batch])
        result = _minimise(-radius_only, blocks, limits)
        if not result.success:
            raise ValueError(
                f"could not find a point inside a cell ({result.message}); "
                "move the region nearer the origin or use larger units"
            )
        centres.extend(result.x.reshape(len(batch), -1)[:, :-1])
    # Measured again so that the solver's tolerance never overstates a radius.
    radii = [p.heights(c).min(initial=_RADIUS_CAP) for p, c in zip(polytopes, centres, strict=True)]
    return np.array(centres) + 0.0, np.array(radii) + 0.0


def inscribed_ball(normals: ArrayLike, offsets: ArrayLike) -> tuple[np.ndarray, float]:
    """The largest ball in the half-spaces, of any scale. A negative radius means none fits."""
    a, b = np.asarray(normals, dtype=float), np.asarray(offsets, dtype=float)
    lengths = np.linalg.norm(a, axis=1)
    real = lengths > 0
    if np.any(b[~real] < 0):
        return np.zeros(a.shape[1]), -np.inf
    unit = Polytope(a[real] / lengths[real, None], b[real] / lengths[real])
    centres, radii = inscribed_balls([unit])
    return centres[0], float(radii[0])


def has_interior(centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Whether each inscribed ball is larger than the rounding error at its place."""
    return radii > 1e-12 * np.abs(centres).max(axis=-1, initial=1e-3)


def lowest(polytopes: Sequence[Polytope], direction: np.ndarray) -> np.ndarray:
    """The least of direction @ q over each non-empty polytope, -inf where there is none."""
    limits = np.concatenate([polytope.offsets for polytope in polytopes])
    result = _minimise(direction, [-polytope.normals for polytope in polytopes], limits)
    if result.success:
        return result.x.reshape(len(polytopes), -1) @ direction
    if len(polytopes) == 1:
        return np.array([-np.inf])
    half = len(polytopes) // 2
    return np.r_[lowest(polytopes[:half], direction), lowest(polytopes[half:], direction)]


def bounding_boxes(polytopes: Sequence[Polytope]) -> tuple[np.ndarray, np.ndarray]:
    axes = np.eye(polytopes[0].normals.shape[1])
    lower = np.stack([lowest(polytopes, axis) for axis in axes], axis=1)
    upper = np.stack([-lowest(polytopes, -axis) for axis in axes], axis=1)
    return lower + 0.0, upper + 0.0


def meeting_pairs(polytopes: Sequence[Polytope], tolerance: float) -> Pairs:
    """The pairs that overlap or touch, to within `tolerance`."""
    lower, upper = bounding_boxes(polytopes)
    corners = np.abs([lower, upper])
    tolerance = max(tolerance, 1e-12 * corners[np.isfinite(corners)].max(initial=0))
    near = (lower[:, None] <= upper[None] + 2 * tolerance).all(axis=2)
    if lower.shape[1] <= 3 and np.isfinite(corners).all():
        # A face with all corners of another polytope outside it parts them, with no program.
        hulls = [
            vertices(p, c) for p, c in zip(polytopes, inscribed_balls(polytopes)[0], strict=True)
        ]
        points, starts = np.concatenate(hulls), np.cumsum([0, *map(len, hulls[:-1])])
        for index, cell in enumerate(polytopes):
            tops = np.maximum.reduceat(cell.heights(points), starts)
            near[index] &= tops.min(axis=1) >= -100 * tolerance
    pairs = [(int(i), int(j)) for i, j in np.argwhere(np.triu(near & near.T, 1))]
    centres, radii = inscribed_balls([intersect(polytopes[i], polytopes[j]) for i, j in pairs])
    meet = radii >= -tolerance
    return Pairs(list(itertools.compress(pairs, meet)), centres[meet], radii[meet])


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
