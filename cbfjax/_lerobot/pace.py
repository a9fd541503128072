"""A robot's ticks, and the holds of a filter that fall within each."""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import duration

_WHOLE = 2e-3  # so that a dt of 0.0333 is one tick at 30 fps
_MOST_HOLDS = 1000


class Pace(NamedTuple):
    """Times are counted in holds, from the start."""

    dt: float
    tick: float

    @staticmethod
    def of(fps: float, dt: float) -> "Pace":
        holds = 1 / (duration("fps", fps) * dt)
        if not 1 - _WHOLE <= holds <= _MOST_HOLDS:
            raise ValueError(
                f"Actions come at {fps:g} fps, and the filter's dt is {dt:g} s. It must run from 1 "
                f"to {_MOST_HOLDS} times for each action: design it with dt = {1 / fps:.6g}."
            )
        return Pace(dt, round(holds) if abs(holds / round(holds) - 1) <= _WHOLE else holds)

    @property
    def lag(self) -> int:
        """A hold that spans two ticks waits for the second, so what is sent is one hold old."""
        return int(self.tick % 1 != 0)

    def ends(self, number: int) -> range:
        """When each hold ends, of those that end in the tick with this number."""
        first, last = (math.floor(self.tick * one + 1e-9) for one in (number, number + 1))
        return range(first + 1, last + 1)

    def sent(self, number: int, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The position to send, from the states (q, v) at the two ends of the tick's last hold."""
        (q0, v0), (q1, v1) = before.reshape(2, -1), after.reshape(2, -1)
        if not self.lag:
            return q1
        s = self.tick * (number + 1) - self.ends(number)[-1]
        # Hermite's cubic, which is exact for a held acceleration.
        bend = (1 - s) * (v0 * self.dt - (q1 - q0)) - s * (v1 * self.dt - (q1 - q0))
        return q0 + s * (q1 - q0) + s * (1 - s) * bend
