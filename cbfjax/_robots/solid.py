"""A link's shapes as one solid: its depth, and the part of it that each ball must hold."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import ConvexHull, QhullError

from .description import Shape

_THICKNESS = 1e-6  # given to a flat shape, so that it has faces
_SAMPLES = 600


class ConvexCell(NamedTuple):
    """The points within `pad` of the hull of `points`."""

    points: np.ndarray
    pad: float


class Solid:
    def __init__(self, shapes: tuple[Shape, ...]) -> None:
        self.pieces = [_with_volume(np.array(shape.points)) for shape in shapes]
        self.pads = np.array([shape.radius for shape in shapes])
        self.slack = max(shape.slack for shape in shapes)
        self.hulls = [
            ConvexHull(p, qhull_options="QJ") if len(p) > 2 else None for p in self.pieces
        ]
        self.samples, self.sample_pads = self._samples()

    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Points on and in each piece. They guide the fit, and prove nothing."""
        rng, found = np.random.default_rng(0), []
        count = max(_SAMPLES // (3 * len(self.pieces)), 8)
        for points, hull in zip(self.pieces, self.hulls, strict=True):
            if hull is None:
                found.append(np.linspace(points[0], points[-1], min(count, 33)))
                continue
            faces = points[hull.simplices]
            areas = np.linalg.norm(np.cross(*(faces[:, 1:] - faces[:, :1]).swapaxes(0, 1)), axis=1)
            chosen = faces[rng.choice(len(faces), 2 * count, p=areas / areas.sum())]
            on_faces = np.einsum("sc,scx->sx", rng.dirichlet([0.5] * 3, 2 * count), chosen)
            inside = (on_faces[: count // 4] + on_faces[-(count // 4) :]) / 2
            found.append(np.r_[spread_out(points, count), on_faces, inside])
        return np.concatenate(found), np.repeat(self.pads, [*map(len, found)])

    def level(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minus each centre's depth in the piece that holds it deepest, and its gradient."""
        levels, slopes = [], []
        for points, hull in zip(self.pieces, self.hulls, strict=True):
            if hull is None:
                span, offsets = points[-1] - points[0], centres - points[0]
                away = offsets - np.clip(offsets @ span / (span @ span or 1), 0, 1)[:, None] * span
                levels.append(np.linalg.norm(away, axis=1))
                slopes.append(away / (levels[-1][:, None] + 1e-12))
            else:
                heights = centres @ hull.equations[:, :3].T + hull.equations[:, 3]
                levels.append(heights.max(axis=1))
                slopes.append(hull.equations[heights.argmax(axis=1), :3])
        padded = np.array(levels) - self.pads[:, None]
        return padded.min(axis=0), np.array(slopes)[padded.argmin(axis=0), np.arange(len(centres))]

    def overshoot(self, centres: np.ndarray, radii: np.ndarray) -> float:
        """No point of the balls is farther than this from the solid."""
        levels = self.level(centres)[0]
        for i, centre in enumerate(centres):
            if levels[i] > 0:  # outside, the height above a face may be less than the distance
                levels[i] = np.min([_distance(centre, p) for p in self.pieces] - self.pads)
        return float(np.max(radii + levels)) + self.slack

    def cover(self, centres: np.ndarray, wanted: np.ndarray) -> list[list[ConvexCell]]:
        """For each centre, the cells that its ball must hold so that the balls hold the solid.

        The cells of a power diagram fill space, and each cuts a convex part from each piece. If
        balls of the `wanted` radii hold the solid, each holds its own cells.
        """
        cells: list[list[ConvexCell]] = [[] for _ in centres]
        for (i, centre), (points, pad) in itertools.product(
            enumerate(centres), zip(self.pieces, self.pads, strict=True)
        ):
            powers = np.sum(centres**2, axis=1) - np.maximum(wanted - pad, 0) ** 2
            for j in np.argsort(np.linalg.norm(centres - centre, axis=1)):
                if j != i and len(points):
                    points = _clip(points, 2 * (centres[j] - centre), powers[j] - powers[i])
            if len(points):
                cells[i].append(ConvexCell(points, pad))
        return cells


def radius_around(centre: np.ndarray, cells: list[ConvexCell]) -> float:
    """A ball that holds a cell's vertices holds the cell."""
    return max(np.linalg.norm(cell.points - centre, axis=1).max() + cell.pad for cell in cells)


def spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the points, each the farthest from those before it."""
    if len(points) <= count:
        return points
    chosen, distances = list[int](), np.linalg.norm(points - points.mean(axis=0), axis=1)
    for _ in range(count):
        chosen.append(int(distances.argmax()))
        fresh = np.linalg.norm(points - points[chosen[-1]], axis=1)
        distances = np.minimum(distances, fresh) if len(chosen) > 1 else fresh
    return points[chosen]


def _with_volume(points: np.ndarray) -> np.ndarray:
    if len(points) <= 2 or np.linalg.svd(points - points[0], compute_uv=False)[2] > _THICKNESS:
        return points
    return (points[:, None] + _THICKNESS * np.r_[np.eye(3), -np.eye(3)]).reshape(-1, 3)


def _distance(point: np.ndarray, vertices: np.ndarray) -> float:
    """The distance to a point of the hull that is as near as any."""
    weights = nnls(np.r_[(vertices - point).T, np.ones((1, len(vertices)))], np.eye(4)[3])[0]
    return float(np.linalg.norm(weights @ vertices / weights.sum() - point))


def _clip(points: np.ndarray, normal: np.ndarray, offset: float) -> np.ndarray:
    """Points whose hull is the part of this hull in which normal·x ≤ offset."""
    heights = points @ normal - offset
    inside = heights <= 0
    if inside.all() or not inside.any():
        return points[inside]
    try:
        faces = ConvexHull(points, qhull_options="QJ").simplices
        edges = np.unique(np.sort(faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    except QhullError:  # too few points for a hull: every pair may be an edge
        edges = np.array([*itertools.combinations(range(len(points)), 2)])
    kept = np.unique(edges)
    a, b = edges[inside[edges[:, 0]] != inside[edges[:, 1]]].T
    cuts = points[a] + (heights[a] / (heights[a] - heights[b]))[:, None] * (points[b] - points[a])
    return np.unique(np.r_[points[kept[inside[kept]]], cuts], axis=0)
