"""From a planar scan to the outline of the space that it shows to be free."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

_MOST_SECTORS = 180  # so a call costs the same for any more beams
MOST_EDGES = _MOST_SECTORS + 2
_ROUNDING = 1e-6  # ranges come in float32
_CLOSED = 1.5  # beam spacings: a scan whose ends are no farther apart goes all the way round
_SHARPEST = math.pi / 2  # of the corners that may point in between two beams
_LEAST_CONE = math.pi / 4


class Outline(NamedTuple):
    """Edges, and for each a direction in which nothing was seen, or zeros."""

    starts: Float[Array, "edges 2"]
    ends: Float[Array, "edges 2"]
    unseen: Float[Array, "edges 2"]


def check_angles(angles: np.ndarray) -> None:
    steps = np.diff(angles)
    in_order = np.all(steps > 0) or np.all(steps < 0)
    widest = np.max(np.abs(steps))
    if not (in_order and widest <= 0.501 * np.pi and np.ptp(angles) <= 2 * np.pi + 1.01 * widest):
        raise ValueError(
            "angles must be in radians, in rising or falling order, at most a right angle apart, "
            "and go round once at most."
        )


def outline(
    ranges: Array, angles: Array, limits: tuple[Array, Array], pose: Array, blind: bool, bridge: int
) -> Outline:
    """Each corner lies at the least range of the two sectors beside it, so no edge passes a hit."""
    free, lost = _read(ranges, angles, *limits, bridge)
    last = len(ranges) - 1
    width = math.ceil(last / _MOST_SECTORS)
    sectors = np.minimum(np.arange(0, last, width)[:, None] + np.arange(width + 1), last)
    bearings = pose[2] + angles[np.append(sectors[:, 0], last)]
    view = jnp.abs(angles[-1] - angles[0])
    closed = 2 * jnp.pi - view <= _CLOSED * view / last

    between = jnp.minimum(free[:-1], free[1:]) * _clear_share(jnp.diff(angles))
    least = jnp.min(between[np.minimum(sectors[:, :-1], last - 1)], axis=1)
    across = jnp.minimum(free[:1], free[-1:]) * _clear_share(jnp.maximum(2 * jnp.pi - view, 0))
    seam = jnp.where(closed, across, limits[1])
    reach = jnp.minimum(jnp.append(seam, least), jnp.append(least, seam))
    corners = pose[None, :2] + reach[:, None] * _directions(bearings)
    ends = jnp.concatenate([corners[1:], jnp.where(closed, corners[:1], corners[-1:]), corners[:1]])

    # A round body sweeps a quarter turn to each side of its way. A narrow view shows less than
    # that whichever way it goes, and then it may go toward the middle.
    cone = jnp.maximum(view / 2 - jnp.pi / 2, jnp.minimum(view / 2, _LEAST_CONE)) + jnp.pi / 2
    behind = (bearings[0] + bearings[-1]) / 2 + jnp.stack([cone, -cone])
    barred = jnp.append(jnp.any(lost[sectors], axis=1), jnp.full(2, ~closed & (not blind)))
    unseen = _directions(jnp.append((bearings[:-1] + bearings[1:]) / 2, behind))
    return Outline(jnp.append(corners, corners[:1], 0), ends, jnp.where(barred[:, None], unseen, 0))


def _clear_share(spacing: Array) -> Array:
    """Of the nearer range of two beams: the chord at that share clears a corner between them.

    The corner is a right angle, or twice the spacing if that is more. It comes nearest when it
    points at the sensor from midway between the beams.
    """
    half = jnp.minimum(jnp.abs(spacing), jnp.pi / 2) / 2
    flank = jnp.maximum(2 * half, _SHARPEST / 2)
    return 1 - jnp.sin(half) * jnp.cos(flank) / (jnp.cos(half) * jnp.sin(flank))


def _read(
    ranges: Array, angles: Array, least: Array, most: Array, bridge: int
) -> tuple[Float[Array, " beams"], Bool[Array, " beams"]]:
    """How far each beam may be taken as free, and whether it says nothing. See ROS's REP 117."""
    hit = (ranges > 0) & (ranges >= least * (1 - _ROUNDING)) & (ranges <= most * (1 + _ROUNDING))
    too_near, lost = ranges == -jnp.inf, ~hit & ~jnp.isinf(ranges)
    free = jnp.where(hit, ranges, jnp.where(too_near, least, most))
    if bridge:
        count, beams = len(ranges), jnp.arange(len(ranges))
        before = lax.cummax(jnp.where(lost, -1, beams))
        after = lax.cummin(jnp.where(lost, count, beams), reverse=True)
        bridged = (after - before <= bridge + 1) & ~jnp.all(lost)
        before, after = jnp.maximum(before, 0), jnp.minimum(after, count - 1)
        gap = jnp.minimum(jnp.abs(angles[after] - angles[before]), jnp.pi / 2)
        nearer = jnp.minimum(free[before], free[after]) * _clear_share(gap) * jnp.cos(gap / 2)
        free, lost = jnp.where(bridged, nearer, free), lost & ~bridged
    return free, lost | too_near


def _directions(angles: Array) -> Float[Array, "k 2"]:
    return jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
