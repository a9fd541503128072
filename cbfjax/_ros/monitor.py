"""What the monitors of a base and of an arm share: inputs that go stale."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import AnyArray, positive
from .._status import Status


class Decision(NamedTuple):
    send: np.ndarray | None
    problem: str  # empty if there is none


class Inputs:
    """The last message on each topic, and why it cannot be used, if it cannot."""

    def __init__(self, timeout: float, *topics: str) -> None:
        self.timeout = float(positive("source_timeout", timeout))
        self.values: dict[str, Any] = {}
        self.stamps: dict[str, float] = {}
        self.faults = dict.fromkeys(topics, "has not been heard")

    def hear(self, topic: str, stamp: float, value: Any, fault: str = "") -> None:
        if not fault and not np.isfinite(value).all():
            fault = "is not finite"
        self.values[topic], self.stamps[topic], self.faults[topic] = value, stamp, fault

    def problem(self, now: float) -> str:
        found = []
        for topic, fault in self.faults.items():
            if not fault and abs(age := now - self.stamps[topic]) > self.timeout:
                fault = "is stale" if age > 0 else "is stamped in the future: check use_sim_time"
            found += [f"{topic} {fault}"] * bool(fault)
        return f"Stopping: {'; '.join(found)}." if found else ""


def said_of(status: int | AnyArray) -> str:
    return f"{Status(int(status)).name}: {Status(int(status)).message}" if status else ""
