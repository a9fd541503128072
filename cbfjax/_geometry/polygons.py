"""Many convex polygons in arrays. Points of the plane are complex numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import polyhedron
from .polyhedron import Polyhedron


class Polygons(NamedTuple):
    """Corners (polygons, most), anticlockwise. One with fewer repeats its first at the end."""

    corners: np.ndarray
    counts: np.ndarray

    def take(self, which: np.ndarray) -> "Polygons":
        return Polygons(self.corners[which], self.counts[which])

    def faces(self) -> tuple[np.ndarray, np.ndarray]:
        """Inward normals and offsets. A polygon with fewer repeats its last."""
        places = np.minimum(np.arange(self.corners.shape[1]), self.counts[:, None] - 1)
        along = np.take_along_axis(np.roll(self.corners, -1, axis=1) - self.corners, places, 1)
        normals = unit(1j * along)
        return normals, -dot(normals, np.take_along_axis(self.corners, places, 1))

    def polyhedra(self) -> list[Polyhedron]:
        normals, offsets = self.faces()
        rows = zip(pairs(normals), offsets, self.counts.tolist(), strict=True)
        return [Polyhedron(a[:count], b[:count]) for a, b, count in rows]


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a.real * b.real + a.imag * b.imag


def unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.abs(vectors)
    return np.where(lengths > 0, vectors, 1) / np.where(lengths > 0, lengths, 1)


def pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=-1)


def enclosed_by(normals: np.ndarray, offsets: np.ndarray, noise: float) -> Polygons:
    """Bounded polygons: each face keeps the stretch of its line that is inside the others."""
    anchors, along, places = -offsets * normals, -1j * normals, np.arange(offsets.shape[1])
    starts, ends = np.full(offsets.shape, -np.inf), np.full(offsets.shape, np.inf)
    for face in places:
        normal = normals[:, face, None]
        heights, slopes = dot(normal, anchors) + offsets[:, face, None], dot(normal, along)
        parallel = np.abs(slopes) < 1e-13
        stops = -heights / np.where(parallel, 1, slopes)
        # Of faces that coincide, the first stands for all.
        hidden = heights < np.where(places > face, 1e-3, -1e-3) * noise
        stops = np.where(parallel, np.where(hidden, np.inf, -np.inf), stops)
        starts = np.where(slopes > -1e-13, np.maximum(starts, stops), starts)
        ends = np.where(slopes > -1e-13, ends, np.minimum(ends, stops))
    alive = ends > starts + noise
    order = np.argsort(np.where(alive, np.angle(normals), np.inf), axis=1)
    corners = np.take_along_axis(anchors + np.where(alive, starts, 0) * along, order, 1)
    counts = alive.sum(axis=1)
    return Polygons(np.where(places < counts[:, None], corners, corners[:, :1]), counts)


def all_vertices(cells: Sequence[Polyhedron], centres: np.ndarray) -> list[np.ndarray]:
    """The corners of bounded cells of any dimension, given a point well inside each."""
    if len(cells) < polyhedron.MANY or centres.shape[1] != 2:
        return [
            polyhedron.vertices(cell, centre) for cell, centre in zip(cells, centres, strict=True)
        ]
    (normals, offsets), middles = polyhedron.stack_of(cells), centres @ [1, 1j]
    lengths = np.abs(normals := normals @ [1, 1j])
    heights = (offsets + dot(normals, middles[:, None])) / lengths
    corners, counts = enclosed_by(normals / lengths, heights, 1e-10 * np.abs(centres).max())
    return [
        own[:count] for own, count in zip(pairs(corners + middles[:, None]), counts, strict=True)
    ]
