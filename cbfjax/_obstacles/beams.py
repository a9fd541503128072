"""What each beam of a scan says, by ROS's REP 117 and by the habits of real drivers."""

import math
from typing import NamedTuple

import numpy as np
from jax import lax

from .._arrays import Numbers, namespace

MEANINGS = "free", "wall", "checked", "lost"
_ROUNDING = 1e-6  # ranges come in float32
ERROR_CODES = 0.02  # m: a Hokuyo writes its errors as ranges below this
_CLOSED = 1.5  # beam spacings: a scan whose ends are no farther apart goes all the way round
_SHARPEST = math.pi / 2  # of the corners that may point in between two beams
_WIDEST_SHADOW, _WIDEST_DROPOUT = math.radians(20), math.radians(6)
_FAR = 2 / 3  # of the range: a surface that is last seen beyond this may have run out of range


class Conventions(NamedTuple):
    """The meaning of each reading that is no return, and how many lost beams are bridged."""

    zero: str = "lost"
    nan: str = "lost"
    inf: str = "free"
    beyond: str = "lost"
    bridge: int = 0


class Beams(NamedTuple):
    free: Numbers  # how far each may be taken as free
    hit: Numbers  # on something other than the robot
    lost: Numbers
    hidden: Numbers  # by a part of the robot that is too wide to bridge


def check_meaning(name: str, meaning: object) -> None:
    if not isinstance(meaning, str) or meaning not in MEANINGS:
        raise ValueError(f"{name} must be one of {', '.join(MEANINGS)}; got {meaning!r}.")


def directions(angles: Numbers) -> Numbers:
    xp = namespace(angles)
    return xp.stack([xp.cos(angles), xp.sin(angles)], axis=1)


def is_closed(angles: Numbers) -> Numbers:
    view = abs(angles[-1] - angles[0])
    return 2 * math.pi - view <= _CLOSED * view / (len(angles) - 1)


def clear_share(spacing: Numbers) -> Numbers:
    """Of the nearer range of two beams: the chord at that share clears a corner between them.

    The corner is a right angle, or twice the spacing if that is more. It comes nearest when it
    points at the sensor from midway between the beams.
    """
    xp = namespace(spacing)
    half = xp.minimum(xp.abs(spacing), xp.pi / 2) / 2
    flank = xp.maximum(2 * half, _SHARPEST / 2)
    return 1 - xp.tan(half) * xp.cos(flank) / xp.sin(flank)


def read(
    ranges: Numbers,
    angles: Numbers,
    limits: tuple[Numbers, Numbers],
    conventions: Conventions,
    robot: Numbers | None = None,
) -> Beams:
    """`robot` is a polygon in the sensor's frame."""
    xp, (least, most) = namespace(ranges), limits
    beyond = ranges > most * (1 + _ROUNDING)
    hit = (ranges > 0) & (ranges >= least * (1 - _ROUNDING)) & ~beyond
    too_near, own = ranges == -xp.inf, xp.zeros_like(hit)
    free = xp.where(hit, ranges, xp.where(too_near, least, most))
    is_zero = (ranges >= 0) & (ranges < ERROR_CODES) & ~hit & ~beyond
    if robot is not None:
        is_short = (ranges > 0) & ~(hit | beyond | is_zero)
        own = (hit | too_near | is_short) & _ends_within(
            xp.where(is_short, ranges, free), angles, robot
        )
        hit, too_near, free = hit & ~own, too_near & ~own, xp.where(own, most, free)
    kinds = is_zero, xp.isnan(ranges), ranges == xp.inf, beyond & xp.isfinite(ranges)
    meant = dict.fromkeys(MEANINGS, xp.zeros_like(hit))
    for kind, meaning in zip(kinds, conventions[:4], strict=True):
        meant[meaning] = meant[meaning] | kind
    unknown = ~hit & ~too_near & ~meant["free"]
    is_needed = xp is not np or unknown.any()
    if is_needed and (robot is not None or {"wall", "checked"} & set(conventions)):
        free, unknown = _explained(free, angles, most, unknown, meant | {"own": own})
    if is_needed and conventions.bridge:
        free, unknown = _bridged(free, angles, unknown, conventions.bridge)
    return Beams(free, hit, (unknown & ~own) | too_near, unknown & own)


def _ends_within(ranges: Numbers, angles: Numbers, polygon: Numbers) -> Numbers:
    if namespace(ranges) is not np:
        return _is_within(ranges[:, None] * directions(angles), polygon)
    near = ranges <= np.hypot(*polygon.T).max()
    if near.any():
        near[near] = _is_within(ranges[near, None] * directions(angles[near]), polygon)
    return near


def _is_within(points: Numbers, polygon: Numbers) -> Numbers:
    """By the count of sides that a ray along +x crosses."""
    xp, (x, y) = namespace(points), (points[:, :1], points[:, 1:])
    (x0, y0), (x1, y1) = (one.T[:, None] for one in (polygon, xp.roll(polygon, 1, axis=0)))
    left = (x1 - x0) * (y - y0) - (y1 - y0) * (x - x0)
    return xp.sum(((y0 > y) != (y1 > y)) & ((left > 0) == (y1 > y0)), axis=1) % 2 == 1


def _neighbours(run: Numbers, wraps: Numbers = False) -> tuple[Numbers, Numbers]:
    """The places of the beams on each side of a run. Past an end, they are −1 or the count, or
    farther if the scan `wraps`."""
    xp, count = namespace(run), len(run)
    before, after = (xp.where(run, end, xp.arange(count)) for end in (-1, count))
    if xp is np:
        before, after = np.maximum.accumulate(before), np.minimum.accumulate(after[::-1])[::-1]
    else:
        before, after = lax.cummax(before), lax.cummin(after, reverse=True)
    wraps = wraps & ~xp.all(run)
    return (
        xp.where(wraps & (before < 0), before[-1] - count, before),
        xp.where(wraps & (after == count), after[0] + count, after),
    )


def _count_between(flags: Numbers, before: Numbers, after: Numbers) -> Numbers:
    total, count = namespace(flags).cumsum(flags), len(flags)
    low, high = (total[end % count] + total[-1] * (end // count) for end in (before, after - 1))
    return high - low


def _runs_out(last: Numbers, earlier: Numbers, most: Numbers) -> Numbers:
    """Whether a surface with these last two ranges is far off by the next beam. Along a flat one,
    1/range changes evenly."""
    goes_on = (2 * earlier >= last) & (_FAR * most * (2 * earlier - last) <= last * earlier)
    return (last >= _FAR * most) | goes_on


def _explained(
    free: Numbers, angles: Numbers, most: Numbers, unknown: Numbers, kinds: dict[str, Numbers]
) -> tuple[Numbers, Numbers]:
    """Fill the robot's own shadows, and the runs with no return that their sides account for."""
    own, wall = kinds["own"], kinds["wall"]
    xp, count, wraps = namespace(free), len(free), is_closed(angles)
    spacing = abs(angles[-1] - angles[0]) / (count - 1)
    (before, after), (first, last) = _neighbours(unknown, wraps), _neighbours(own, wraps)
    dark, gap = _count_between(unknown & ~own, before, after) * spacing, (after - before) * spacing
    sides = [xp.where(wraps, end % count, xp.clip(end, 0, count - 1)) for end in (before, after)]
    one, other = free[sides[0]], free[sides[1]]
    nearer, is_between = xp.minimum(one, other), wraps | ((before >= 0) & (after < count))
    is_open = dark >= math.pi
    is_narrow = (dark <= _WIDEST_DROPOUT) & (gap <= _WIDEST_SHADOW + _WIDEST_DROPOUT + spacing)
    is_far = _runs_out(one, free[(sides[0] - 1) % count], most) & (gap < math.pi)
    is_far &= _runs_out(other, free[(sides[1] + 1) % count], most)
    is_wall = _count_between(wall, before, after) > 0
    is_wall &= is_between & (gap < math.pi) & ~is_narrow
    filled = (is_open | is_narrow | is_far | is_wall) & ~xp.all(unknown)
    filled &= kinds["checked"] | wall | (own & ((last - first - 1) * spacing <= _WIDEST_SHADOW))
    # Any other surface may go on behind its nearer side.
    one, other = (xp.where(is_wall, side, nearer) for side in (one, other))
    span = xp.where(unknown & (gap < math.pi), gap, 1)
    angle = xp.minimum((xp.arange(count) - before) * spacing, span)
    chord = (
        one * other * xp.sin(span) / (one * xp.sin(angle) + other * xp.sin(span - angle) + 1e-30)
    )
    chord = (chord * clear_share(gap)).astype(free.dtype)
    return xp.where(filled & ~is_open, chord, free), unknown & ~filled


def _bridged(free: Numbers, angles: Numbers, lost: Numbers, bridge: int) -> tuple[Numbers, Numbers]:
    xp, (before, after) = namespace(free), _neighbours(lost)
    bridged = lost & (after - before <= bridge + 1) & ~xp.all(lost)
    before, after = xp.maximum(before, 0), xp.minimum(after, len(free) - 1)
    angles = xp.asarray(angles)
    gap = xp.minimum(xp.abs(angles[after] - angles[before]), xp.pi / 2)
    nearer = xp.minimum(free[before], free[after]) * clear_share(gap) * xp.cos(gap / 2)
    return xp.where(bridged, nearer, free), lost & ~bridged
