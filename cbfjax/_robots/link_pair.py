"""Two links, in the space of the few joints between them."""

import itertools
from typing import NamedTuple

import numpy as np

from .hulls import distance, lowest_point
from .solid import ConvexCell
from .tree import Tree

_WEIGHTS = np.array([0.2, 0.35, 0.45, 0.55, 0.7, 1.0])  # of a stand-in, against a plane


class StandIns(NamedTuple):
    """Pairs of points, one on each link. The links touch only where some pair is within reach."""

    points: np.ndarray  # (count, 2, 3), each in its part's frame
    reaches: np.ndarray

    def gaps(self, poses: np.ndarray) -> np.ndarray:
        """Shape (count, poses)."""
        first, second = self.points.swapaxes(0, 1)
        moved = np.c_[second, np.ones(len(second))] @ poses[:, :3].transpose(1, 2, 0)
        return np.sqrt(np.sum((moved - first.T[..., None]) ** 2, axis=0)) - self.reaches[:, None]


class Boxes(NamedTuple):
    """Boxes of joint values, of one size. Each is about one of the pair's `pieces`."""

    middles: np.ndarray
    pieces: np.ndarray
    half: np.ndarray

    def only(self, rows: np.ndarray) -> "Boxes":
        return Boxes(self.middles[rows], self.pieces[rows], self.half)

    def halved(self, axis: int) -> "Boxes":
        step = np.eye(len(self.half))[axis] * self.half / 2
        middles = np.r_[self.middles - step, self.middles + step]
        return Boxes(middles, np.tile(self.pieces, 2), self.half - step)


class LinkPair:
    """Each of `hulls` is in the frame of its one of `parts`."""

    def __init__(
        self,
        tree: Tree,
        parts: tuple[int, int],
        hulls: tuple[list[ConvexCell], list[ConvexCell]],
        travel: np.ndarray,
        tolerance: float,
    ) -> None:
        self.tree, self.parts, self.hulls, self.tolerance = tree, parts, hulls, tolerance
        moved = tree.above[list(parts)]
        self.sides = moved & ~moved[::-1]  # the joints that move each link and not the other
        self.axes = np.flatnonzero(self.sides.any(axis=0) @ np.abs(tree.coupling))
        self.box, self.pieces = travel[:, self.axes], [*itertools.product(*hulls)]

    @property
    def corners(self) -> np.ndarray:
        return np.array([*itertools.product((-1, 1), repeat=len(self.axes))])

    def poses(self, values: np.ndarray) -> np.ndarray:
        """The second part's pose in the first one's frame, for these values of `axes`."""
        q = np.zeros((len(values), len(self.tree.names)))
        q[:, self.axes] = values
        return self.relative(self.tree.poses(q, np.flatnonzero(self.sides.any(axis=0))))

    def relative(self, poses: np.ndarray) -> np.ndarray:
        """The same, from the poses of all parts."""
        first, second = poses[:, self.parts[0]], poses[:, self.parts[1]].copy()
        second[:, :3, 3] -= first[:, :3, 3]
        second[:, :3] = first[:, :3, :3].swapaxes(1, 2) @ second[:, :3]
        return second

    def gaps(self, poses: np.ndarray) -> np.ndarray:
        """A lower bound on the distance between the links."""
        return np.min([distance(*two, poses, self.tolerance).least for two in self.pieces], axis=0)

    def sags(self, points: np.ndarray, half: np.ndarray) -> np.ndarray:
        """In a box, points of the second link are within the sum of these of a mean of where they
        are at its corners: multilinear interpolation errs by at most Σ ‖∂²p/∂qᵢ²‖·halfᵢ²/2."""
        tree, path = self.tree, self.sides.any(axis=0)
        rates = np.abs(tree.coupling[:, self.axes]) * path[:, None]
        turns, slides = rates * ~tree.slides[:, None], (rates * tree.slides[:, None]).sum(axis=0)
        # A hinge's lever is no longer than the links between it and the point, laid end to end.
        beyond = (tree.above[:-1] & ~np.eye(len(path), dtype=bool)) | self.sides[0]
        levers = (path * np.linalg.norm(tree.placements[:, :3, 3], axis=1)) @ beyond
        levers += np.linalg.norm(points, axis=1).max(initial=0) + slides @ np.abs(self.box).max(0)
        longest = np.max(levers[:, None] * (turns > 0), axis=0)
        return turns.sum(axis=0) * (turns.sum(axis=0) * longest + 2 * slides) * half**2 / 2

    def whole(self) -> Boxes:
        middles = np.tile(self.box.mean(axis=0), (len(self.pieces), 1))
        return Boxes(middles, np.arange(len(middles)), np.ptp(self.box, axis=0) / 2)

    def unproved(self, boxes: Boxes, stand_ins: StandIns) -> tuple[Boxes, np.ndarray, np.ndarray]:
        """The boxes that may hold a contact which no stand-in does; how much each stand-in must
        grow to settle each; and how much of the doubt is due to each axis.

        Let h be the gap across a fixed plane, and g a stand-in's gap. Where (1 − w)h > wg, a
        contact (h ≤ 0) has g < 0. That difference is concave in the points' places, so the box's
        corners decide it. And the slopes of h and g cancel, so the boxes can be large.
        """
        corners, count = self.corners, len(boxes.middles)
        poses = self.poses(np.concatenate(boxes.middles + corners[:, None] * boxes.half))
        middles, heights = self.poses(boxes.middles), np.empty((len(corners), count))
        for piece in np.unique(boxes.pieces):
            (a, b), rows = self.pieces[piece], np.flatnonzero(boxes.pieces == piece)
            normals = distance(a, b, middles[rows], self.tolerance).normals
            lowest = [lowest_point(b, at[rows], normals) for at in np.split(poses, len(corners))]
            plane = np.max(normals @ a.points.T, axis=1) + a.pad + b.pad
            heights[:, rows] = np.sum(lowest * normals, axis=2) - plane
        points = np.concatenate([stand_ins.points[:, 1], *(b.points for b in self.hulls[1])])
        sags = self.sags(points, boxes.half)
        gaps = stand_ins.gaps(poses).reshape(-1, *heights.shape) + sags.sum()
        heights -= sags.sum()
        needs = np.min([np.max(gaps - (1 / w - 1) * heights, axis=1) for w in _WEIGHTS], axis=0)
        kept = (heights.min(axis=0) <= 0) & (needs >= 0).all(axis=0)
        slopes = np.abs(corners.T @ heights[:, kept]).sum(axis=1) / max(kept.sum(), 1)
        return boxes.only(kept), needs[:, kept], sags + slopes / len(corners) / 3
