"""From a planar scan to the outline of the space that it shows to be free."""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Numbers, namespace
from .beams import Beams, clear_share, directions, is_closed

_MOST_SECTORS = 180  # so a call costs the same for any more beams
_LEAST_CONE = math.pi / 4


class Outline(NamedTuple):
    """Edges, and for each a direction in which nothing was seen, or zeros. All are (edges, 2)."""

    starts: Numbers
    ends: Numbers
    unseen: Numbers

    def filled(self) -> "Outline":
        """To the most edges that a scan has, with copies of the last, which is a point."""
        places = np.minimum(np.arange(_MOST_SECTORS + 2), len(self.starts) - 1)
        return Outline(*(part[places] for part in self))


def check_angles(angles: np.ndarray) -> None:
    steps = np.diff(angles)
    in_order = np.all(steps > 0) or np.all(steps < 0)
    widest = np.max(np.abs(steps))
    if not (in_order and widest <= 0.501 * np.pi and np.ptp(angles) <= 2 * np.pi + 1.01 * widest):
        raise ValueError(
            "angles must be in radians, in rising or falling order, at most a right angle apart, "
            "and go round once at most."
        )


def travel_cone(view: Numbers) -> Numbers:
    """How far from the middle of a field of view the robot may travel.

    A round body sweeps a quarter turn to each side of its way. A narrow view shows less than that
    whichever way it goes, and then it may go toward the middle.
    """
    xp = namespace(view)
    return xp.maximum(view / 2 - xp.pi / 2, xp.minimum(view / 2, _LEAST_CONE))


def outline(
    beams: Beams,
    angles: Numbers,
    max_range: Numbers,
    pose: Numbers,
    blind: bool,
    most_sectors: int = _MOST_SECTORS,
) -> Outline:
    """Each corner lies at the least range of the two sectors beside it, so no edge passes a hit."""
    xp, free, lost = namespace(beams.free), beams.free, beams.lost | beams.hidden
    last = len(free) - 1
    width = math.ceil(last / most_sectors)
    sectors = np.minimum(np.arange(0, last, width)[:, None] + np.arange(width + 1), last)
    bearings = pose[2] + angles[np.append(sectors[:, 0], last)]
    view, closed = xp.abs(angles[-1] - angles[0]), is_closed(angles)

    between = xp.minimum(free[:-1], free[1:]) * clear_share(angles[1:] - angles[:-1])
    least = xp.min(between[np.minimum(sectors[:, :-1], last - 1)], axis=1)
    across = xp.minimum(free[:1], free[-1:]) * clear_share(xp.maximum(2 * xp.pi - view, 0))
    seam = xp.where(closed, across, max_range)
    reach = xp.minimum(xp.append(seam, least), xp.append(least, seam))
    corners = pose[None, :2] + reach[:, None] * directions(bearings)
    ends = xp.concatenate([corners[1:], xp.where(closed, corners[:1], corners[-1:]), corners[:1]])

    cone = travel_cone(view) + xp.pi / 2
    behind = (bearings[0] + bearings[-1]) / 2 + xp.stack([cone, -cone])
    barred = xp.append(xp.any(lost[sectors], axis=1), xp.full(2, ~closed & (not blind)))
    unseen = directions(xp.append((bearings[:-1] + bearings[1:]) / 2, behind))
    return Outline(xp.append(corners, corners[:1], 0), ends, xp.where(barred[:, None], unseen, 0))
