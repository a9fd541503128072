"""What connects either monitor to an rclpy node: parameters, time, the timer and diagnostics."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from .._extras import import_extra
from .arm import ArmMonitor
from .base import BaseMonitor
from .monitor import SLOWING
from .settings import Settings

# rclpy is an extra.
Node: TypeAlias = Any
Message: TypeAlias = Any
_REPORT_PERIOD = 1.0  # seconds between diagnostics that say nothing new


def kind_of(package: str, name: str) -> Any:
    return getattr(import_extra(f"{package}_msgs.msg", "ros"), name)


def duration_of(seconds: float) -> Any:
    return import_extra("rclpy.duration", "ros").Duration(seconds=seconds)


def parameter(node: Node, name: str) -> object:
    """Its value, or None. `Settings` checks its type, so that 1 will do for 1.0."""
    if not node.has_parameter(name):
        about = import_extra("rcl_interfaces.msg", "ros").ParameterDescriptor
        node.declare_parameter(name, None, about(read_only=True, dynamic_typing=True))
    return node.get_parameter(name).value


def parameters(node: Node, kind: type[Settings], stated: Mapping[str, object]) -> dict[str, object]:
    """Those that the node was given, over those that the scenario `stated`."""
    given = {field.name: parameter(node, field.name) for field in dataclasses.fields(kind)}
    return {**stated, **{name: value for name, value in given.items() if value is not None}}


class Link:
    monitor: ArmMonitor | BaseMonitor

    def __init__(self, node: Node) -> None:
        """A subclass makes its monitor first, so that nothing is heard while that compiles."""
        self.node, self.said, self.said_at = node, "", -math.inf
        self.qos = import_extra("rclpy.qos", "ros")
        reports = kind_of("diagnostic", "DiagnosticArray")
        self.reports = node.create_publisher(reports, "/diagnostics", 10)
        node.create_timer(self.monitor.dt, self.tick)

    def send(self, decided: np.ndarray) -> None:
        raise NotImplementedError

    def close(self) -> None:
        """Leave the robot at rest."""

    def time(self, message: Message = None) -> float:
        """Of a message's stamp, or now if it has none."""
        stamp = message.header.stamp if hasattr(message, "header") else None
        return (
            stamp and stamp.sec + stamp.nanosec / 1e9
        ) or self.node.get_clock().now().nanoseconds / 1e9

    def stamped(self, kind: type, frame: str = "", **fields: object) -> Message:
        message = kind(**fields)
        message.header.stamp = self.node.get_clock().now().to_msg()
        message.header.frame_id = frame
        return message

    def tick(self) -> None:
        decided, problem = self.monitor.tick(now := self.time())
        if decided is not None:
            self.send(decided)
        if problem != self.said or abs(now - self.said_at) >= _REPORT_PERIOD:
            self._report(problem)
            self.said, self.said_at = problem, now

    def _report(self, problem: str) -> None:
        kind = kind_of("diagnostic", "DiagnosticStatus")
        warns = problem and not problem.startswith(SLOWING)
        level, name = kind.WARN if warns else kind.OK, self.node.get_name()
        status = kind(level=level, name=name, message=problem or "Guarding.")
        self.reports.publish(self.stamped(self.reports.msg_type, status=[status]))
        if warns:
            self.node.get_logger().warning(problem, throttle_duration_sec=5.0)
