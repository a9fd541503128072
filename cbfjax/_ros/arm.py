"""Joint states and targets in; safe set-points out, each with its way to a stop."""

import collections
import math
import re
from collections.abc import Sequence

import numpy as np

from .._refusals import Refusal
from .._setpoint import SetpointFilter
from .._sides import Sides
from .monitor import Decision, Inputs, Ticks, said_of, stopping
from .settings import ArmSettings

TOPICS = "joint_targets", "joint_states"
_RESTING = 1e-6  # rad/s
_GRIPPER = re.compile("finger|gripper|knuckle|jaw", re.IGNORECASE)
_MOST_POINTS = 32  # of a tail under a limit on jerk
_SLOW, _SHORT = 1e-3, 1e-2  # in rad/s and rad: an arm so slow and so far from its target is held


class ArmMonitor:
    def __init__(self, guard: SetpointFilter, **settings: object) -> None:
        own, filt = ArmSettings.of(settings), guard.filter
        self.guard, self.joints, self.dt, n = guard, list(own.joints), guard._dt, filt.system.n
        if len(set(self.joints)) != n or len(self.joints) != n:
            raise ValueError(f"Name each of the {n} joints, got {self.joints}.")
        if filt._lag is not None:
            raise Refusal.ROS_ARM_LAG.error()
        if unknown := set(own.grippers or ()) - set(self.joints):
            raise ValueError(f"grippers names {min(unknown)!r}, which is not among {self.joints}.")
        grippers = filter(_GRIPPER.search, self.joints) if own.grippers is None else own.grippers
        self.covered = np.asarray(guard.tracking_error, float) > 1e-12
        self.allowed = np.where(self.covered, guard.tracking_error, own.max_tracking_error)
        self.allowed[np.isin(self.joints, list(grippers))] = np.inf
        self.braking = (
            None if (own_brake := filt.safe_set.braking) is None else Sides.of(own_brake, n)
        )
        self.inputs = Inputs(own.source_timeout, dict.fromkeys(TOPICS, "joints"))
        self.ticks = Ticks(self.dt, own.max_lateness)
        self.window: np.ndarray | None = None  # None at rest, until it is sent somewhere
        # When each set-point is due, as far back as a joint state may be.
        self.due: collections.deque = collections.deque(
            maxlen=math.ceil(own.source_timeout / self.dt) + 2
        )
        self.halting = ""
        guard(np.asarray(guard.start(np.zeros(2 * n))), position=np.zeros(n))

    def hear(
        self, topic: str, stamp: float, names: Sequence[str], positions: Sequence[float]
    ) -> None:
        """A message that is about other joints alone is passed over."""
        given = dict(zip(names, positions, strict=False))
        if missing := [name for name in self.joints if name not in given]:
            if len(missing) < len(self.joints):
                self.inputs.hear(topic, stamp, None, f"has no position for {', '.join(missing)}")
        else:
            self.inputs.hear(topic, stamp, np.array([given[name] for name in self.joints], float))

    def tick(self, now: float) -> Decision:
        """Rows of (time from now, q, v), from the next set-point to rest; or None for no change."""
        problems = self.inputs.problems(now)
        if not self.ticks.is_due(now):
            return Decision(None, self.halting or stopping(problems))
        values, n = self.inputs.values, len(self.joints)
        if self.window is None:
            if problems:
                return Decision(None, stopping(problems))
            window = np.asarray(self.guard.start(np.r_[values["joint_states"], np.zeros(n)]))
            self.due.clear()
            self.due.append((now, values["joint_states"]))
        else:
            # While no message came, the controller went on along the last one's tail.
            window = self._braked(self.window, round(self.ticks.elapsed / self.dt) - 1)
            if self.ticks.is_late:
                self.due.append((now, window.mean(axis=0)[:n]))
            self.halting = self.halting or ("" if problems else self._off_track())
            problems += self.ticks.problems
        problem = self.halting or stopping(problems)
        # A target that is not finite brakes.
        target = np.full(n, np.nan) if problem else values["joint_targets"]
        out = self.guard(window.ravel(), position=target)
        self.window = window = np.array(out.state, float).reshape(-1, 2 * n)
        self.due.append((now + self.dt, np.array(out.x[:n], float)))
        rests = np.abs(window[:, n:]).max() < _RESTING
        if problem and rests:
            self.window, self.halting = None, ""  # It starts again from where it is measured.
        problem = problem or said_of(out.status) or self.ticks.warning or self._held(window, target)
        return Decision(self._trajectory(window), problem)

    def _off_track(self) -> str:
        times, places = map(np.array, zip(*self.due, strict=True))
        stamp = self.inputs.stamps["joint_states"]
        due = np.array([np.interp(stamp, times, joint) for joint in places.T])
        off = np.abs(self.inputs.values["joint_states"] - due) > self.allowed
        if not off.any():
            return ""
        name = "filter.tracking_error" if self.covered[off.argmax()] else "max_tracking_error"
        return stopping(
            [
                f"{self.joints[off.argmax()]} is farther from its set-point than {name} allows "
                "(see grippers too, and whether the controller takes the trajectories)"
            ]
        )

    def _held(self, window: np.ndarray, target: np.ndarray) -> str:
        q, v = window[0].reshape(2, -1)
        short = np.where(self.guard.continuous, (target - q + np.pi) % math.tau - np.pi, target - q)
        if np.abs(v).max() > _SLOW or np.abs(short).max() <= _SHORT:
            return ""
        return "Holding: the target is past the region or a constraint (see those in the scenario)."

    def _time_to_stop(self, v: np.ndarray) -> float:
        """Slowing evenly over this time stays on the stopping segment, and within the limits."""
        if self.braking is None:
            return max(1 / float(self.guard.filter.safe_set.gamma), self.dt)
        return max(float(self.braking.gauge(-v)), self.dt)

    def _braked(self, window: np.ndarray, holds: int) -> np.ndarray:
        """The window so many holds later, if its newest set-point brakes."""
        q, v = window[0].reshape(2, -1)
        time, count = self._time_to_stop(v), min(holds, len(window))
        spent = np.minimum(self.dt * np.arange(holds, holds - count, -1), time)[:, None]
        newest = np.c_[q + v * spent * (1 - spent / time / 2), v * (1 - spent / time)]
        return np.concatenate([newest, window])[: len(window)]

    def _trajectory(self, window: np.ndarray) -> np.ndarray:
        """A controller refuses a last point that moves, and follows the tail if no more come."""
        q, v = window[0].reshape(2, -1)
        time = self._time_to_stop(v)
        if len(window) == 1:  # The controller's cubic between these two slows evenly.
            return np.array(
                [[self.dt, *q, *v], [self.dt + time, *q + v * time / 2, *np.zeros_like(v)]]
            )
        last = math.floor(time / self.dt) + len(window)
        holds = np.unique(np.rint(np.linspace(0, last, _MOST_POINTS)).astype(int))
        points = np.array([self._braked(window, hold).mean(axis=0) for hold in holds])
        return np.c_[self.dt * (holds + 1), points]
