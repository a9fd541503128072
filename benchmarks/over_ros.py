"""The real node in another process, driven by real messages in simulated time.

All of it runs in a network namespace that has only loopback, so discovery reaches nothing else.
"""

import contextlib
import fcntl
import importlib.util
import json
import math
import os
import shutil
import socket
import struct
import subprocess
import sys
import tempfile
import time

import numpy as np

_UNSHARE = ["unshare", "--map-root-user", "--net"]
_SET_FLAGS, _UP = 0x8914, 0x1  # SIOCSIFFLAGS and IFF_UP


def why_not():
    if not importlib.util.find_spec("rclpy"):
        return "rclpy is not installed: it is in the ros extra"
    if not shutil.which("unshare") or subprocess.run([*_UNSHARE, "true"]).returncode:
        return "a network namespace cannot be made here"
    return None


def with_settings(path, scenario, settings):
    """Write a scenario with a table of the node's parameters."""
    lines = [f"{name} = {json.dumps(value)}" for name, value in settings.items()]
    path.write_text("\n".join([scenario, "[ros]", *lines]))
    return path


def isolated(*arguments, timeout=600):
    """Run Python with these arguments in a new namespace. Shared memory would reach out of it."""
    with tempfile.TemporaryDirectory() as logs:
        own = {"FASTDDS_BUILTIN_TRANSPORTS": "UDPv4", "ROS_LOG_DIR": logs}
        command = [*_UNSHARE, sys.executable, *arguments]
        return subprocess.run(command, env=os.environ | own, timeout=timeout).returncode


@contextlib.contextmanager
def running(kind, scenario, *ros_args, program=("-m", "cbfjax")):
    """A peer of this `kind`, connected to `cbfjax ros`."""
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        raise RuntimeError("Start this through isolated(), in a namespace with only loopback.")
    with socket.socket() as handle:
        fcntl.ioctl(handle, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    import rclpy

    command = ["ros", str(scenario), "--ros-args", "-p", "use_sim_time:=true", *ros_args]
    with subprocess.Popen([sys.executable, *program, *command]) as process:
        rclpy.init()
        try:
            yield kind(rclpy.create_node("robot"), process)
        finally:
            process.terminate()
            rclpy.shutdown()


class Peer:
    def __init__(self, node, process, kind, topic, **topics):
        from diagnostic_msgs.msg import DiagnosticArray
        from rosgraph_msgs.msg import Clock

        self.node, self.process, self.heard, self.reports = node, process, [], []
        self.out = {
            name: node.create_publisher(one, name, 10)
            for name, one in (topics | {"clock": Clock}).items()
        }
        node.create_subscription(kind, topic, self.heard.append, 10)
        node.create_subscription(DiagnosticArray, "/diagnostics", self.reports.append, 10)
        assert self.wait(lambda: all(p.get_subscription_count() for p in self.out.values()), 300)
        self.wait(lambda: False, 1.0)

    @property
    def problem(self):
        return self.reports[-1].status[0].message if self.reports else ""

    def wait(self, done, seconds):
        import rclpy

        end = time.monotonic() + seconds
        while not done() and time.monotonic() < end:
            if self.process.poll() is not None:  # Its last messages may still be queued.
                end = min(end, time.monotonic() + 1)
            rclpy.spin_once(self.node, timeout_sec=min(seconds, 0.2))
        return done()

    def message(self, topic, stamp):
        message = self.out[topic].msg_type()
        if topic == "clock" or hasattr(message, "header"):
            own = message.clock if topic == "clock" else message.header.stamp
            own.sec, own.nanosec = divmod(round(stamp * 1e9), 10**9)
        return message

    def answer(self, now, patience=20.0):
        """Move the clock on, and wait for what the node then sends."""
        self.wait(lambda: False, 0.01)  # Topics are not in order with one another.
        self.heard.clear()
        self.out["clock"].publish(self.message("clock", now))
        return self.heard[-1] if self.wait(lambda: self.heard, patience) else None


class Base(Peer):
    """With the methods of the node's own monitor, for a node that sends `TwistStamped`."""

    def __init__(self, node, process, stamped_in=True):
        from geometry_msgs.msg import Twist, TwistStamped
        from nav_msgs.msg import Odometry
        from sensor_msgs.msg import LaserScan

        command = TwistStamped if stamped_in else Twist
        topics = dict(cmd_vel_smoothed=command, odom=Odometry, scan=LaserScan)
        super().__init__(node, process, TwistStamped, "cmd_vel", **topics)

    def command(self, stamp, twist):
        m = self.message("cmd_vel_smoothed", stamp)
        own = getattr(m, "twist", m)
        own.linear.x, own.linear.y, own.angular.z = map(float, twist)
        self.out["cmd_vel_smoothed"].publish(m)

    def odometry(self, stamp, pose, twist):
        m = self.message("odom", stamp)
        m.header.frame_id, m.child_frame_id = "odom", "base"
        place, turn, speeds = m.pose.pose.position, m.pose.pose.orientation, m.twist.twist
        place.x, place.y = map(float, pose[:2])
        turn.z, turn.w = math.sin(pose[2] / 2), math.cos(pose[2] / 2)
        speeds.linear.x, speeds.linear.y, speeds.angular.z = map(float, twist)
        self.out["odom"].publish(m)

    def scan(self, stamp, ranges, angles, limits, frame="base"):
        m = self.message("scan", stamp)
        m.header.frame_id = frame
        m.angle_min, m.angle_increment = float(angles[0]), float(angles[1] - angles[0])
        m.ranges, (m.range_min, m.range_max) = list(map(float, ranges)), map(float, limits)
        self.out["scan"].publish(m)

    def tick(self, now):
        twist = self.answer(now).twist
        return np.array([twist.linear.x, twist.linear.y, twist.angular.z]), self.problem


class Arm(Peer):
    def __init__(self, node, process):
        from sensor_msgs.msg import JointState
        from trajectory_msgs.msg import JointTrajectory

        topics = dict(joint_states=JointState, wanted=JointState)
        super().__init__(node, process, JointTrajectory, "joint_trajectory", **topics)

    def hear(self, topic, stamp, names, positions):
        m = self.message(topic, stamp)
        m.name, m.position = list(names), list(map(float, positions))
        self.out[topic].publish(m)
