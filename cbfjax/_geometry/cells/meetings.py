"""Which polyhedra meet."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from ..polyhedron import MANY, Polyhedron, intersect, stack_of, vertices
from ..programs import bounding_boxes, inscribed_balls, stacked_balls


class Meetings(NamedTuple):
    """Pairs of polyhedra, with the largest ball that fits in both."""

    cells: list[tuple[int, int]]
    centres: np.ndarray
    radii: np.ndarray


def _many_pairs(
    polyhedra: Sequence[Polyhedron], lower: np.ndarray, upper: np.ndarray, tolerance: float
) -> Meetings:
    plans = shapely.box(*(lower[:, :2] - tolerance).T, *(upper[:, :2] + tolerance).T)
    pairs, faces = shapely.STRtree(plans).query(plans).T, stack_of(polyhedra)
    pairs = np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)
    found = []
    for some in np.array_split(pairs, len(pairs) // 5_000 + 1):
        both = (np.concatenate([part[some[:, 0]], part[some[:, 1]]], axis=1) for part in faces)
        found.append(stacked_balls(Polyhedron(*both)))
    centres, radii = map(np.concatenate, zip(*found, strict=True))
    meet = radii >= -tolerance
    return Meetings(list(map(tuple, pairs[meet].tolist())), centres[meet], radii[meet])


def meeting_pairs(polyhedra: Sequence[Polyhedron], tolerance: float) -> Meetings:
    """The pairs that overlap or touch, to within `tolerance`."""
    lower, upper = bounding_boxes(polyhedra)
    corners = np.abs([lower, upper])
    tolerance = max(tolerance, 1e-12 * corners[np.isfinite(corners)].max(initial=0))
    if len(polyhedra) >= MANY and lower.shape[1] > 1 and np.isfinite(corners).all():
        return _many_pairs(polyhedra, lower, upper, tolerance)
    near = (lower[:, None] <= upper[None] + 2 * tolerance).all(axis=2)
    if lower.shape[1] <= 3 and np.isfinite(corners).all():
        # A face with all corners of another polyhedron outside it parts them, with no program.
        hulls = [
            vertices(p, c) for p, c in zip(polyhedra, inscribed_balls(polyhedra)[0], strict=True)
        ]
        points, starts = np.concatenate(hulls), np.cumsum([0, *map(len, hulls[:-1])])
        for index, cell in enumerate(polyhedra):
            tops = np.maximum.reduceat(cell.heights(points), starts)
            near[index] &= tops.min(axis=1) >= -100 * tolerance
    pairs = [(int(i), int(j)) for i, j in np.argwhere(np.triu(near & near.T, 1))]
    centres, radii = inscribed_balls([intersect(polyhedra[i], polyhedra[j]) for i, j in pairs])
    meet = radii >= -tolerance
    return Meetings(list(itertools.compress(pairs, meet)), centres[meet], radii[meet])
