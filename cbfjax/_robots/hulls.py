"""The distance between two convex hulls, in many poses at once."""

from typing import NamedTuple

import numpy as np

from .description import Shape
from .solid import ConvexCell, spread_out

_MOST_PIECES = 8  # a link of more is taken as one hull
_ROUGH = 0.2  # a gap is known well enough within this share of itself


class Distance(NamedTuple):
    least: np.ndarray  # the gap along `normals`. Any direction gives a true lower bound
    most: np.ndarray
    normals: np.ndarray


def distance(a: ConvexCell, b: ConvexCell, poses: np.ndarray, tolerance: float) -> Distance:
    """From a to b, which has these poses in a's frame: by Gilbert, Johnson and Keerthi's search."""
    pad, rows = a.pad + b.pad, np.arange(len(poses))
    between = poses[:, :3] @ [*b.points.mean(axis=0), 1] - a.points.mean(axis=0)
    triangles, normals = np.repeat(between[:, None], 3, axis=1), np.zeros_like(between)
    least, most = np.full((2, len(poses)), [[-np.inf], [np.inf]])
    for _ in range(24):
        length = np.linalg.norm(between, axis=1)
        unit = between / np.maximum(length, 1e-12)[:, None]
        corner = lowest_point(b, poses[rows], unit) - a.points[np.argmax(unit @ a.points.T, axis=1)]
        height = np.sum(unit * corner, axis=1) - pad
        better, nearer = height > least[rows], length - pad < most[rows]
        least[rows[better]], normals[rows[better]] = height[better], unit[better]
        most[rows[nearer]] = length[nearer] - pad
        is_open = nearer & (most[rows] > (1 + _ROUGH) * np.maximum(least[rows], 0) + tolerance)
        if not len(rows := rows[is_open]):
            break
        between, triangles = _nearest_face(corner[is_open], triangles[is_open])
    return Distance(least, most, normals)


def lowest_point(cell: ConvexCell, poses: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """In each pose, the vertex that is least far along its normal."""
    turns = poses[:, :3, :3]
    lowest = cell.points[np.argmin(np.einsum("bx,bxy->by", normals, turns) @ cell.points.T, axis=1)]
    return np.einsum("bxy,by->bx", turns, lowest) + poses[:, :3, 3]


def _nearest_face(apex: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a tetrahedron's three faces at `apex`, the point nearest the origin, and its face."""
    tip, first = apex[:, None], base - apex[:, None]
    second = np.roll(first, -1, axis=1)

    def dot(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return np.einsum("...x,...x->...", u, v)[..., None]

    ff, fs, ft = dot(first, first), dot(first, second), -dot(first, tip)
    ss, st = np.roll(ff, -1, axis=1), np.roll(ft, -1, axis=1)
    area = np.maximum(ff * ss - fs**2, 1e-60)
    s, t = (ft * ss - st * fs) / area, (st * ff - ft * fs) / area
    on_edge = np.clip(ft / np.maximum(ff, 1e-30), 0, 1) * first
    within = np.where((s >= 0) & (t >= 0) & (s + t <= 1), s * first + t * second, on_edge)
    points, rows = tip + np.concatenate([on_edge, within], axis=1), np.arange(len(apex))
    best = np.argmin(dot(points, points)[..., 0], axis=1)
    face = np.stack([apex, base[rows, best % 3], base[rows, (best + 1) % 3]], axis=1)
    return points[rows, best], face


def coarse_hulls(
    shapes: tuple[Shape, ...], frame: np.ndarray, tolerance: float
) -> list[ConvexCell]:
    """Hulls of few vertices around the shapes, which are in `frame`."""
    cells = [ConvexCell(s.points @ frame[:3, :3].T + frame[:3, 3], s.radius) for s in shapes]
    if len(cells) > _MOST_PIECES:
        cells = [ConvexCell(np.concatenate([c.points for c in cells]), max(c.pad for c in cells))]
    return [_coarse(cell, tolerance) for cell in cells]


def _coarse(cell: ConvexCell, tolerance: float) -> ConvexCell:
    """Some of its vertices, padded by how far the others are outside their hull."""
    kept, rest, pad = spread_out(cell.points, 24), cell.points, 0.0
    while len(rest):
        poses = np.tile(np.eye(4), (len(rest), 1, 1))
        poses[:, :3, 3] = rest
        point = ConvexCell(np.zeros((1, 3)), 0.0)
        outside = distance(ConvexCell(kept, 0.0), point, poses, tolerance / 8).most
        # A kept vertex is in the hull, even if the search stalls short of saying so.
        outside[(rest[:, None] == kept).all(axis=2).any(axis=1)] = 0
        far = outside > tolerance
        kept = np.r_[kept, spread_out(rest[far & (outside >= outside.max() / 2)], 16)]
        rest, pad = rest[far], outside[~far].max(initial=pad)
    return ConvexCell(kept, cell.pad + pad)
