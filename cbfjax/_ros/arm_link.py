"""An arm's messages to numbers and back."""

import functools
from collections.abc import Mapping

import numpy as np

from .._setpoint import SetpointFilter
from .arm import TOPICS, ArmMonitor
from .link import Link, Message, Node, duration_of, kind_of, parameters
from .settings import ArmSettings


class ArmLink(Link):
    monitor: ArmMonitor

    def __init__(self, node: Node, guard: SetpointFilter, stated: Mapping[str, object]) -> None:
        self.monitor = ArmMonitor(guard, **parameters(node, ArmSettings, stated))
        super().__init__(node)
        for topic in TOPICS:
            hear, kind = functools.partial(self.hear, topic), kind_of("sensor", "JointState")
            node.create_subscription(kind, topic, hear, self.qos.qos_profile_sensor_data)
        path = kind_of("trajectory", "JointTrajectory")
        self.out = node.create_publisher(path, "joint_trajectory", 1)

    def hear(self, topic: str, message: Message) -> None:
        self.monitor.hear(topic, self.time(message), message.name, message.position)

    def send(self, decided: np.ndarray) -> None:
        point, points = kind_of("trajectory", "JointTrajectoryPoint"), []
        for row in decided:
            (q, v), time = row[1:].reshape(2, -1).tolist(), duration_of(row[0]).to_msg()
            points.append(point(positions=q, velocities=v, time_from_start=time))
        # With no stamp, a trajectory starts when it arrives.
        self.out.publish(self.out.msg_type(joint_names=self.monitor.joints, points=points))
