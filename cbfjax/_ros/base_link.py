"""A base's messages to numbers and back."""

import math
from collections.abc import Mapping

import numpy as np

from .._setpoint import SetpointFilter
from .base import BaseMonitor
from .link import Link, Message, Node, duration_of, kind_of, parameters
from .settings import BaseSettings

_MOST_TRANSFORMS = 100  # messages in a queue, as in tf2_ros


class BaseLink(Link):
    monitor: BaseMonitor

    def __init__(self, node: Node, guard: SetpointFilter, stated: Mapping[str, object]) -> None:
        self.monitor = base = BaseMonitor(guard, **parameters(node, BaseSettings, stated))
        super().__init__(node)
        own, listen = base.settings, node.create_subscription
        sensors = self.qos.qos_profile_sensor_data

        def twist(stamped: bool | None) -> type:
            stamped = own.enable_stamped_cmd_vel if stamped is None else stamped
            return kind_of("geometry", "Twist" + "Stamped" * stamped)

        listen(twist(own.stamped_in), own.cmd_vel_in_topic, self.command, 1)
        listen(kind_of("nav", "Odometry"), own.odom_topic, self.odometry, sensors)
        for topic in own.scan_topics if base.lidars else ():
            listen(kind_of("sensor", "LaserScan"), topic, self.scan, sensors)
        if own.speed_mask_topic:
            grid = kind_of("nav", "OccupancyGrid")
            listen(grid, own.speed_mask_topic, self.speed_mask, self._latched(1))
        self._listen_to_tf()
        self.out = node.create_publisher(twist(own.stamped_out), own.cmd_vel_out_topic, 1)
        markers = kind_of("visualization", "MarkerArray")
        self.markers = node.create_publisher(markers, "~/markers", 1)

    def _latched(self, depth: int) -> object:
        return self.qos.QoSProfile(
            depth=depth, durability=self.qos.DurabilityPolicy.TRANSIENT_LOCAL
        )

    def _listen_to_tf(self) -> None:
        """Only a speed mask needs the transforms that change, which are many."""
        try:
            kind, listen = kind_of("tf2", "TFMessage"), self.node.create_subscription
        except ImportError:
            self.node.get_logger().info("tf2_msgs is not installed, so tf is not read.")
            return
        listen(kind, "/tf_static", self.transforms, self._latched(_MOST_TRANSFORMS))
        if self.monitor.settings.speed_mask_topic:
            listen(kind, "/tf", self.transforms, _MOST_TRANSFORMS)

    def command(self, m: Message) -> None:
        self.monitor.command(self.time(m), _planar(getattr(m, "twist", m)))

    def odometry(self, m: Message) -> None:
        frames = m.child_frame_id, m.header.frame_id
        self.monitor.odometry(self.time(m), _pose(m.pose.pose), _planar(m.twist.twist), *frames)

    def scan(self, m: Message) -> None:
        angles = m.angle_min + m.angle_increment * np.arange(len(m.ranges))
        limits = m.range_min, m.range_max
        self.monitor.scan(self.time(m), m.ranges, angles, limits, m.header.frame_id)

    def speed_mask(self, m: Message) -> None:
        shape, cells = (m.info.height, m.info.width), np.asarray(m.data)
        cells = cells.reshape(shape) if len(cells) == math.prod(shape) else np.zeros((0, 0))
        self.monitor.speed_mask(cells, m.info.resolution, _pose(m.info.origin), m.header.frame_id)

    def transforms(self, m: Message) -> None:
        for one in m.transforms:
            p, o = one.transform.translation, one.transform.rotation
            place = (p.x, p.y, p.z), (o.x, o.y, o.z, o.w)
            self.monitor.frames.add(one.header.frame_id, one.child_frame_id, *place)

    def send(self, decided: np.ndarray) -> None:
        kind = self.out.msg_type
        message = self.stamped(kind, self.monitor.base_frame) if hasattr(kind, "header") else kind()
        twist: Message = getattr(message, "twist", message)
        twist.linear.x, twist.linear.y, twist.angular.z = decided.tolist()
        self.out.publish(message)

    def tick(self) -> None:
        super().tick()
        if self.markers.get_subscription_count() and self.monitor.track.history:
            outline, nearest = self.monitor.markers()
            way = self._marker("way to a stop", "LINE_STRIP", [*outline, outline[0]], 0.01)
            point = self._marker(
                "nearest", "SPHERE_LIST", [] if nearest is None else [nearest], 0.06
            )
            self.markers.publish(self.markers.msg_type(markers=[way, point]))

    def _marker(self, name: str, shape: str, points: list[np.ndarray], size: float) -> Message:
        """Green while the command passes as it is, and else orange."""
        kind, point = kind_of("visualization", "Marker"), kind_of("geometry", "Point")
        marker = self.stamped(kind, self.monitor.odom_frame, ns=name, type=getattr(kind, shape))
        marker.points = [point(x=float(x), y=float(y)) for x, y in points]
        marker.scale.x = marker.scale.y = marker.scale.z = size
        marker.color.r, marker.color.g, marker.color.a = float(bool(self.said)), 0.6, 1.0
        return marker

    def close(self) -> None:
        self.send(np.zeros(3))
        # Or the publisher may be gone before the stop has left.
        self.out.wait_for_all_acked(duration_of(1))


def _planar(twist: Message) -> tuple[float, ...]:
    return twist.linear.x, twist.linear.y, twist.angular.z


def _pose(pose: Message) -> tuple[float, ...]:
    p, o = pose.position, pose.orientation
    return p.x, p.y, math.atan2(2 * (o.w * o.z + o.x * o.y), o.w**2 + o.x**2 - o.y**2 - o.z**2)
