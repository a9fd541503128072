"""Why a joint is not where it was asked to be. This is a diagnosis, and nothing rests on it."""

from typing import NamedTuple

import numpy as np

from .._filter import SafetyFilter
from .._setpoint.base import acceleration_limits
from .._setpoint.margins import offset_of
from .._sides import Sides
from .._status import Status

SPEED, ACCELERATION = "speed limit", "acceleration limit"
_FULL_SPEED, _FULL_EFFORT = 0.95, 0.7  # shares of a limit
_NEAR = 2  # stand-offs, within which a chunk is taken to be held
_FAILURES = {
    Status.OUTSIDE: "outside the safe set",
    Status.INFEASIBLE: "no safe input",
    Status.ITERATION_LIMIT: "the solver gave up",
    Status.NOT_FINITE: "not finite",
    Status.OBSTRUCTED: "obstructed",
}


class Motion(NamedTuple):
    """The set-point at the end of a tick, and what the filter said within it."""

    q: np.ndarray
    v: np.ndarray
    acceleration: np.ndarray
    status: Status
    clearance: float
    nearest: str


class Reasons:
    def __init__(self, filt: SafetyFilter, motors: tuple[str, ...]) -> None:
        safe_set, n = filt.safe_set, filt.system.n
        self.limits = np.array([f"limit of {name}" for name in motors], object)
        self.speeds = Sides.of(safe_set.velocity, n)
        self.accelerations = Sides.of(acceleration_limits(filt), n)
        self.braking = None if safe_set.braking is None else Sides.of(safe_set.braking, n)
        self.gamma, self.has_constraints = float(safe_set.gamma), bool(safe_set.constraints)
        self.stand_offs = safe_set.stand_offs
        walls = [length for name, length in self.stand_offs.items() if name.startswith("region")]
        self.insets = np.broadcast_to(walls, n)
        lower, upper = np.array(safe_set.region.bounds, float)
        inset = self.insets * 1.001 + np.asarray(offset_of(filt), float)
        self.lower, self.upper = lower + inset, upper - inset  # where each joint may rest

    def of_failure(self, now: Motion) -> str:
        if now.status not in (Status.OUTSIDE, Status.OBSTRUCTED):
            return _FAILURES[now.status]
        beyond = np.maximum(self.lower - now.q, now.q - self.upper) - self.insets
        cause = self.limits[beyond.argmax()] if beyond.max() > 0 else now.nearest
        return f"{_FAILURES[now.status]} ({cause})"

    def of_target(
        self, now: Motion, wanted: np.ndarray, intervened: bool, slides: bool
    ) -> list[str]:
        """For each joint, under a `SetpointFilter`."""
        allowed = np.clip(wanted, self.lower, self.upper)
        is_past = np.abs(wanted - allowed) > np.abs(now.q - allowed)
        at_wall = self._at_wall(now, np.sign(wanted - now.q))
        held = np.full(len(wanted), now.nearest if intervened else ACCELERATION, object)
        if intervened and not self.has_constraints:
            held[:] = self.limits[at_wall.argmax()] if at_wall.any() else "region"
        elif intervened and not slides and at_wall.any():
            held[:] = self.limits[at_wall.argmax()]
        is_fast = _binding(self.speeds, now.v, _FULL_SPEED)
        is_fast = is_fast if slides else np.full(len(wanted), is_fast.any())
        cases = [is_past, is_fast & (now.v * (wanted - now.q) > 0), at_wall & intervened]
        return np.select(cases, [self.limits, SPEED, self.limits], held).tolist()

    def of_slowing(self, now: Motion, wanted: np.ndarray) -> str:
        """For all joints together, under a `ChunkFilter`."""
        beyond = np.maximum(self.lower - wanted, wanted - self.upper) > 0
        if (at_wall := self._at_wall(now, np.sign(wanted - now.q)) & beyond).any():
            return self.limits[at_wall.argmax()]
        nearest = now.nearest if self.has_constraints else "region"
        if now.clearance <= _NEAR * self.stand_offs.get(now.nearest, self.insets.max()):
            return nearest
        if _binding(self.speeds, now.v, _FULL_SPEED).any():
            return SPEED
        is_hard = _binding(self.accelerations, now.acceleration, _FULL_EFFORT).any()
        return ACCELERATION if is_hard or not self.has_constraints else nearest

    def _at_wall(self, now: Motion, way: np.ndarray) -> np.ndarray:
        """The joints whose way to a stop ends about at the limit that they are bound for."""
        time = 1 / self.gamma
        if self.braking is not None:
            time += float(self.braking.gauge(-now.v)) / 2
        room = np.where(way > 0, self.upper - now.q, now.q - self.lower)
        return (way != 0) & (room <= _NEAR * (time * np.maximum(way * now.v, 0) + self.insets))


def _binding(limits: Sides, value: np.ndarray, share: float) -> np.ndarray:
    """The axes that have a part in a side of which `value` uses this share."""
    is_used = limits.used(value) >= share * limits.available
    return np.any(np.concatenate([limits.c, limits.weights])[is_used] != 0, axis=0)
