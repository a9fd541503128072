"""Poses in which a robot is expected to stand: home, and the one in which its file draws it.

A humanoid's arms hang a centimetre from its sides there. Where a body forbids such a pose though
the links are apart, it gets more stand-ins or more spheres. No pair of them is dropped for this.
"""

import numpy as np

from .description import Description
from .hulls import coarse_hulls
from .joints import home_of, joints_of, travel_of
from .link_pair import LinkPair, StandIns
from .near_links import Links, NearLinks
from .separation import distinct
from .sharing import MOST_SPHERES, Allotment
from .stand_ins import Pinned, stand_ins_for
from .tree import tree_of

_ROOM = 0.5  # the share of the links' own gap that their spheres should leave
_MOST_STAND_INS, _MOST_SPHERES = 12, 24  # for a pair of links; and more for the whole robot


def resting_poses(description: Description) -> np.ndarray:
    drawn = np.array([description.joints[name].zero for name in tree_of(description).names])
    lower, upper = joints_of(description).walls
    return np.array(
        [home_of(description), drawn][: 1 + ((lower <= drawn) & (drawn <= upper)).all()]
    )


def free_resting_poses(
    description: Description, near: NearLinks, allotment: Allotment
) -> np.ndarray:
    """Returns the poses that it tried to free: those in which the links' hulls are apart."""
    q = resting_poses(description)
    poses = near.tree.poses(q)
    gaps = {links: pair.gaps(pair.relative(poses)) for links, pair in near.pairs.items()}
    is_free = np.min([np.ones(len(q)), *gaps.values()], axis=0) > 0
    if not is_free.any():
        return q[is_free]
    poses = poses[is_free]
    rooms = {links: np.minimum(_ROOM * gap[is_free], near.clearance) for links, gap in gaps.items()}

    def spare(links: Links, spheres: dict[int, np.ndarray]) -> np.ndarray:
        """In each pose, the least gap of what keeps these links apart."""
        relative = near.pairs[links].relative(poses)
        if links not in near.settled:
            first, second = (_in_part(near, link, spheres[link]) for link in links)
            rows = np.array([[a, b] for a in first for b in second])
        else:
            rows = np.reshape([own for one, own in near.stand_ins if one == links], (-1, 2, 4))
        own = StandIns(rows[..., :3], rows[..., 3].sum(axis=1))
        return own.gaps(relative).min(axis=0, initial=np.inf)

    spheres = allotment.spheres()
    blocked = [links for links in near.pairs if spare(links, spheres).min() < 0]
    for links in blocked:
        if near.can_prove(links):
            _pin(description, near, links, poses, rooms[links])

    def blame() -> dict[int, float]:
        spheres, unsettled = allotment.spheres(), [*near.pairs.keys() - near.settled.keys()]
        tight = [one for one in sorted(unsettled) if (spare(one, spheres) < rooms[one]).any()]
        return {link: 1.0 for links in tight for link in links}

    if far := [links for links in blocked if links not in near.settled]:
        for link in sorted({link for links in far for link in links}):
            allotment.release(link)
        allotment.spend(min(len(allotment) + _MOST_SPHERES, MOST_SPHERES), blame)
    spheres = allotment.spheres()
    near.kept_at_home |= {links for links in blocked if spare(links, spheres).min() > 0}
    return q[is_free]


def _in_part(near: NearLinks, link: int, rows: np.ndarray) -> np.ndarray:
    frame = near.tree.frames[link]
    return np.c_[rows[:, :3] @ frame[:3, :3].T + frame[:3, 3], rows[:, 3]]


def _pin(
    description: Description, near: NearLinks, links: Links, poses: np.ndarray, rooms: np.ndarray
) -> None:
    """New stand-ins for these links, on hulls that are fine enough, if they free the poses."""
    tree, coarse = near.tree, near.pairs[links]
    tolerance = float(np.clip(rooms.min() / 4, coarse.tolerance / 8, coarse.tolerance))
    first, second = (coarse_hulls(near.shapes[k], tree.frames[k], tolerance) for k in links)
    travel = distinct(tree, travel_of(description))
    pair = LinkPair(tree, coarse.parts, (first, second), travel, tolerance)
    relative = pair.relative(poses)
    pinned = Pinned(relative, np.minimum(_ROOM * pair.gaps(relative), near.clearance))
    found = stand_ins_for(pair, near.q[0, pair.axes], near.clearance, _MOST_STAND_INS, pinned)
    if found is not None and (found.gaps(relative) > 0).all():
        near.replace(links, found)
