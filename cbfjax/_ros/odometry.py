"""Poses (x, y, θ) on the floor, and the recent ones that the odometry gave."""

import collections

import numpy as np

_HISTORY = 512  # messages, among which a scan's pose is found
_STAMP_ERROR = 0.02  # seconds of motion that do not count as a jump


def turned(vector: np.ndarray, angle: float) -> np.ndarray:
    (x, y, turn), cos, sin = vector, np.cos(angle), np.sin(angle)
    return np.array([cos * x - sin * y, sin * x + cos * y, turn])


def rolled(pose: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """The poses at the ends of arcs. A motion is a twist times the time that it is held."""
    angle = motion[..., 2]
    x, y, _ = turned(motion.T, pose[2] + angle / 2) * np.sinc(angle / (2 * np.pi))
    return pose + np.array([x, y, angle]).T


def placed(poses: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points of the robot at each pose, with the poses' axes first."""
    x, y, heading = (poses[(..., axis, *[None] * (points.ndim - 1))] for axis in range(3))
    ahead, left, cos, sin = points[..., 0], points[..., 1], np.cos(heading), np.sin(heading)
    return np.stack([x + cos * ahead - sin * left, y + sin * ahead + cos * left], axis=-1)


class Odometry:
    def __init__(self, max_jump: float, accelerations: np.ndarray) -> None:
        """`accelerations` are the most that the base has, in m/s² and in rad/s²."""
        self.max_jump, self.accelerations = max_jump, accelerations
        self.history: collections.deque = collections.deque(maxlen=_HISTORY)
        self.jumped_at = -np.inf  # Poses from before this are in another frame.

    def add(self, stamp: float, pose: np.ndarray, twist: np.ndarray) -> bool:
        """Whether the pose jumped: it is not where the twists lead."""
        jumped = False
        if self.history:
            then, before, earlier = self.history[-1]
            span, mean = stamp - then, (earlier + twist) / 2
            off = pose - rolled(before, span * mean)
            off[2] = (off[2] + np.pi) % (2 * np.pi) - np.pi
            allowed = self.max_jump + _STAMP_ERROR * _sizes(mean) + self.accelerations * span**2 / 4
            jumped = bool(np.any(_sizes(off) > allowed))
        if jumped:
            self.restart(stamp)
        self.history.append((stamp, pose, twist))
        return jumped

    def restart(self, stamp: float) -> None:
        self.history.clear()
        self.jumped_at = stamp

    @property
    def twist(self) -> np.ndarray:
        return self.history[-1][2]

    def pose_at(self, time: float) -> np.ndarray:
        stamp, pose, twist = min(self.history, key=lambda one: abs(one[0] - time))
        return rolled(pose, (time - stamp) * twist)


def _sizes(motion: np.ndarray) -> np.ndarray:
    return np.array([np.hypot(*motion[:2]), abs(motion[2])])
