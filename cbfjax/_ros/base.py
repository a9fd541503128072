"""Velocity commands, odometry and scans in; the safe velocity out."""

import collections
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, non_negative, shaped
from .._certify.extents import extents
from .._constraints.avoid import Avoid
from .._obstacles.obstacles import Obstacles
from .._obstacles.scans import MOST_EDGES
from .._setpoint import SetpointFilter
from .._setpoint.base import acceleration_limits
from .._setpoint.step import SetpointOutput, SmoothedOutput
from .._sides import Sides
from .monitor import Decision, Inputs, said_of

_HISTORY = 512  # odometry messages, among which a scan's pose is found


class BaseMonitor:
    """Twists are (forward, left, turn) in the base's frame. docs/recipes/ros.md has the options."""

    def __init__(
        self,
        guard: SetpointFilter,
        *,
        source_timeout: float = 0.5,
        max_lag: float = 0.3,
        scan_pose: Sequence[float] = (np.nan,) * 3,
        obstacle_speed: float = 0.0,
        blind: bool = False,
        bridge: int = 0,
    ) -> None:
        filt = guard.filter
        self.rolls, self.dt = filt.system.layout.size == 5, guard._dt
        steered = getattr(filt.system.layout, "steered", False)
        if filt.system.n != 2 or steered or guard.jerk or filt.safe_set.braking is None:
            raise ValueError(
                "A Twist drives a differential drive or a planar double integrator, with rule = "
                '"bounded" and no limit on jerk.'
            )
        self.sees = any(isinstance(one, Avoid) for one in filt.safe_set.constraints)
        self.inputs = Inputs(source_timeout, "the command", "odometry", *["the scan"] * self.sees)
        self.braking = Sides.of(filt.safe_set.braking, 2)
        self.slack = float(non_negative("max_lag", max_lag)) * extents(acceleration_limits(filt), 2)
        self.mount = np.asarray(shaped("scan_pose", scan_pose, (3,)))
        self.options: dict[str, Any] = dict(speed=obstacle_speed, blind=blind, bridge=bridge)
        self.history: collections.deque = collections.deque(maxlen=_HISTORY)
        self.velocity, self.frame, self.beams = np.zeros(2), "", set[int]()
        self.guard, self.seen = guard, _padded(Obstacles.scan([1, 1], [0, 1], 1, **self.options))
        self._filter(np.zeros(filt.system.layout.size), self.velocity, 0.0)

    def _filter(
        self, x: np.ndarray, wanted: np.ndarray, age: float
    ) -> SetpointOutput | SmoothedOutput:
        return _call(self.guard, x, wanted, self.seen if self.sees else None, age)

    def command(self, stamp: float, twist: Sequence[float]) -> None:
        self.inputs.hear("the command", stamp, np.array(twist, float))

    def odometry(
        self, stamp: float, pose: Sequence[float], twist: Sequence[float], frame: str = ""
    ) -> None:
        """`frame` is the name of the base's."""
        self.inputs.hear("odometry", stamp, both := np.array([pose, twist], float))
        if self.history and stamp < self.history[-1][0] - self.inputs.timeout:
            self.history.clear()  # The clock was set back.
        if np.isfinite(both).all():
            self.history.append((stamp, *both))
            self.frame = frame

    def scan(
        self,
        stamp: float,
        ranges: Sequence[float] | np.ndarray,
        angles: Numeric,
        limits: Sequence[float],
        frame: str = "",
    ) -> None:
        """`limits` are the least and the most range."""
        if len(ranges) not in self.beams and self.velocity.any():
            return  # A new count of beams compiles, which only a robot at rest can wait for.
        try:
            if not self.history:
                raise ValueError("it came before any odometry")
            if np.isnan(self.mount).any() and frame.lstrip("/") != self.frame.lstrip("/"):
                raise ValueError(f"set scan_pose, since its frame is {frame!r}, not {self.frame!r}")
            if np.isnan(ranges).all():
                raise ValueError("no range is finite")
            pose, mount = self._pose_at(stamp), np.nan_to_num(self.mount)
            pose += _turned(mount, pose[2])
            seen = Obstacles.scan(
                ranges, angles, limits[1], pose, min_range=limits[0], **self.options
            )
            self.seen, fault = _padded(seen), ""
            self.beams.add(len(ranges))
        except ValueError as error:
            fault = f"cannot be used: {str(error).rstrip('.')}"
        self.inputs.hear("the scan", stamp, 0.0, fault)

    def tick(self, now: float) -> Decision:
        """The twist to send for the next `dt`."""
        pose = self._pose_at(now) if self.history else np.zeros(3)
        turn, problem = 0.0, self.inputs.problem(now)
        if not problem and np.any(
            np.abs(self._own(self.history[-1][2], pose) - self.velocity) > self.slack
        ):
            problem = "Stopping: the base is not at the velocity that it was sent. See max_lag."
        if problem:
            # The way to a stop was clear when it was last seen, and this brake keeps to it.
            time = self.braking.gauge(-self.velocity)
            self.velocity = self.velocity * (1 - self.dt / max(time, self.dt))
        else:
            twist, age = (
                self.inputs.values["the command"],
                now - self.inputs.stamps.get("the scan", now),
            )
            x = np.r_[pose[: 2 + self.rolls], self.velocity]
            out = self._filter(x, self._own(twist, pose), max(age, 0.0))
            self.velocity, turn, problem = np.array(out.x)[-2:], twist[2], said_of(out.status)
        if self.rolls:
            return Decision(np.insert(self.velocity, 1, 0), problem)
        return Decision(_turned(np.r_[self.velocity, turn], -pose[2]), problem)

    def _own(self, twist: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """As the velocity in the filter's state."""
        return twist[::2] if self.rolls else _turned(twist, pose[2])[:2]

    def _pose_at(self, time: float) -> np.ndarray:
        stamp, pose, twist = min(self.history, key=lambda one: abs(one[0] - time))
        step = (time - stamp) * twist
        return np.array(pose + _turned(step, pose[2] + step[2] / 2))


@jax.jit
def _call(
    guard: SetpointFilter, x: Array, wanted: Array, scan: Obstacles | None, age: Array
) -> SetpointOutput | SmoothedOutput:
    return guard(x, velocity=wanted, obstacles=scan and scan._later(age))


@jax.jit
def _padded(scan: Obstacles) -> Obstacles:
    """So that the filter, which compiled before any scan came, suits them all."""
    return scan.padded(MOST_EDGES)


def _turned(vector: np.ndarray, angle: float) -> np.ndarray:
    (x, y, turn), cos, sin = vector, np.cos(angle), np.sin(angle)
    return np.array([cos * x - sin * y, sin * x + cos * y, turn])
