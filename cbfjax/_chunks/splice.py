"""How a path begins, and how a new chunk joins it.

A chunk replaces only points that lie past the way to a stop. So the brake that was tested stays
as it is, and to take a chunk needs no test.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import all_finite, cast, select
from .._limits import gauge
from .._linalg import norm
from .base import BaseFollower
from .playback import SUPPORT, Mode, Playback, rows_at

_COMPARED = 8  # points, to find where a chunk lies along the path
_REMEMBERED = 16  # points that have been played, for a chunk that comes late
_FADE = 0.1  # seconds over which a seam is spread
_WIDEST_SEAM = 0.2**2  # times the acceleration limit. At a wider one, the robot stops first.
_LEAD_IN = 8  # points along which a robot that starts in motion brakes
_INSIDE = 1.05  # stand-offs from its limit, for a target that is clipped


@jax.jit
def started(follower: BaseFollower, x: Array) -> Array:
    follower = cast(follower, x.dtype)
    (q, v), zero = follower.filter.system.layout.split(x), jnp.zeros((), x.dtype)
    time = gauge(follower.acceleration, -v)[0]
    period, moves = jnp.maximum(1 / follower.rate, time / _LEAD_IN), time > 0
    places = np.minimum(np.arange(2 * follower.longest), _LEAD_IN).astype(x.dtype) - 1
    points = q[None] + places[:, None] * period * v[None]
    rate = jnp.where(moves, 1 / period, 0)
    head = zero, rate, -rate / jnp.where(moves, time, 1), rate * time / 2
    rest = zero, zero + _LEAD_IN + 1, zero + 1, zero, zero, zero
    return Playback(zero + Mode.HALT, zero, *head, *rest, points, points[::2]).flat()


@jax.jit
def submitted(
    follower: BaseFollower, state: Array, chunk: Float[Array, "longest n"], count: Array, age: Array
) -> Array:
    """`chunk` has `count` points, and then copies of its last."""
    follower = cast(follower, state.dtype)
    old, due = Playback.of(state, follower.filter.system.n), age * follower.rate
    is_sound = all_finite(chunk) & (age >= 0) & jnp.isfinite(age)
    chunk = clipped(follower, jnp.where(is_sound, chunk, 0))
    newest = old._replace(waiting=chunk, waiting_count=count, waiting_clock=due)
    spliced, joins = _spliced(follower, newest, chunk, count, jnp.where(is_sound, due, 0))
    waits = newest._replace(mode=jnp.zeros_like(old.mode) + Mode.RESTART)
    refused = old._replace(mode=jnp.zeros_like(old.mode) + Mode.REFUSED)
    return select(is_sound, select(joins, spliced, waits), refused).flat()


def restarted(follower: BaseFollower, old: Playback) -> Playback:
    """From rest, to the nearest of the waiting points that are due."""
    q, zero = old.path.at(old.s).position, jnp.zeros_like(old.s)
    numbers = jnp.arange(len(old.waiting), dtype=zero.dtype)
    distances = norm((old.waiting - q[None]) * follower.scales[None])
    is_due = (numbers <= old.waiting_clock + 0.5) & (numbers < old.waiting_count)
    first = jnp.argmin(jnp.where(is_due, distances, jnp.inf)).astype(zero.dtype) - (SUPPORT - 1)
    places = jnp.arange(len(old.points), dtype=zero.dtype)
    points = jnp.where(places[:, None] < SUPPORT - 1, q[None], rows_at(old.waiting, places + first))
    count, clock = old.waiting_count - first, old.waiting_clock - first
    return Playback._make(
        [zero + Mode.PLAY, *[zero] * 6, count, clock, *[zero] * 3, points, old.waiting]
    )


def clipped(follower: BaseFollower, chunk: Float[Array, "k n"]) -> Float[Array, "k n"]:
    if not any(follower.clip):
        return chunk
    safe_set = follower.filter.safe_set
    spread = 1 if safe_set._spread is None else safe_set._spread
    inset = follower.tracking_error + _INSIDE * spread * safe_set.epsilon / safe_set.gamma
    lower, upper = np.array(follower.ranges, chunk.dtype)
    within = jnp.clip(chunk, (lower + inset)[None], (upper - inset)[None])
    return jnp.where(np.array([follower.clip]), within, chunk)


def _spliced(
    follower: BaseFollower, old: Playback, chunk: Array, count: Array, due: Array
) -> tuple[Playback, Array]:
    """The path with the chunk on it, and whether that is to be taken."""
    places = jnp.arange(len(old.points), dtype=old.s.dtype)
    last, before = rows_at(old.points, old.length - jnp.array([1, 2], old.s.dtype))
    # A chunk that follows the last one starts about one more step on.
    known = jnp.where(places[:, None] < old.length, old.points, (2 * last - before)[None])
    scales = follower.scales
    shift = _shift(jax.lax.stop_gradient((known, chunk)), old, count, old.clock - due, scales)

    free = old.segment + jnp.floor(old.stop) + SUPPORT  # the first point that may change
    seam = jnp.maximum(free, shift)
    skipped = jnp.minimum(jnp.minimum(seam, old.length) - shift, count - 1)
    gap = rows_at(known, (shift + skipped)[None])[0] - rows_at(chunk, skipped[None])[0]
    width = norm(gap * scales)

    dropped = jnp.maximum(old.segment - min(_REMEMBERED, len(chunk) // 2), 0)
    onward = places + dropped - seam
    fading = jnp.maximum(1 - (onward + 1) / max(_FADE * follower.rate, 1), 0)
    fading = jnp.where(onward + skipped < count - 1, fading, 0)  # The last target is kept as it is.
    fading *= _FADE**2 / jnp.maximum(width, _FADE**2)
    new = clipped(follower, rows_at(chunk, onward + skipped) + fading[:, None] * gap[None])
    first = seam - skipped - dropped  # where the chunk's first point now lies
    spliced = old._replace(
        mode=jnp.zeros_like(old.mode) + Mode.PLAY,
        segment=old.segment - dropped,
        length=first + count,
        clock=first + due,
        seam=seam - dropped,
        points=jnp.where(onward[:, None] < 0, rows_at(old.points, places + dropped), new),
    )
    # At rest, the old points are kept only if they lead to the chunk.
    leads_there = (old.rate > 0) | (shift > free)
    fits = spliced.length + SUPPORT <= len(places)
    return spliced, leads_there & fits & (width <= _WIDEST_SEAM)


def _shift(
    lists: tuple[Array, Array], old: Playback, count: Array, expected: Array, scales: Array
) -> Array:
    """The point of the path at which the chunk starts.

    That is the one that the clock expects, unless another fits clearly better: as when a policy
    plans from where the robot is, and the robot was slowed.
    """
    known, chunk = (points * scales[None] for points in lists)
    places = jnp.arange(len(known), dtype=count.dtype)
    total = terms = jnp.zeros_like(places)
    for ahead in range(_COMPARED):
        offsets = jnp.roll(known, -ahead, axis=0) - chunk[ahead][None]
        squares = jnp.minimum(jnp.sum(offsets**2, axis=1), _WIDEST_SEAM**2)
        counts = (places + ahead <= old.length) & (ahead < count)
        total, terms = total + jnp.where(counts, squares, 0), terms + counts.astype(count.dtype)
    expected = jnp.clip(jnp.round(expected), 0, old.length)
    doubt = 1 + (places != expected) + 0.1 * jnp.abs(places - expected)
    scores = doubt * (total / jnp.maximum(terms, 1) + 1e-14)
    is_possible = places <= jnp.minimum(expected + 2, old.length)
    return jnp.argmin(jnp.where(is_possible, scores, jnp.inf)).astype(count.dtype)
