"""What the monitors of a base and of an arm share: stale inputs, and late ticks."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._arrays import AnyArray, positive
from .._status import Status

SLOWING = "Slowing"  # begins the one kind of report that is no warning
_WARNING_TIME = 1.0  # seconds
_JITTER = 0.5  # of dt, by which a tick may be early or late without remark


class Decision(NamedTuple):
    send: np.ndarray | None
    problem: str  # empty if the command passes as it is


class Inputs:
    """The last message on each topic, and why it cannot be used, if it cannot."""

    def __init__(self, timeout: float, topics: Mapping[str, str]) -> None:
        """`topics` has, for each, what to look at if it is never heard."""
        self.timeout = float(positive("source_timeout", timeout))
        self.values: dict[str, Any] = {}
        self.stamps: dict[str, float] = {}
        self.faults = {topic: f"has not been heard (see {hint})" for topic, hint in topics.items()}

    def hear(self, topic: str, stamp: float, value: Any, fault: str = "") -> None:
        if not fault and not np.isfinite(value).all():
            fault = "is not finite"
        self.values[topic], self.stamps[topic], self.faults[topic] = value, stamp, fault

    def fault(self, topic: str, now: float) -> str:
        if not self.faults[topic] and abs(age := now - self.stamps[topic]) > self.timeout:
            if age > 0:
                return "is stale (see source_timeout)"
            return "is stamped in the future (see use_sim_time)"
        return self.faults[topic]

    def problems(self, now: float) -> list[str]:
        return [f"{topic} {fault}" for topic in self.faults if (fault := self.fault(topic, now))]


class Ticks:
    """The time that really passed between calls that should come every `dt`."""

    def __init__(self, dt: float, max_lateness: float) -> None:
        self.dt, self.longest, self.elapsed = dt, dt + max_lateness, dt
        self.last = self.last_late = -np.inf

    def is_due(self, now: float) -> bool:
        """A timer that catches up fires in bursts, of which only the first call counts."""
        if 0 <= now - self.last < (1 - _JITTER) * self.dt:
            return False
        self.elapsed = now - self.last if -np.inf < self.last < now else self.dt
        self.last, self.last_late = now, now if self.is_late else self.last_late
        return True

    @property
    def problems(self) -> list[str]:
        too_late = self.elapsed > self.longest + 1e-6
        return ["a tick came later than max_lateness allows"] * too_late

    @property
    def is_late(self) -> bool:
        return self.elapsed > (1 + _JITTER) * self.dt

    @property
    def warning(self) -> str:
        is_recent = 0 <= self.last - self.last_late < _WARNING_TIME
        return "Ticks are late (see filter.dt, max_lateness and the CPU's load)." * is_recent


def stopping(problems: list[str]) -> str:
    return f"Stopping: {'; '.join(problems)}." if problems else ""


def said_of(status: int | AnyArray) -> str:
    return f"{Status(int(status)).name}: {Status(int(status)).message}" if status else ""
