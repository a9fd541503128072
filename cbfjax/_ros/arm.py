"""Joint states and targets in; safe set-points out."""

from collections.abc import Sequence

import numpy as np

from .._setpoint import SetpointFilter
from .._setpoint.step import SetpointOutput, SmoothedOutput
from .monitor import Decision, Inputs, said_of

_RESTING = 1e-6  # rad/s


class ArmMonitor:
    def __init__(
        self, guard: SetpointFilter, joints: Sequence[str], *, source_timeout: float = 0.5
    ) -> None:
        self.guard, self.joints, self.dt = guard, list(joints), guard._dt
        if len(set(joints)) != guard.filter.system.n:
            raise ValueError(f"Name each of the {guard.filter.system.n} joints, got {self.joints}.")
        self.inputs = Inputs(source_timeout, "joint_targets", "joint_states")
        self.allowed = np.asarray(guard.tracking_error)
        self.last: SetpointOutput | SmoothedOutput | None = (
            None  # None at rest, until it is sent somewhere
        )
        self.halting = ""
        guard(guard.start(np.zeros(2 * len(joints))), position=np.zeros(len(joints)))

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
        """The next (q, v) to send, or None to leave the arm at rest."""
        problem, values, n = (
            self.inputs.problem(now) or self.halting,
            self.inputs.values,
            len(self.joints),
        )
        if self.last is None:
            if problem:
                return Decision(None, problem)
            state = self.guard.start(np.r_[values["joint_states"], np.zeros(n)])
        else:
            state, sent = self.last.state, np.asarray(self.last.x)[:n]
            if not problem and np.any(
                (self.allowed > 0) & (np.abs(values["joint_states"] - sent) > self.allowed)
            ):
                problem = self.halting = "Stopping: the arm is beyond its tracking_error."
        # A target that is not finite brakes.
        target = np.full(n, np.nan) if problem else values["joint_targets"]
        self.last = out = self.guard(state, position=target)
        if problem and np.abs(np.reshape(out.state, (-1, 2, n))[:, 1]).max() < _RESTING:
            self.last, self.halting = None, ""  # It starts again from where it is measured.
        return Decision(np.asarray(out.x), problem or said_of(out.status))
