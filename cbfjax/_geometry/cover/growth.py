"""Grow one convex cell around a seed, by cutting away the boundary piece by piece."""

from typing import NamedTuple

import numpy as np
import shapely

from ..polyhedron import Polyhedron, from_corners, left_normals

# The filter pads every cell to the largest face count, so one round cell would slow all of them.
MAX_FACES = 12


class Seed(NamedTuple):
    """A segment (2, 2), perhaps of no length, that a cell must hold `depth` inside its faces."""

    ends: np.ndarray
    depth: float


class GrownCell(NamedTuple):
    """A convex polygon, anticlockwise. Face i runs from corner i to corner i + 1."""

    faces: Polyhedron
    corners: np.ndarray

    def polygon(self) -> shapely.Polygon:
        return shapely.polygons(self.corners)

    def shrunk(self, distances: np.ndarray) -> np.ndarray:
        """One polygon for each distance. Shapely's buffer loses those that nearly vanish."""
        normals, along = self.faces.normals, -left_normals(self.faces.normals)
        # Each face moves in, and keeps the stretch of its line that is inside the other faces.
        anchors = self.corners + distances[:, None, None] * normals
        heights = self.faces.heights(anchors) - distances[:, None, None]
        slopes = along @ normals.T
        crossing = np.abs(slopes) > 1e-12
        stops = -heights / np.where(crossing, slopes, 1)
        starts = np.where(crossing & (slopes > 0), stops, -np.inf).max(axis=2)
        ends = np.where(crossing & (slopes < 0), stops, np.inf).min(axis=2)
        facing = ~crossing & (normals @ normals.T < 0)
        alive = (starts < ends) & ~(facing & (heights <= 0)).any(axis=2)
        corners = anchors + starts[..., None] * along
        hulls = [
            shapely.linestrings(c[a]) if a.sum() > 2 else shapely.Polygon()
            for c, a in zip(corners, alive, strict=True)
        ]
        hulls = shapely.convex_hull(hulls)
        return np.where(shapely.area(hulls) > 0, hulls, shapely.Polygon())


def nearest_on(segments: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The point of each segment (..., 2, 2) that is nearest to its point (..., 2)."""
    start = segments[..., 0, :]
    along = segments[..., 1, :] - start
    share = ((points - start) * along).sum(-1) / np.maximum((along * along).sum(-1), 1e-300)
    return start + share.clip(0, 1)[..., None] * along


def _widest_separator(seed: Seed, piece: np.ndarray) -> np.ndarray:
    """The normal of the line that keeps the seed furthest from the piece."""
    gaps = np.concatenate(
        [seed.ends - nearest_on(piece, seed.ends), nearest_on(seed.ends, piece) - piece]
    )
    lengths = np.hypot(*gaps.T)
    return gaps[lengths.argmin()] / lengths.min()


def _beyond(pieces: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Trim pieces that reach above a line, given the heights of their ends, to that part."""
    rows, ends = np.nonzero(heights < 0)
    low, high = heights[rows, ends], heights[rows, 1 - ends]
    share = (low / (low - high))[:, None]
    pieces[rows, ends] += share * (pieces[rows, 1 - ends] - pieces[rows, ends])
    return pieces


def _clipped(cell: GrownCell, normal: np.ndarray, offset: float, tolerance: float) -> GrownCell:
    heights = cell.corners @ normal + offset
    if heights.min() >= 0:
        return cell
    inside = heights > tolerance
    first = int(np.argmax(inside & ~np.roll(inside, 1)))
    kept = (first + np.arange(inside.sum())) % len(inside)
    before, last, after = first - 1, kept[-1], (kept[-1] + 1) % len(inside)

    def crossing(within: int, outside: int) -> np.ndarray:
        share = min(heights[within] / (heights[within] - heights[outside]), 1.0)
        return cell.corners[within] + share * (cell.corners[outside] - cell.corners[within])

    corners = np.vstack([crossing(first, before), cell.corners[kept], crossing(last, after)])
    normals, offsets = cell.faces.take(np.append(before, kept))
    return GrownCell(Polyhedron(np.vstack([normals, normal]), np.append(offsets, offset)), corners)


def with_fewer_faces(
    cell: GrownCell, seed: Seed, limit: int, spare_area: float = np.inf
) -> GrownCell:
    """Cut off the corners that cost least area, while the seed keeps its depth."""
    (normals, offsets), corners = cell
    while len(corners) > limit:
        before = np.roll(corners, 1, axis=0)
        chords = np.roll(corners, -1, axis=0) - before
        inward = left_normals(chords)
        shifts = -np.sum(inward * before, axis=1)
        costs = -(np.sum(inward * corners, axis=1) + shifts) * np.hypot(*chords.T) / 2
        costs[(seed.ends @ inward.T + shifts).min(axis=0) < seed.depth] = np.inf
        cut = int(costs.argmin())
        if costs[cut] >= spare_area:
            break
        spare_area -= costs[cut]
        normals, offsets = normals.copy(), offsets.copy()
        normals[cut - 1], offsets[cut - 1] = inward[cut], shifts[cut]
        normals, offsets, corners = (np.delete(x, cut, axis=0) for x in (normals, offsets, corners))
    return GrownCell(Polyhedron(normals, offsets), corners)


class Grower:
    """Grows cells inside one boundary, whose edges (E, 2, 2) have the region on their left."""

    def __init__(self, edges: np.ndarray) -> None:
        self._edges = edges
        self._inward = left_normals(edges[:, 1] - edges[:, 0])
        low, high = edges.min(axis=(0, 1)), edges.max(axis=(0, 1))
        size = (high - low).max()
        (x0, y0), (x1, y1) = low - size, high + size
        corners = np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]])
        self._canvas = GrownCell(from_corners(corners), corners)
        self._tolerance = 1e-11 * size + 1e-14 * np.abs(edges).max()

    def candidates(self, seed: Seed) -> list[GrownCell]:
        """Cells of different shapes that hold the seed."""
        cells = [self._grow(seed, np.eye(2), along_walls) for along_walls in (True, False)]
        wall = cells[1].faces.normals[cells[1].faces.heights(seed.ends[0]).argmin()]
        # Measuring distance as if squeezed along the nearest wall makes the cell run along it.
        for squeeze in (0.3, 0.05):
            cells.append(self._grow(seed, np.array([wall, squeeze * left_normals(wall)]), False))
        return cells

    def _grow(self, seed: Seed, metric: np.ndarray, along_walls: bool) -> GrownCell:
        middle = seed.ends.mean(axis=0)
        cell, pieces, inward = self._canvas, self._edges, self._inward
        while len(pieces):
            gaps = -nearest_on((pieces - middle) @ metric.T, np.zeros(2))
            squares = np.sum(gaps * gaps, axis=1)
            # Of two walls that meet at the nearest corner, take the one that faces the seed.
            tied = np.flatnonzero(squares <= squares.min() * (1 + 1e-9))
            nearest = tied[np.sum(inward[tied] * (middle - pieces[tied, 0]), axis=1).argmax()]
            piece, tangent = pieces[nearest], gaps[nearest] @ metric
            normal = tangent / np.hypot(*tangent)
            wall = inward[nearest]
            # Where the tangent is the wall itself, the wall's own normal has less rounding error.
            for option in [wall, normal] if along_walls or wall @ normal > 1 - 1e-12 else [normal]:
                if (seed.ends @ option).min() - (piece @ option).max() >= seed.depth:
                    normal = option
                    break
            else:
                normal = _widest_separator(seed, piece)
            levels = pieces @ normal
            tops = levels.max(axis=1)
            ahead = tops > tops[nearest] + self._tolerance
            offset = -tops[~ahead].max()
            cell = _clipped(cell, normal, offset, self._tolerance)
            pieces, inward = _beyond(pieces[ahead], levels[ahead] + offset), inward[ahead]
        return with_fewer_faces(cell, seed, MAX_FACES)
