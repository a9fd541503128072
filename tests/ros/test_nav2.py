"""`cbfjax new --nav2`, on parameter files in the layouts of Nav2's releases."""

import tomllib

import pytest

import cbfjax as cj
from cbfjax._cli import main
from cbfjax._ros.settings import BaseSettings
from cbfjax._scenario import nav2

COSTMAP = """
local_costmap:
  local_costmap:
    ros__parameters:
      robot_radius: 0.3
      obstacle_layer:
        observation_sources: front depth
        front: {topic: /front/scan, data_type: LaserScan}
        depth: {topic: /camera/points, data_type: PointCloud2}
"""
MONITORED = """
/**:
  ros__parameters: {enable_stamped_cmd_vel: true}
/amr/local_costmap/local_costmap:
  ros__parameters:
    footprint: "[ [0.4, 0.2], [-0.1, 0.2], [-0.1, -0.2], [0.4, -0.2] ]"
    footprint_padding: 0.05
    robot_radius: 0.1
amr:
  velocity_smoother:
    ros__parameters:
      smoothing_frequency: 25
      max_velocity: [0.8, 0.0, 1.9]
      min_velocity: [-0.3, 0.0, -1.7]
      max_decel: [-1.2, 0.0, -3e0]
      odom_topic: odometry/filtered
collision_monitor:
  ros__parameters:
    cmd_vel_in_topic: smooth
    cmd_vel_out_topic: "base/cmd\\"vel"
    stop_pub_timeout: 4
    observation_sources: [front, rear, spare]
    front.topic: <robot_namespace>/front
    rear: {type: scan, topic: rear}
    spare: {type: scan, topic: spare, enabled: False}
speed_filter_info_server:
  ros__parameters: {type: 1, mask_topic: /speed_mask, base: 100.0, multiplier: -1.0}
"""


def controller(parameters):
    return f"{COSTMAP}controller_server:\n  ros__parameters:\n    FollowPath: {{{parameters}}}\n"


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Without designing the filter, which the first test does."""
    monkeypatch.setattr(nav2, "checked_text", lambda path, text: text)

    def read(text):
        (source := tmp_path / "params.yaml").write_text(text)
        return nav2.scenario_for_nav2(source, tmp_path / "base.toml")

    return read


def test_the_footprint_the_limits_and_the_topics_are_taken(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cbfjax._cli.setup.configure_jax", lambda args: None)
    (tmp_path / "params.yaml").write_text(MONITORED)
    assert main(["new", "--nav2", "params.yaml"]) == 0
    data, scenario = (
        tomllib.loads((tmp_path / "base.toml").read_text()),
        cj.load_scenario("base.toml"),
    )
    assert data["body"]["footprint"] == [[0.4, 0.2], [-0.1, 0.2], [-0.1, -0.2], [0.4, -0.2]]
    assert data["limits"]["velocity"] == dict(lower=[-0.3, -1.7], upper=[0.8, 1.9])
    assert data["limits"]["inputs"] == dict(lower=[-1.2, -3], upper=[1.2, 3])
    assert scenario.filter.dt == 0.04 and data["uncertainty"]["obstacle_error"] == 0.05
    assert BaseSettings.of(scenario._ros) == BaseSettings(
        cmd_vel_in_topic="smooth",
        cmd_vel_out_topic='base/cmd"vel',
        odom_topic="odometry/filtered",
        scan_topics=("front", "rear"),
        enable_stamped_cmd_vel=True,
        stop_pub_timeout=4,
        speed_mask_topic="/speed_mask",
        speed_mask_base=100,
        speed_mask_multiplier=-1,
    )


@pytest.mark.parametrize(
    ("parameters", "upper", "guesses"),
    [
        ("max_vel_x: 0.3, max_vel_y: 0.0, max_vel_theta: 1.2", [0.3, 1.2], 3),
        ("vx_max: 1, vx_min: -1, vy_max: 1, wz_max: 2, motion_model: DiffDrive", [1, 2], 2),
        ("vx_max: 1, vy_max: 0.4, wz_max: 2, motion_model: Omni", [1, 0.4, 2], 3),
        ("desired_linear_vel: 0.7", [0.7, 1.0], 3),
    ],
)
def test_with_no_smoother_the_controller_gives_the_limits(read, parameters, upper, guesses):
    with pytest.warns(UserWarning) as caught:
        data = tomllib.loads(text := read(controller(parameters)))
    assert data["limits"]["velocity"]["upper"] == upper and text.count("a guess") == guesses
    assert (data["system"]["kind"] == "omnidirectional") == (len(upper) == 3)
    assert data["body"] == dict(radius=0.3) and data["ros"]["scan_topics"] == ["/front/scan"]
    said = " ".join(str(one.message) for one in caught)
    assert "/camera/points" in said and "guards nothing" in said


ALIASES = "a0: &a0 {x: 1}\n" + "".join(
    f"a{k + 1}: &a{k + 1} {{l: *a{k}, m: *a{k}, r: *a{k}}}\n" for k in range(30)
)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "Is it Nav2's file"),
        ("a: [", "not valid YAML"),
        (ALIASES, "over 100,000 values"),
        (controller("motion_model: Ackermann"), "like a car"),
        (controller("max_vel_x: $(var speed)"), "max_vel_x must be a number"),
        (MONITORED.replace("[0.8, 0.0, 1.9]", "0.8"), "max_velocity must be a list"),
        (MONITORED.replace("[-0.1, 0.2],", "[-0.1],"), "footprint must be points"),
        (MONITORED + COSTMAP, "two robots"),
    ],
    ids=lambda value: value[:20],
)
def test_a_file_that_cannot_be_used_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=f"(?s)params.yaml: .*{cause}"):
        read(text)
