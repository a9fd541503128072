"""Robots from files, in whole filters."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from robot_files import ARM, INERTIAL, random_arm, written

import cbfjax as cj
from cbfjax._cli import setup
from cbfjax._cli.entry import main
from cbfjax._design import designer
from cbfjax._stopping.brake import Segment
from cbfjax.constraints import Avoid, Inside, SelfCollision


def full_effort(_t, x):
    return np.array([40, 20], x.dtype)


def test_a_continuous_joint_spins_on_at_its_speed_limit_in_float32(tmp_path):
    with jax.enable_x64(False):
        robot = cj.systems.from_urdf(written(tmp_path, ARM))
        safe_set = cj.SafeSet(robot.region, 10.0, 0.3, robot.velocity)
        filt = cj.SafetyFilter(robot, safe_set, robot.inputs, 0.005, speed_reserve=0.9)
        xs = np.asarray(cj.simulate(filt, full_effort, [5000.0, 0, 0, 0], 10.0).xs)
    assert xs.dtype == np.float32 and xs[-1, 0] > 5015 and xs[:, 2].max() <= 2
    assert np.abs(xs[:, 1]).max() <= 2


@pytest.mark.slow
def test_a_continuous_joint_is_designed_certified_and_evaluated(tmp_path):
    robot = cj.systems.from_urdf(written(tmp_path, ARM), payload=0.2)
    filt = cj.design(robot, robot.region, inputs=robot.inputs, velocity=robot.velocity, dt=0.005)
    assert filt.safe_set.gamma > 5 and cj.certify(filt).verdict != "refuted"
    worlds = [cj.Uncertainty(spread={"masses": s, "payload": s}) for s in (1e-4, 0.9)]
    near, far = (cj.evaluate(filt, full_effort, runs=16, t1=2.0, uncertainty=w) for w in worlds)
    assert near.unsafe == 0 < far.unsafe


FINGER = f"""<link name="finger">{INERTIAL.replace('"2"', '"0.05"')}</link>
  <joint name="grip" type="prismatic"><parent link="tip"/><child link="finger"/><axis xyz="0 1 0"/>
    <limit lower="0" upper="0.03" effort="30" velocity="0.1"/></joint></robot>"""
# Two balls on a boom that swings, and on a wrist at its far end.
BOOM = """<mujoco><compiler angle="radian"/><worldbody><body><joint range="-3 3"/>
  <geom size="0.05" pos="2 0 0"/><body pos="2.04 0 0"><joint range="-2 2"/>
  <geom size="0.01" contype="0" conaffinity="0"/><body pos="0.04 0 0"><joint range="-2 2"/>
  <geom size="0.05" pos="0.06 0 0"/></body></body></body></worldbody></mujoco>"""
ACCELERATIONS = dict(inputs=cj.Box(-4, 4), velocity=cj.Box(-1, 1), dt=0.01, rule="bounded")


@pytest.fixture
def in_folder(tmp_path, monkeypatch):
    """For commands that run in this process, and so must leave JAX's settings alone."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(setup, "configure_jax", lambda _: None)


def at_rest(filt, q):
    return float(filt.safe_set.barrier(np.r_[q, np.zeros(len(q))]))


@pytest.mark.slow
def test_each_axis_has_a_stand_off_in_its_own_unit(tmp_path):
    path = written(tmp_path, ARM.replace("</robot>", FINGER))
    robot = cj.systems.from_urdf(path, dynamics=False)
    filt = cj.design(robot, robot.region, **ACCELERATIONS, cost="inertia")
    # 1% of the stopping distance of 0.13 rad, and 1% of half the finger's 3 cm.
    assert at_rest(filt, [0, 2 - 1.2e-3, 0.01]) < 0 < at_rest(filt, [0, 2 - 1.4e-3, 0.01])
    assert at_rest(filt, [0, 0, 1.4e-4]) < 0 < at_rest(filt, [0, 0, 1.6e-4])
    guard, x = cj.SetpointFilter(filt, [0.01, 0.01, 0.001]), np.array([0, 1, 0.02, 0, 0, 0])
    for _ in range(250):
        x = guard(x, position=[0, 3, -1]).x
    np.testing.assert_allclose(x, [0, 2 - 0.01 - 1.3e-3, 1.15e-3, 0, 0, 0], atol=3e-5)
    cj.save_filter(filt, tmp_path / "f.json")
    assert json.loads((tmp_path / "f.json").read_text())["version"] == 3
    assert cj.load_filter(tmp_path / "f.json") == filt
    stored = cj.load_filter(Path(__file__).parents[1] / "formats/version_3/arm_with_finger.json")
    assert at_rest(stored, [0, 2 - 1.2e-3, 0.01]) < 0 < at_rest(stored, [0, 0, 1.6e-4])
    assert stored.cost == filt.cost


@pytest.mark.filterwarnings("ignore:The links")
@pytest.mark.parametrize("from_file", [True, False])
def test_a_tracking_error_costs_each_pair_its_own_margin(tmp_path, from_file):
    robot = cj.systems.from_mjcf(written(tmp_path, BOOM, "a.xml"), dynamics=False).with_body(2)
    body = robot.body
    if not from_file:
        body = cj.Body(body.centres, body.radii, curvature=body.curvature, pairs=body.pairs)
    filt = cj.design(robot, robot.region, **ACCELERATIONS, constraints=[SelfCollision(body)])
    q = [0.0, 0.5, 0.5]
    swung, bent = (cj.SetpointFilter(filt, e).filter for e in ([0.05, 0, 0], [0, 0, 0.05]))
    spare = jax.jit(lambda s: s.constraints[0]._spare(Segment.at(np.array(q)), s.stopping))
    exact, *levels = (float(spare(one.safe_set._states())) for one in (filt, swung, bent))
    assert levels[0] == pytest.approx(exact, abs=1e-9)
    assert 0.05 * 0.04 < exact - levels[1] < 0.05 * 0.08  # the last joint's lever is 6 cm
    with pytest.raises(ValueError, match=r"No safe state.*SelfCollision.*tracking_error"):
        cj.SetpointFilter(filt, [0, 0.9, 0.9])


@pytest.mark.filterwarnings("ignore:The links")
@pytest.mark.slow
def test_a_lagging_arm_keeps_a_margin_for_each_sphere_and_obstacle(tmp_path):
    robot = cj.systems.from_mjcf(written(tmp_path, BOOM, "a.xml"), dynamics=False).with_body(2)
    posts = Avoid(robot.body, cj.Obstacles([[0, 2, 0], [0, -2, 0], [5, 0, 0]], 0.1))
    world = cj.Uncertainty(lag=0.05)
    filt = cj.design(robot, robot.region, **ACCELERATIONS, constraints=[posts], uncertainty=world)
    out = jax.eval_shape(lambda x: filt(x, np.zeros(3), acting=np.zeros(3)), np.zeros(6))
    assert out.u.shape == (3,) and at_rest(filt, [1.5, 0, 0]) < 0 < at_rest(filt, [1.4, 0, 0])


@pytest.mark.filterwarnings("ignore")
def test_self_collision_is_proved_only_as_far_as_the_body_is(tmp_path):
    def doubts(robot, region=None, kind=SelfCollision):
        safe_set = cj.SafeSet(region or robot.region, constraints=[kind(robot.body)])
        cj.save_filter(cj.SafetyFilter(robot, safe_set, dt=0.01), tmp_path / "f.json")
        assumed = cj.load_filter(tmp_path / "f.json").safe_set.constraints[0].assumptions
        return " ".join(text for text, how in assumed.items() if how in ("sampled", "unknown"))

    def load(text):
        return cj.systems.from_mjcf(written(tmp_path, text, "a.xml"), dynamics=False).with_body(2)

    robot, wide = load(BOOM), cj.Region.box([-3, -2, -2.1], [3, 2, 2])
    assert doubts(robot) == doubts(robot, wide, Avoid) == ""
    assert "beyond the file's joint limits" in doubts(robot, wide)
    assert "dropped between body 1 and body 3" in doubts(robot.with_body(home=[0, 2, 2]))
    sliding = load(BOOM.replace('<joint range="-2 2"', '<joint type="slide" range="-2 2"'))
    assert doubts(sliding, kind=Avoid) == "" and "sliding joint" in doubts(sliding, wide, Avoid)


def test_design_refuses_constraints_that_leave_no_state_and_finds_a_small_one():
    point, room = cj.systems.DoubleIntegrator(4), cj.Region.box([-1] * 4, [1] * 4)

    def design(half):
        inside = Inside(cj.Body.ball(0.1), cj.Region.box([0.3 - half] * 4, [0.3 + half] * 4))
        return cj.design(point, room, **ACCELERATIONS, constraints=[inside])

    assert at_rest(design(0.11), [0.3] * 4) > 0
    with pytest.raises(ValueError, match=r"No safe state.*Inside: ball"):
        design(0.09)


def test_the_inertia_cost_pushes_back_as_a_joint_stop_does(tmp_path):
    robot = cj.systems.from_urdf(written(tmp_path, ARM))
    safe_set, x, u = (
        cj.SafeSet(robot.region, 5.0, 0.1),
        np.array([0, 1.9, 0, 0.3]),
        np.array([0, 9.0]),
    )
    change = cj.SafetyFilter(robot, safe_set, cost="inertia")(x, u).u - u
    assert change[1] < -1 and abs(change[0]) < 1e-9  # a stop exerts no torque on other joints
    with pytest.raises(ValueError, match='"inertia" or a function'):
        cj.SafetyFilter(robot, safe_set, cost="mass")


@pytest.mark.slow
def test_design_tests_its_filter_and_brakes_every_joint(tmp_path, monkeypatch):
    robot = cj.systems.from_urdf(written(tmp_path, ARM))
    limits = dict(inputs=robot.inputs, velocity=robot.velocity, dt=0.02, rule="bounded")
    filt = cj.design(robot, robot.region, **limits)
    stops = cj.design(robot, cj.Region.box([-3.2, -2], [3.2, 2]), **limits)
    assert np.all(filt.safe_set.braking.radius > 0.7 * stops.safe_set.braking.radius)
    with pytest.raises(ValueError, match=r"dt = 0.02 is too long.*broke a limit"):
        cj.design(robot, robot.region, **limits, stand_off=1e-7)
    monkeypatch.setattr(designer, "stand_offs", lambda *_: np.full(2, 1e-7))
    monkeypatch.setattr(designer, "_WIDENINGS", (1, 2e5))
    widened = cj.design(robot, robot.region, **limits).safe_set
    assert widened.epsilon / widened.gamma == pytest.approx(0.02)


def test_new_takes_the_readers_options_as_flags(tmp_path, in_folder, capsys):
    macros = '<robot xmlns:xacro="http://www.ros.org/wiki/xacro" '
    written(tmp_path, ARM.replace("<robot ", macros).replace("0 0 0.5", "0 0 $(arg h)"), "a.xacro")
    written(tmp_path, "<robot/>", "a.srdf")
    new = ["new", "--robot", "a.xacro"]
    assert main(new) == 2 and "--arguments name=value" in capsys.readouterr().err
    assert main([*new, "--root", "a"]) == main([*new, "--lock", "elbow=x"]) == 2
    flags = "--arguments h=0.3 --lock elbow=0.5 --srdf a.srdf --packages p=. --setpoints"
    assert main([*new, *flags.split()]) == 0
    scenario = cj.load_scenario("a.toml")
    assert scenario.setpoints is not None and scenario.filter.system.joint_names == ("shoulder",)
    assert at_rest(scenario.filter, [1.5]) < 0 < at_rest(scenario.filter, [-1.5])  # the table


@pytest.mark.slow
def test_the_starter_for_a_generated_arm_holds_its_scene(tmp_path, in_folder):
    wall = '<geom type="box" size="0.02 1 1" pos="0.4 0 1"/>'
    written(tmp_path, random_arm(1, scene=wall), "arm.xml")
    assert main(["new", "--robot", "arm.xml", "--setpoints"]) == 0
    scenario = cj.load_scenario("arm.toml")
    assert {name.partition(":")[0] for name in scenario.filter.safe_set.names} == {
        "Avoid",
        "SelfCollision",
    }
    upright, leaning = ([0, lift, 0.1, 0, 0, 0.02, 0.02] for lift in (0, 1))
    assert at_rest(scenario.filter, leaning) < 0 < at_rest(scenario.filter, upright)
    result = cj.evaluate(scenario.filter, scenario.policy, runs=8, chunk=8, **scenario.options)
    assert result.unsafe == 0 and result.min_clearance < 0.05
