"""Spheres that overlap wherever two near links touch, and in few other poses.

Spheres that enclose a link are too blunt at a wrist, where links pass within a centimetre. A
stand-in encloses nothing: its overlap is a keep-out in the few joints between the links. They are
chosen on samples, and then grown until they provably hold every contact.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .link_pair import LinkPair, StandIns

_SAMPLES, _EDGE_SAMPLES, _CANDIDATES = 1200, 300, 48
_HOME_WEIGHT = 40  # in samples
_PRICE = 0.006 * _SAMPLES  # a further stand-in must save this many poses
_STEPS = (0.2, 0.12, 0.07, 0.04, 0.02)  # of the search around the best points, in their reach
_MOST_BOXES = 2000  # at one time, in a proof
_ROUNDING = 1e-6  # metres, for float32
_BARRED = 1e6  # the price of a stand-in that overlaps in a pinned pose


class Pinned(NamedTuple):
    """Poses of the second link that must stay free, with so much room in each."""

    poses: np.ndarray = np.zeros((0, 4, 4))
    rooms: np.ndarray = np.zeros(0)

    def most_reach(self, points: np.ndarray) -> np.ndarray:
        gaps = StandIns(points, np.zeros(len(points))).gaps(self.poses)
        return np.min(gaps - self.rooms, axis=1, initial=np.inf)


def stand_ins_for(
    pair: LinkPair, home: np.ndarray, clearance: float, most: int, pinned: Pinned
) -> StandIns | None:
    """At most `most`, which leave `clearance` in as many free poses as they can.

    It takes none if the links can never touch. None if it cannot be done.
    """
    cover = _Cover(pair, home, clearance, most, pinned)
    most_boxes = _MOST_BOXES * (4 if len(pinned.rooms) else 1)
    found, boxes = StandIns(np.zeros((0, 2, 3)), np.zeros(0)), pair.whole()
    if len(cover.touching):
        if not most:
            return None
        found = cover.polished(cover.polished(cover.extended(found, cover.touching)))
    may_move = True
    while True:
        boxes, needs, doubts = pair.unproved(boxes, found)
        is_last = doubts.sum() < pair.tolerance / 2
        if len(boxes.middles) > (0 if is_last else most_boxes):
            if not most:
                return None
            poses = pair.poses(cover.rng.permutation(boxes.middles)[:_EDGE_SAMPLES])
            missed = (pair.gaps(poses) <= 0) | is_last | (len(found.reaches) == 0)
            found = cover.extended(found, poses[missed])
            if may_move and missed.any():  # Once, learn from what the samples missed.
                cover.touching = np.r_[cover.touching, poses[missed]]
                found, boxes, may_move = cover.polished(found), pair.whole(), False
                continue
            boxes, needs, _ = pair.unproved(boxes, found)
            # The stand-ins grow over the boxes that they all but hold. The others are halved.
            # They may take half of a pinned pose's room, and more only as a last resort.
            spare = pinned._replace(rooms=pinned.rooms / 2).most_reach(found.points) - found.reaches
            prices = needs + _BARRED * (needs > spare[:, None])
            order = np.argsort(-prices.min(axis=0))
            left, held = np.split(order, [0 if is_last else most_boxes * 3 // 4])
            growth = np.zeros(len(needs))
            chosen = prices[:, held].argmin(axis=0)
            np.maximum.at(growth, chosen, needs[chosen, held])
            found, boxes = found._replace(reaches=found.reaches + growth), boxes.only(left)
        if not len(boxes.middles):
            return found._replace(reaches=found.reaches + _ROUNDING)
        boxes = boxes.halved(int(np.argmax(doubts)))


class _Cover:
    """A set cover of sampled contacts, which should lose few of the free poses."""

    def __init__(
        self, pair: LinkPair, home: np.ndarray, clearance: float, most: int, pinned: Pinned
    ) -> None:
        self.pair, self.clearance, self.most, self.pinned = pair, clearance, most, pinned
        rng = self.rng = np.random.default_rng(0)
        # Some are on the joints' limits, where a contact may be too thin to be hit by chance.
        shares = np.clip(rng.uniform(-0.04, 1.04, (_SAMPLES, len(home))), 0, 1)
        shares[: len(pair.corners)] = pair.corners > 0
        values = np.r_[[home] * _HOME_WEIGHT, pair.box[0] + shares * np.ptp(pair.box, axis=0)]
        touch = pair.gaps(pair.poses(values)) <= pair.tolerance
        touching, free = values[touch], values[~touch]
        if len(touching) and len(free):  # The edge of the contacts decides, so bisect toward it.
            inner, outer = (rng.choice(side, _EDGE_SAMPLES) for side in (touching, free))
            for _ in range(9):
                middle = (inner + outer) / 2
                meets = pair.gaps(pair.poses(middle))[:, None] <= pair.tolerance
                inner, outer = np.where(meets, middle, inner), np.where(meets, outer, middle)
            touching = np.r_[touching[-_EDGE_SAMPLES:], inner]
        self.touching, self.free = pair.poses(touching), pair.poses(free)

    def extended(self, found: StandIns, touching: np.ndarray) -> StandIns:
        """Greedily grow a stand-in or add one, whichever loses the least for each contact."""
        while len(touching := _outside(found, touching, 0)):
            free = _outside(found, self.free, self.clearance)

            def worths(points: np.ndarray, price: float = _PRICE) -> tuple[np.ndarray, np.ndarray]:
                reaches, lost = self._losses(points, touching, free)  # noqa: B023
                each = np.arange(1, reaches.shape[1] + 1) / (price + lost)
                return each.max(axis=1), reaches[np.arange(len(each)), each.argmax(axis=1)]

            own, grown = worths(found.points, _PRICE / 8)
            if len(own) < self.most:
                worth, point, reach = self._search(worths, self._points_within())
                if worth > own.max(initial=0):
                    found = StandIns(np.r_[found.points, [point]], np.r_[found.reaches, reach])
                    continue
            is_best = np.arange(len(own)) == own.argmax()
            found = found._replace(reaches=np.where(is_best, grown, found.reaches))
        return found

    def polished(self, found: StandIns) -> StandIns:
        """Move each in turn to where it best holds the contacts that the others leave."""
        for _ in found.reaches:
            point, found = found.points[:1], StandIns(found.points[1:], found.reaches[1:])
            if not len(touching := _outside(found, self.touching, 0)):
                continue
            free = _outside(found, self.free, self.clearance)

            def worths(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                bare = StandIns(points, np.zeros(len(points)))
                reaches = bare.gaps(touching).max(axis=1) + _ROUNDING
                rooms = (bare.gaps(free) - reaches[:, None]) / self.clearance - 1  # noqa: B023
                excess = np.maximum(reaches - self.pinned.most_reach(points), 0) / self.clearance
                # A smooth count of those left free.
                return np.tanh(rooms).sum(axis=1) - _BARRED * excess, reaches

            _, point, reach = self._search(worths, point)
            found = StandIns(np.r_[found.points, [point]], np.r_[found.reaches, reach])
        return found

    def _points_within(self) -> np.ndarray:
        ends = [np.concatenate([hull.points for hull in hulls]) for hulls in self.pair.hulls]
        shares = self.rng.dirichlet(np.ones(3), (2, 4 * _CANDIDATES))
        corners = [self.rng.choice(end, shares.shape[1:]) for end in ends]
        return np.einsum("ecv,ecvx->cex", shares, corners)

    def _search(
        self, worths: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], points: np.ndarray
    ) -> tuple[float, np.ndarray, float]:
        """By ever smaller random steps from the best three: the worth, the points, their reach."""
        values, reaches = worths(points)
        for step in _STEPS:
            best = np.argsort(-values)[:3]
            moves = self.rng.normal(0, step * reaches[best[0]], (_CANDIDATES, 2, 3))
            points = np.r_[points[best], np.resize(points[best], moves.shape) + moves]
            values, reaches = worths(points)
        return values.max(), points[values.argmax()], reaches[values.argmax()]

    def _losses(
        self, points: np.ndarray, touching: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each pair of points, the reach that holds 1, 2, … contacts, and the poses lost."""
        bare = StandIns(points, np.zeros(len(points)))
        reaches, rooms = np.sort(bare.gaps(touching)) + _ROUNDING, np.sort(bare.gaps(free))
        lost = map(np.searchsorted, rooms - self.clearance, reaches)
        is_barred = reaches > self.pinned.most_reach(points)[:, None]
        return reaches, np.reshape([*lost], reaches.shape) + _BARRED * is_barred


def _outside(found: StandIns, poses: np.ndarray, room: float) -> np.ndarray:
    return poses[(found.gaps(poses) > room).all(axis=0)]
