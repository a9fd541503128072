"""The region and the constraints along pieces of a path, and how far they let the robot go."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._barriers.paths import margins_along
from .._barriers.pieces import PathMargins, Pieces
from .._constraints.cells import Cells
from .._linalg import take
from .._obstacles.obstacles import Obstacles
from .._safe_set import SafeSet
from .._status import Status, first_of


class Part(NamedTuple):
    margins: PathMargins
    stand_off: Array
    accelerations: Array | None = None  # at which the `speeds` may grow

    @property
    def moves(self) -> Bool[Array, " values"]:
        return self.approach(jnp.ones(())) > 0

    def approach(self, time: Array) -> Array:
        """How much each clearance may shrink by itself in this time."""
        assert self.margins.speeds is not None
        gained = 0 if self.accelerations is None else self.accelerations * time / 2
        return (self.margins.speeds + gained) * time

    def time_for(self, lengths: Float[Array, "pieces values"]) -> Array:
        """The inverse of `approach`, and negative for a negative length."""
        assert self.margins.speeds is not None
        speeds = self.margins.speeds[None]
        if self.accelerations is not None:
            gained = 2 * self.accelerations[None] * jnp.maximum(lengths, 0)
            speeds = (speeds + jnp.sqrt(speeds**2 + gained)) / 2
        return jnp.where(speeds > 0, lengths / jnp.where(speeds > 0, speeds, 1), -1)


class Survey(NamedTuple):
    walls: Part
    parts: list[Part]  # of the constraints
    by_name: Float[Array, "pieces names"]  # the least clearances, as `SafeSet.names` lists them

    @staticmethod
    def of(safe_set: SafeSet, pieces: Pieces, obstacles: Obstacles | None) -> "Survey":
        survey = Survey._of(safe_set, pieces, obstacles, 0)
        if obstacles is None or obstacles.acceleration is None:
            return survey
        # Only the speeds of this second one are read, so the rest of it costs nothing.
        later, parts = Survey._of(safe_set, pieces, obstacles, 1), []
        for part, (faster, *_) in zip(survey.parts, later.parts, strict=True):
            speeds = part.margins.speeds
            gains = None if speeds is None or faster.speeds is None else faster.speeds - speeds
            parts.append(part._replace(accelerations=gains))
        return survey._replace(parts=parts)

    @staticmethod
    def _of(
        safe_set: SafeSet, pieces: Pieces, obstacles: Obstacles | None, seconds: float
    ) -> "Survey":
        states = safe_set._states()
        timed = [one if obstacles is None else one.seeing(obstacles) for one in states.timed]
        seen = states.seeing(_sped_up(obstacles, seconds))
        pieces = pieces._replace(stand_off=(usual := states.stopping.stand_off))
        walls = Part(_walls(states.cells, pieces), usual)
        parts, named = [], []
        for constraint in (*seen.constraints, *timed):
            own, names = margins_along(constraint, pieces), len(constraint._names)
            parts += [Part(one, usual if one.stand_offs is None else one.stand_offs) for one in own]
            named.append(functools.reduce(jnp.minimum, [_by_name(one, names) for one in own]))
        named = named or [jnp.min(walls.margins.low, axis=1, keepdims=True)]
        return Survey(walls, parts, jnp.concatenate(named, axis=1))

    @property
    def _all(self) -> list[Part]:
        return [self.walls, *self.parts]

    @property
    def is_finite(self) -> Bool[Array, ""]:
        flags = [one.finite & ~jnp.any(jnp.isnan(one.low[0])) for one, *_ in self._all]
        return functools.reduce(jnp.logical_and, flags)

    @property
    def rates(self) -> Float[Array, " pieces"] | None:
        rates = [one.rates for one, *_ in self._all if one.rates is not None]
        return functools.reduce(jnp.minimum, rates) if rates else None

    def deadlines(self, rounding: Array) -> Float[Array, " pieces"]:
        """By when a robot that enters each piece must rest; −inf if it may never enter."""
        return functools.reduce(jnp.minimum, [_deadlines(one, rounding) for one in self._all])

    def status(self, entered: Array, time: Array, rests: Array, rounding: Array) -> Array:
        """Of a way to a stop over the pieces that are `entered`, which takes `time`."""
        cases = [(~self.is_finite, Status.NOT_FINITE)]
        for part in self._all:
            one = part.margins
            low = jnp.min(jnp.where(entered[:, None], one.low, jnp.inf), axis=0) + rounding
            if one.speeds is not None:
                low = jnp.where(rests & part.moves, 0, low - part.approach(time))
            cases.append((~jnp.all(low >= 0), one.status))
        return first_of(*cases, otherwise=Status.SOLVED)


def _by_name(margins: PathMargins, count: int) -> Float[Array, "pieces names"]:
    if margins.names is None:
        return jnp.min(margins.low.reshape(len(margins.low), -1, count), axis=1)
    places = [np.flatnonzero(margins.names == name) for name in range(count)]
    absent = jnp.full(len(margins.low), jnp.inf, margins.low.dtype)
    return jnp.stack([jnp.min(margins.low[:, own], 1) if len(own) else absent for own in places], 1)


def _deadlines(part: Part, rounding: Array) -> Array:
    """Safety rests on `low`. The stand-off is kept at the knots, unless the robot draws away."""
    margins, stand_off, _ = part
    low, start, end, speeds = margins[:4]
    stand_off = jnp.broadcast_to(stand_off, low.shape)
    now = low[:1]
    # The next call cuts other pieces, whose bound may be looser. It must still find them clear.
    spare = low - jnp.maximum(jnp.minimum(start, end) - low, 0) - jnp.clip(now, 0, stand_off) / 2
    if margins.errors is not None:  # The next reading may err the other way.
        spare -= 2 * margins.errors[None]
    # Without this allowance a level move would stall on rounding. Near 0 it could be crept on.
    allowed = jnp.minimum(start, stand_off) - jnp.where(end > stand_off / 2, rounding, 0)
    is_clear = (end >= allowed) & ((spare >= 0) | (now < 0))
    deadlines = jnp.where(is_clear, jnp.inf, -jnp.inf).astype(low.dtype)
    if speeds is not None:
        deadlines = jnp.where(part.moves[None], part.time_for(spare), deadlines)
    return jnp.min(deadlines, axis=1)


def _sped_up(obstacles: Obstacles | None, seconds: float) -> Obstacles | None:
    """With the speed that they can gain in so many seconds, and no bound on acceleration."""
    if obstacles is None or obstacles.acceleration is None:
        return obstacles
    gained = jnp.where(obstacles.acceleration < 0, jnp.nan, obstacles.acceleration) * seconds
    faster = obstacles._with("speed", obstacles.speed + gained)
    return faster._with("acceleration", None)._with("forward", None)


def _walls(cells: Cells, pieces: Pieces) -> PathMargins:
    normals, sizes = cells.normals[None], jnp.abs(cells.normals)[None]

    def products(normals: Array, vectors: Array) -> Float[Array, "rows cells faces"]:
        return jnp.sum(normals * vectors[:, None, None], axis=3)

    offsets = cells.offsets[None] - products(sizes, pieces.error[None])
    heights = products(normals, pieces.knots) + offsets
    start, end = heights[:-1], heights[1:]
    by_chord = jnp.minimum(start, end) - products(sizes, pieces.widths)
    by_corner = products(jnp.maximum(normals, 0), pieces.lower) + offsets
    low = jnp.maximum(by_chord, by_corner + products(jnp.minimum(normals, 0), pieces.upper))
    if len(cells) == 1:
        return PathMargins(low[:, 0], start[:, 0], end[:, 0])
    low, start, end = (jnp.min(values, axis=2) for values in (low, start, end))
    best = jnp.arange(len(low), dtype=jnp.int32) * len(cells) + jnp.argmax(low, axis=1)
    low, start, end = (take(values.ravel(), best)[:, None] for values in (low, start, end))
    return PathMargins(low, start, end)
