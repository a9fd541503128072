"""The node itself, through rclpy, in a network namespace with only loopback."""

import importlib.util
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import shapely

from benchmarks import over_ros
from benchmarks.hunt.node.bases import DT, Floor, scenario
from benchmarks.hunt.node.faults import Rig

ARM = """
version = 1
system = { kind = "double_integrator", n = 2 }
region = { lower = [-10, -10], upper = [10, 10] }
limits = { inputs = { radius = 2.0 }, velocity = { radius = 1.0 } }
filter = { dt = 0.05, rule = "bounded" }
policy = { kind = "hostile", acceleration = 2.0 }
"""
ROOM = shapely.box(-2, -2, 2, 2).exterior


def transforms_message():
    """PyPI has no tf2_msgs, so without a ROS one transform stands in for its list of them."""
    from geometry_msgs.msg import TransformStamped

    if "tf2_msgs" in sys.modules or not importlib.util.find_spec("tf2_msgs"):
        TransformStamped.transforms = property(lambda self: [self])
        sys.modules["tf2_msgs"] = sys.modules["tf2_msgs.msg"] = module = types.ModuleType("tf2")
        module.TFMessage = TransformStamped
        return lambda transform: transform
    from tf2_msgs.msg import TFMessage

    return lambda transform: TFMessage(transforms=[transform])


def latch(node, topic, message):
    from rclpy.qos import DurabilityPolicy, QoSProfile

    kept = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    node.create_publisher(type(message), topic, kept).publish(message)


def base_over_ros(folder):
    """With the parameters of the first release of the node."""

    def scans_stop(k, messages):
        if k >= 90:
            del messages["scan"]

    (path := folder / "base.toml").write_text(scenario("round"))
    options = "-p", "enable_stamped_cmd_vel:=true", "-p", "scan_pose:=[0.04,0.0,0.0]"
    with over_ros.running(over_ros.Base, path, *options) as node:
        assert not node.tick(0.95)[0].any()
        floor = Floor([ROOM], base="round")
        log = Rig(spoil=scans_stop).run(node, floor, lambda *_: [1, 0, 0], 110)
        assert 0.03 < log.gaps.min() < 0.12 and log.twists[:, 0].max() > 0.99
        assert log.problems[15] == "Guarding." and "obstacle_error" in log.problems[85]
        assert "is stale" in log.problems[-1] and not log.twists[-1].any()
        node.heard.clear()
        node.process.terminate()
        assert node.wait(lambda: node.heard, 20)
        assert (code := node.process.wait(20)) == 0, code


def neighbours_over_ros(folder):
    """Twist in and TwistStamped out, two lidars by tf, a speed mask, markers and silence."""
    from geometry_msgs.msg import TransformStamped
    from nav_msgs.msg import OccupancyGrid
    from visualization_msgs.msg import MarkerArray

    wrapped, markers = transforms_message(), []

    def peer(node, process):
        for parent, child, x, quaternion in [
            ("base", "front", 0.04, (0.0, 0.0, 0.0, 1.0)),
            ("base", "rear", -0.1, (0.0, 1.0, 0.0, 0.0)),
            ("map", "odom", 5.0, (0.0, 0.0, 0.0, 1.0)),
        ]:
            one = TransformStamped(child_frame_id=child)
            one.header.frame_id, one.transform.translation.x = parent, x
            turn = one.transform.rotation
            turn.x, turn.y, turn.z, turn.w = quaternion
            latch(node, "/tf_static", wrapped(one))
        grid = OccupancyGrid(data=[0, 20, 0, 0, 20, 0])
        grid.header.frame_id, grid.info.resolution = "map", 0.25
        grid.info.width, grid.info.height = 3, 2
        grid.info.origin.position.x, grid.info.origin.position.y = 4.25, -0.2
        latch(node, "mask", grid)
        node.create_subscription(MarkerArray, "/cbfjax/markers", markers.append, 1)
        return over_ros.Base(node, process, stamped_in=False)

    settings = dict(stamped_out=True, speed_mask_topic="mask", keep_curvature=False)
    path = over_ros.with_settings(folder / "base.toml", scenario("drive"), settings)
    options = "-p", "keep_curvature:=true", "-p", "stop_pub_timeout:=1"
    with over_ros.running(peer, path, *options, program=(__file__, "with_tf")) as node:
        floor = Floor([ROOM, shapely.Point(-1.2, 0.15).buffer(0.04)])
        rig = Rig(["two lidars", "half views", "upside down", "beam count"])
        log = rig.run(node, floor, lambda *_: [-0.4, 0, 0], 110)
        in_zone = (log.poses[:, 0] < -0.25) & (log.poses[:, 0] > -0.5)
        assert log.twists[:, 0].min() < -0.39 and -0.2001 < log.twists[in_zone, 0].min() < -0.15
        assert 0.03 < log.gaps[-1] < 0.15 and not log.twists[:, 2].any()
        way, nearest = markers[-1].markers
        assert way.header.frame_id == "odom" and len(way.points) > 4
        assert [nearest.points[0].x, nearest.points[0].y] == pytest.approx([-1.16, 0.15], abs=0.04)
        sent = [node.answer(1 + k * DT, patience=0.3) is not None for k in range(110, 150)]
        assert all(sent[:25]) and not any(sent[-5:]), sent


def arm_over_ros(folder):
    (path := folder / "arm.toml").write_text(ARM)
    options = "-p", "joints:=[a,b]", "-r", "joint_targets:=wanted"
    with over_ros.running(over_ros.Arm, path, *options) as node:
        assert node.answer(0.5, patience=0.5) is None
        q, fastest = [9.0, 0.0], 0.0
        for k in range(50):
            node.hear("joint_states", 1 + k * DT, "ab", q)
            node.hear("wanted", 1 + k * DT, "ab", [20, 0])
            if sent := node.answer(1 + k * DT, patience=2):
                first, last = sent.points[0], sent.points[-1]
                q, fastest = first.positions, max(fastest, first.velocities[0])
                assert not np.any(last.velocities) and q[0] <= last.positions[0] < 10
        assert sent.joint_names == ["a", "b"] and 9.9 < q[0] < 10 and fastest > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("case", ["base_over_ros", "neighbours_over_ros", "arm_over_ros"])
def test_the_node_with_real_messages(case, tmp_path, monkeypatch):
    if reason := over_ros.why_not():
        pytest.skip(reason)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    assert over_ros.isolated(__file__, case, str(tmp_path)) == 0


if __name__ == "__main__":
    if sys.argv[1] == "with_tf":
        from cbfjax._cli import main

        transforms_message()
        sys.exit(main(sys.argv[2:]))
    globals()[sys.argv[1]](Path(sys.argv[2]))
