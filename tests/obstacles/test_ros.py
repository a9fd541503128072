"""The node's logic by itself, and then the node, in a network namespace with only loopback."""

import functools
import sys
from pathlib import Path

import numpy as np
import pytest

import cbfjax as cj
from benchmarks import over_ros
from benchmarks.studies.sensors import AROUND, DT, RADIUS, disc, ranges_to
from cbfjax._ros.arm import ArmMonitor
from cbfjax._ros.base import BaseMonitor

WALL, NORTH, AHEAD = np.array([[[-9.0, 2.0], [9.0, 2.0]]]), np.pi / 2, [1.0, 0.0, 0.0]
SCENARIO = """
version = 1
system = { kind = "double_integrator", n = 2 }
region = { lower = [-10, -10], upper = [10, 10] }
limits = { inputs = { radius = 2.0 }, velocity = { radius = 1.0 } }
filter = { dt = 0.05, rule = "bounded" }
policy = { kind = "hostile", acceleration = 2.0 }
"""
SEEING = """
body = { radius = 0.2 }
constraints = [{ kind = "avoid" }]
uncertainty = { obstacle_error = 0.03, design = true }
"""


@functools.cache
def base_guard():
    return cj.SetpointFilter(disc())


def drive(monitor, steps, spoil=lambda k, messages: None, mount=0.0):
    """A base that faces a wall to the north. Its distance to it, its twists and its problems."""
    pose, twist, log = np.array([0, 0, NORTH]), np.zeros(3), []
    for k in range(steps):
        now, ranges = 1 + k * DT, ranges_to(WALL, np.add(pose[:2], [0, mount]), AROUND + NORTH)
        messages = {
            "odometry": (pose, twist),
            "command": (AHEAD,),
            "scan": (np.where(ranges < 8, ranges, np.inf), AROUND, (0.1, 8.0)),
        }
        spoil(k, messages)
        for name, fields in messages.items():
            getattr(monitor, name)(now, *fields)
        twist, problem = monitor.tick(now)
        pose = pose + DT * np.array([-twist[1], twist[0], 0])
        log.append((2 - RADIUS - pose[1], twist, problem))
    return map(np.array, zip(*log, strict=True))


def test_a_base_comes_to_rest_at_a_wall_that_its_mounted_lidar_sees():
    monitor = BaseMonitor(base_guard(), scan_pose=(0.15, 0, 0))
    gaps, twists, problems = drive(monitor, 160, mount=0.15)
    assert 0.03 < gaps[-1] < 0.1 and twists[:, 0].max() > 0.99 and abs(twists[-1, 0]) < 0.01
    assert not any(problems)


NOT_FINITE = {
    "command": ([np.nan, 0, 0],),
    "odometry": ([0, 0, np.inf], [0, 0, 0]),
    "scan": (np.full(360, np.nan), AROUND, (0.1, 8.0)),
}


@pytest.mark.parametrize("topic", NOT_FINITE)
@pytest.mark.parametrize("fault", ["stale", "finite", "heard"])
def test_a_bad_input_brakes_within_the_limits_and_says_why(topic, fault):
    def spoil(k, messages):
        if fault == "heard" or (fault == "stale" and k >= 12):
            del messages[topic]
        elif k >= 12:
            messages[topic] = NOT_FINITE[topic]

    _, twists, problems = drive(BaseMonitor(base_guard(), source_timeout=0.12), 30, spoil)
    assert topic in problems[-1] and fault in problems[-1] and not twists[-1].any()
    assert np.abs(np.diff(twists, axis=0)).max() <= 2.0 * DT + 1e-9
    assert twists[:, 0].max() == pytest.approx(0 if fault == "heard" else 1, abs=0.01)


def test_a_lidar_in_an_unknown_frame_or_a_stuck_base_stops_it():
    def elsewhere(k, messages):
        messages["scan"] += ("laser",)

    def stuck(k, messages):
        messages["odometry"] = [0, 0, NORTH], np.zeros(3)

    _, twists, problems = drive(BaseMonitor(base_guard()), 3, elsewhere)
    assert not twists.any() and "scan_pose" in problems[-1]
    _, twists, problems = drive(BaseMonitor(base_guard(), max_lag=0.1), 20, stuck)
    assert twists.max() < 0.31 and any("max_lag" in problem for problem in problems)


def test_an_arm_goes_to_its_limit_and_brakes_when_it_is_not_followed():
    limits = dict(inputs=cj.Box(-4, 4), velocity=cj.Box(-1, 1), dt=DT, rule="bounded")
    filt = cj.design(cj.systems.DoubleIntegrator(2), cj.Region.box([-1, -1], [1, 1]), **limits)
    arm, q, log = ArmMonitor(cj.SetpointFilter(filt, 0.06), ["a", "b"]), np.zeros(2), []
    assert arm.tick(0.0).send is None
    for k in range(100):
        arm.hear("joint_states", k * DT, ["b", "finger", "a"], [q[1], 0, q[0]])
        arm.hear("joint_states", k * DT, ["wheel"], [0.0])
        arm.hear("joint_targets", k * DT, ["a", "b"], [3.0 if k < 60 else -3.0, 0.5])
        log.append(arm.tick(k * DT))
        q = log[-1].send[:2] if k < 70 else q
    sent = np.array([one.send for one in log])
    assert 0.9 < sent[59, 0] < 0.94 and sent[59, 1] == pytest.approx(0.5)
    assert not any(one.problem for one in log[:70]) and "tracking_error" in log[74].problem
    assert np.abs(np.diff(sent[:, 2:], axis=0)).max() <= 4 * DT + 1e-9 and sent[:, 0].min() >= 0
    arm.hear("joint_targets", 5.0, ["a"], [0.0])
    assert "no position for b" in arm.tick(5.0).problem


def base_over_ros(folder):
    def scans_stop(k, messages):
        if k >= 110:
            del messages["scan"]

    (path := folder / "base.toml").write_text(SCENARIO + SEEING)
    with over_ros.running(over_ros.Base, path, "-p", "enable_stamped_cmd_vel:=true") as node:
        assert not node.tick(0.5)[0].any()
        gaps, twists, problems = drive(node, 130, scans_stop)
        assert 0.03 < gaps.min() < 0.12 and twists[:, 0].max() > 0.99 and not twists[-1].any()
        assert problems[100] == "Guarding." and "scan is stale" in problems[-1]
        node.heard.clear()
        node.process.terminate()
        assert node.wait(lambda: node.heard, 20)
        assert (code := node.process.wait(20)) == 0, code


def arm_over_ros(folder):
    (path := folder / "arm.toml").write_text(SCENARIO)
    options = "-p", "joints:=[a,b]", "-r", "joint_targets:=wanted"
    with over_ros.running(over_ros.Arm, path, *options) as node:
        assert node.answer(0.5, patience=0.5) is None
        q = [9.0, 0.0]
        for k in range(50):
            node.hear("joint_states", 1 + k * DT, "ab", q)
            node.hear("wanted", 1 + k * DT, "ab", [20, 0])
            if sent := node.answer(1 + k * DT, patience=2):
                q = sent.points[0].positions
        assert sent.joint_names == ["a", "b"] and 9.9 < q[0] < 10


@pytest.mark.slow
@pytest.mark.parametrize("case", ["base_over_ros", "arm_over_ros"])
def test_the_node_with_real_messages(case, tmp_path, monkeypatch):
    if reason := over_ros.why_not():
        pytest.skip(reason)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    assert over_ros.isolated(__file__, case, str(tmp_path)) == 0


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))
