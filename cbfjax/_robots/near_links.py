"""Where a body's spheres forbid poses in which the links themselves are apart, and the cures."""

import itertools

import numpy as np

from .description import Description, Shape
from .hulls import coarse_hulls
from .link_pair import LinkPair, StandIns
from .pairs import ALWAYS, FINGERS, NEVER, REPLACED, LinkReasons, poses_within, stated_reason
from .separation import distinct
from .stand_ins import Pinned, stand_ins_for
from .tree import tree_of

_SAMPLES = 2000
_CLEARANCE, _TOLERANCE = 0.004, 0.0008  # of the robot's size: for a stand-off, and for its hulls
_MOST_AXES = 3  # between two links, for a proof over their range
_MOST_PROOFS, _MOST_EACH = 16, 4  # pairs of links, and stand-ins for one of them
# Shares of the free poses: what one pair of links may lose, and all that keep their spheres.
_TOLERATED_EACH, _TOLERATED = 0.008, 0.025
_WIDEST_GRIP, _GRIP_END = 0.2, 0.15  # metres; and the share of their travel in which fingers meet

Links = tuple[int, int]


class NearLinks:
    """The pairs of links whose `spheres` meet in some sampled pose. The first pose is home."""

    def __init__(
        self,
        description: Description,
        shapes: dict[int, tuple[Shape, ...]],
        travel: np.ndarray,
        spheres: dict[int, np.ndarray],
    ) -> None:
        tree = self.tree = tree_of(description)
        self.q = poses_within(description, _SAMPLES)
        self.poses, self.shapes = tree.poses(self.q), shapes
        self.settled: LinkReasons = {}
        self.stand_ins: list[tuple[Links, np.ndarray]] = []  # two rows of x, y, z and radius
        self.pairs: dict[Links, LinkPair] = {}
        self.overlaps: dict[Links, np.ndarray] = {}  # of the spheres, in each pose
        self.gaps: dict[Links, np.ndarray] = {}  # between the links, where those overlap
        placed = self._placed(spheres)
        extents = [np.ptp(c[0], axis=0).max() + 2 * r.max() for c, r in placed.values()]
        self.clearance, tolerance = np.multiply([_CLEARANCE, _TOLERANCE], sum(extents) / 2)
        hulls = {k: coarse_hulls(own, tree.frames[k], tolerance) for k, own in shapes.items()}
        for a, b in itertools.combinations(shapes, 2):
            parts = tree.carriers[a], tree.carriers[b]
            if parts[0] == parts[1] or stated_reason(description, a, b):
                continue
            pair = LinkPair(tree, parts, (hulls[a], hulls[b]), distinct(tree, travel), tolerance)
            if _are_fingers(pair, self.clearance):
                self.settled[a, b] = FINGERS
            elif (overlaps := _gaps(placed[a], placed[b]) < self.clearance).any():
                gaps = np.full(_SAMPLES, np.inf)
                gaps[overlaps] = pair.gaps(pair.relative(self.poses[overlaps]))
                if gaps.max() <= 0:
                    self.settled[a, b] = ALWAYS
                else:
                    self.pairs[a, b], self.overlaps[a, b], self.gaps[a, b] = pair, overlaps, gaps
        self.free = np.min([np.ones(_SAMPLES), *self.gaps.values()], axis=0) > 0
        # A home that nobody stated is only the middle of each range. It excuses no true contact,
        # and no chance meeting of far links.
        self.kept_at_home = {
            links
            for links, pair in self.pairs.items()
            if not description.home and (self.gaps[links][0] <= 0 or len(pair.axes) > _MOST_AXES)
        }

    def _placed(self, spheres: dict[int, np.ndarray]) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        placed = {}
        for link, rows in spheres.items():
            local = self.tree.frames[link] @ np.c_[rows[:, :3], np.ones(len(rows))].T
            centres = self.poses[:, self.tree.carriers[link], :3] @ local
            placed[link] = centres.swapaxes(1, 2), rows[:, 3]
        return placed

    def _loss(self, overlaps: np.ndarray) -> float:
        """The share of the free poses that are lost. Home counts as much as may be lost in all."""
        lost = overlaps & self.free
        return lost.sum() / max(self.free.sum(), 1) + _TOLERATED * lost[0]

    def settle(self, spare: int) -> None:
        """Prove pairs apart, or give them stand-ins out of `spare` spheres: the worst first."""
        losses = {
            links: self._loss(self.overlaps[links]) for links in self.pairs if self.can_prove(links)
        }
        for links in sorted(losses, key=losses.__getitem__, reverse=True)[:_MOST_PROOFS]:
            # Poses in which the links themselves are that near are no fault of the spheres.
            is_clear = self.gaps[links] > self.clearance / 2
            if self._loss(self.overlaps[links] & is_clear) < _TOLERATED_EACH:
                continue
            pair, most = self.pairs[links], min(spare // 2 - len(self.stand_ins), _MOST_EACH)
            found = stand_ins_for(pair, self.q[0, pair.axes], self.clearance, most, Pinned())
            if found is None:
                continue
            overlaps = (found.gaps(pair.relative(self.poses)) < self.clearance).any(axis=0)
            blocks_home = overlaps[0] and links not in self.kept_at_home
            if not blocks_home and self._loss(overlaps) < losses[links] - _TOLERATED_EACH / 2:
                self.replace(links, found)

    def can_prove(self, links: Links) -> bool:
        pair = self.pairs[links]
        return 0 < len(pair.axes) <= _MOST_AXES and bool(np.isfinite(pair.box).all())

    def replace(self, links: Links, found: StandIns) -> None:
        """These keep the links apart, in place of their spheres or of other stand-ins."""
        self.settled[links] = REPLACED if len(found.reaches) else NEVER
        self.stand_ins = [one for one in self.stand_ins if one[0] != links]
        for points, reach in zip(*found, strict=True):
            self.stand_ins.append((links, np.c_[points, [reach / 2] * 2]))

    def blame(self, spheres: dict[int, np.ndarray]) -> dict[int, float]:
        """For each link, the poses that it loses for each of its spheres. Empty once few are."""
        placed, lost = self._placed(spheres), {link: np.zeros_like(self.free) for link in spheres}
        for a, b in self.pairs.keys() - self.settled.keys():
            rows = np.flatnonzero(self.overlaps[a, b] & self.free)
            near = [(placed[link][0][rows], placed[link][1]) for link in (a, b)]
            for link in a, b:
                lost[link][rows[_gaps(*near) < 0]] = True
        if not lost or self._loss(np.any([*lost.values()], axis=0)) < _TOLERATED:
            return {}
        return {
            link: self._loss(own) / len(spheres[link]) for link, own in lost.items() if own.any()
        }


def _gaps(
    first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    lengths = np.linalg.norm(first[0][:, :, None] - second[0][:, None], axis=3)
    return np.min(lengths - first[1][:, None] - second[1], axis=(1, 2))


def _are_fingers(pair: LinkPair, clearance: float) -> bool:
    """Small links on two branches of one coordinate each, which meet only at an end of travel."""
    counts = np.count_nonzero(pair.sides @ np.abs(pair.tree.coupling), axis=1)
    if counts.tolist() != [1, 1] or not np.isfinite(pair.box).all():
        return False
    middle, half = pair.box.mean(axis=0), np.ptp(pair.box, axis=0) / 2
    inner = np.random.default_rng(0).uniform(-1, 1, (64, len(half))) * (1 - 2 * _GRIP_END)
    ends, within = (pair.gaps(pair.poses(middle + half * at)) for at in (pair.corners, inner))
    return bool(ends.min() < clearance and within.min() > 0 and ends.max() < _WIDEST_GRIP)
