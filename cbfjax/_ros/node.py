"""Messages to numbers and back."""

import functools
import inspect
import math
import signal
from collections.abc import Callable
from typing import Any

import numpy as np

from .._extras import import_extra
from .._setpoint import SetpointFilter
from .arm import ArmMonitor
from .base import BaseMonitor
from .monitor import Decision

_REPORT_PERIOD = 1.0  # seconds between diagnostics that say nothing new


def _kind(package: str, name: str) -> Any:
    return getattr(import_extra(f"{package}_msgs.msg", "ros"), name)


class Link:
    """Connects a monitor to an rclpy node. It has compiled by the time that it subscribes."""

    def __init__(self, node: Any, guard: SetpointFilter, joints: tuple[str, ...]) -> None:
        self.node, self.said, self.said_at = node, "", -math.inf
        self.sensors = import_extra("rclpy.qos", "ros").qos_profile_sensor_data
        joints = tuple(filter(None, self.parameter("joints", list(joints) or [""])))
        self.monitor: ArmMonitor | BaseMonitor
        self.send = self._arm(guard, joints) if joints else self._base(guard)
        self.reports = node.create_publisher(
            _kind("diagnostic", "DiagnosticArray"), "/diagnostics", 10
        )
        node.create_timer(self.monitor.dt, self.tick)

    def parameter(self, name: str, default: object) -> Any:
        about = import_extra("rcl_interfaces.msg", "ros").ParameterDescriptor(read_only=True)
        return self.node.declare_parameter(name, default, about).value

    def _options(self, kind: type) -> dict[str, Any]:
        own = inspect.signature(kind).parameters.values()
        return {p.name: self.parameter(p.name, p.default) for p in own if p.kind == p.KEYWORD_ONLY}

    def time(self, message: Any = None) -> float:
        """Of a message's stamp, or now if it has none."""
        stamp = message.header.stamp if hasattr(message, "header") else None
        return (
            stamp and stamp.sec + stamp.nanosec / 1e9
        ) or self.node.get_clock().now().nanoseconds / 1e9

    def stamped(self, kind: type, **fields: object) -> Any:
        message = kind(**fields)
        message.header.stamp = self.node.get_clock().now().to_msg()
        return message

    def _base(self, guard: SetpointFilter) -> Callable[[np.ndarray], None]:
        self.monitor = base = BaseMonitor(guard, **self._options(BaseMonitor))
        stamped = self.parameter("enable_stamped_cmd_vel", False)
        kind, listen = (
            _kind("geometry", "Twist" + "Stamped" * stamped),
            self.node.create_subscription,
        )

        def planar(twist: Any) -> tuple[float, ...]:
            return twist.linear.x, twist.linear.y, twist.angular.z

        def odometry(m: Any) -> None:
            p, o = m.pose.pose.position, m.pose.pose.orientation
            yaw = math.atan2(2 * (o.w * o.z + o.x * o.y), o.w**2 + o.x**2 - o.y**2 - o.z**2)
            base.odometry(self.time(m), (p.x, p.y, yaw), planar(m.twist.twist), m.child_frame_id)

        def scan(m: Any) -> None:
            angles = m.angle_min + m.angle_increment * np.arange(len(m.ranges))
            base.scan(self.time(m), m.ranges, angles, (m.range_min, m.range_max), m.header.frame_id)

        listen(
            kind,
            "cmd_vel_smoothed",
            lambda m: base.command(self.time(m), planar(m.twist if stamped else m)),
            1,
        )
        listen(_kind("nav", "Odometry"), "odom", odometry, self.sensors)
        if base.sees:
            listen(_kind("sensor", "LaserScan"), "scan", scan, self.sensors)
        self.out = out = self.node.create_publisher(kind, "cmd_vel", 1)

        def send(velocity: np.ndarray) -> None:
            message = twist = self.stamped(kind) if stamped else kind()
            if stamped:
                message.header.frame_id, twist = base.frame, message.twist
            twist.linear.x, twist.linear.y, twist.angular.z = velocity.tolist()
            out.publish(message)

        return send

    def _arm(self, guard: SetpointFilter, joints: tuple[str, ...]) -> Callable[[np.ndarray], None]:
        self.monitor = arm = ArmMonitor(guard, joints, **self._options(ArmMonitor))

        def hear(topic: str, m: Any) -> None:
            arm.hear(topic, self.time(m), m.name, m.position)

        for topic in "joint_states", "joint_targets":
            self.node.create_subscription(
                _kind("sensor", "JointState"), topic, functools.partial(hear, topic), self.sensors
            )
        path, point = (_kind("trajectory", "JointTrajectory" + end) for end in ("", "Point"))
        out = self.node.create_publisher(path, "joint_trajectory", 1)
        hold = import_extra("rclpy.duration", "ros").Duration(seconds=arm.dt).to_msg()

        def send(x: np.ndarray) -> None:
            q, v = x.reshape(2, -1).tolist()
            # With no stamp, a trajectory starts when it arrives.
            out.publish(
                path(
                    joint_names=arm.joints,
                    points=[point(positions=q, velocities=v, time_from_start=hold)],
                )
            )

        return send

    def tick(self) -> None:
        decision = self.monitor.tick(now := self.time())
        if decision.send is not None:
            self.send(decision.send)
        if decision.problem != self.said or abs(now - self.said_at) >= _REPORT_PERIOD:
            self._report(decision)
            self.said, self.said_at = decision.problem, now

    def _report(self, decision: Decision) -> None:
        kind, problem = _kind("diagnostic", "DiagnosticStatus"), decision.problem
        status = kind(
            level=kind.WARN if problem else kind.OK,
            name=self.node.get_name(),
            message=problem or "Guarding.",
        )
        self.reports.publish(self.stamped(_kind("diagnostic", "DiagnosticArray"), status=[status]))
        if problem:
            self.node.get_logger().warning(problem, throttle_duration_sec=5.0)


def spin(guard: SetpointFilter, joints: tuple[str, ...], arguments: list[str]) -> None:
    """Until SIGINT or SIGTERM. rclpy would shut down before the last stop could be sent."""
    rclpy, signals = (import_extra(name, "ros") for name in ("rclpy", "rclpy.signals"))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        rclpy.init(args=arguments, signal_handler_options=signals.SignalHandlerOptions.NO)
        link = Link(node := rclpy.create_node("cbfjax"), guard, joints)
    except (RuntimeError, rclpy.exceptions.ParameterException) as error:
        raise ValueError(str(error)) from None
    try:
        while True:
            rclpy.spin_once(node, timeout_sec=0.1)
    except KeyboardInterrupt:
        pass
    finally:
        if isinstance(link.monitor, BaseMonitor):
            link.send(np.zeros(3))
            # Or the publisher may be gone before the stop has left.
            link.out.wait_for_all_acked(import_extra("rclpy.duration", "ros").Duration(seconds=1))
        node.destroy_node()
        rclpy.shutdown()
