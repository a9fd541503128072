"""What a chunk filter remembers from one call to the next, and its form as one flat array."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import take
from .spline import Spline
from .timing import Playhead

_LISTS = 3  # The path has room for two chunks, and the newest is kept apart too.
SUPPORT = 4  # the points on which one segment rests


class Mode(enum.IntEnum):
    PLAY = 0
    RESTART = 1  # Brake on the path, and then go from rest to the chunk that waits.
    HALT = 2
    REFUSED = 3  # Brake, since the last chunk was not finite.


class Playback(NamedTuple):
    """Whole numbers are floats too. Both lists of points go on with copies of their last."""

    mode: Array
    segment: Array  # from which `s` and `stop` are counted
    s: Array
    rate: Array
    braking: Array
    stop: Array
    is_blocked: Array  # by something that will not move away
    length: Array  # of the path, in points
    clock: Array  # the point that would be due now, had nothing slowed the robot
    seam: Array  # the first point of the newest chunk, which also waits
    waiting_count: Array
    waiting_clock: Array
    points: Float[Array, "2*longest n"]
    waiting: Float[Array, "longest n"]

    @staticmethod
    def of(state: Float[Array, " size"], n: int) -> "Playback":
        rows = state[_NUMBERS:].reshape(-1, n)
        room = len(rows) - len(rows) // _LISTS
        return Playback._make([*state[:_NUMBERS], rows[:room], rows[room:]])

    def flat(self) -> Float[Array, " size"]:
        numbers = jnp.stack([jnp.asarray(one, self.points.dtype) for one in self[:_NUMBERS]])
        return jnp.concatenate([numbers, self.points.ravel(), self.waiting.ravel()])

    @property
    def path(self) -> Spline:
        return Spline(self.points, self.segment.astype(jnp.int32))

    @property
    def playhead(self) -> Playhead:
        return Playhead(self.s, self.rate, self.braking)

    def with_room(self, longest: int) -> "Playback":
        points, waiting = padded(self.points, 2 * longest), padded(self.waiting, longest)
        return self._replace(points=points, waiting=waiting)


_NUMBERS = len(Playback._fields) - 2


def size_for(longest: int, n: int) -> int:
    return _NUMBERS + _LISTS * longest * n


def longest_in(size: int, n: int) -> int:
    """The longest chunk that a state of this size has room for, or 0 if it is no state."""
    longest, rest = divmod(size - _NUMBERS, _LISTS * n)
    return 0 if rest or longest < 0 else longest


def padded(points: Array, count: int) -> Array:
    return points[np.minimum(np.arange(count), len(points) - 1)]


def rows_at(points: Array, places: Array) -> Array:
    """The nearest row, for a place past either end."""
    return take(points, jnp.clip(places.astype(jnp.int32), 0, len(points) - 1))
