"""Links that pass close by one another: no contact is missed, and few free poses are lost."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from robot_files import random_arm, written
from scipy.optimize import nnls
from scipy.spatial.transform import Rotation

import cbfjax as cj
from benchmarks.arms import Judge
from cbfjax._robots import resting
from cbfjax._robots.description import Shape, frozen, pose
from cbfjax._robots.hulls import coarse_hulls, distance
from cbfjax._robots.solid import ConvexCell


def from_origin(points):
    weights = nnls(np.r_[points.T, np.ones((1, len(points)))], np.eye(4)[3])[0]
    return np.linalg.norm(weights @ points / weights.sum())


def sphere_gaps(body, qs):
    centres, radii = np.asarray(jax.jit(jax.vmap(body.centres.unwrap()))(qs)), np.array(body.radii)
    i, j = np.transpose(body.pairs)
    return np.min(np.linalg.norm(centres[:, i] - centres[:, j], axis=2) - radii[i] - radii[j], 1)


@given(st.integers(0, 10**6), st.sampled_from([1.0, 0.02, 0.0]))
def test_the_distance_between_hulls_is_bracketed(seed, thickness):
    rng = np.random.default_rng(seed)
    a, b = (rng.normal(size=(rng.integers(1, 15), 3)) * [2, 1, thickness] for _ in "ab")
    placed = pose(Rotation.random(rng=rng).as_matrix(), rng.normal(0, 3, 3))
    found = distance(ConvexCell(a, 0.1), ConvexCell(b, 0.2), placed[None], 1e-4)
    true = from_origin(((b @ placed[:3, :3].T + placed[:3, 3])[:, None] - a).reshape(-1, 3)) - 0.3
    assert found.least - 1e-9 <= true <= found.most + 1e-9
    assert true < 0 or found.least > 0.8 * true - 1e-3


def test_a_coarse_hull_holds_the_fine_one():
    points = np.random.default_rng(0).normal(size=(800, 3))
    points *= [0.2, 0.05, 0.03] / np.linalg.norm(points, axis=1, keepdims=True)
    (cell,) = coarse_hulls((Shape(frozen(points)),), np.eye(4), 0.002)
    assert len(cell.points) < 200 and cell.pad <= 0.002
    assert max(from_origin(cell.points - point) for point in points) <= cell.pad + 1e-12


@pytest.mark.parametrize(
    ("seed", "scale"), [(0, 1.0), pytest.param(1, 0.2, marks=pytest.mark.slow)]
)
def test_a_generated_arm_against_mujoco(tmp_path, seed, scale):
    path = written(tmp_path, random_arm(seed, scale), "arm.xml")
    robot = cj.systems.from_mjcf(path, dynamics=False)
    body, judge, rng = robot.body, Judge(path, robot.joint_names), np.random.default_rng(1)
    assert body._scope.stand_ins and not body._scope.dropped
    qs = rng.uniform(*np.clip(robot.region.bounds, -4, 4), (1500, robot.n))
    allowed = sphere_gaps(body, qs) > 0
    free = np.array([judge.gaps(q).min() > 0 for q in qs])
    assert not (allowed & ~free).any() and (~free).sum() > 20
    assert (free & ~allowed).sum() < 0.05 * free.sum()
    # A miss would be at the very edge of what is allowed, where few even samples fall.
    inner, outer = (rng.choice(qs[side], 1500) for side in (allowed, ~free))
    for _ in range(12):
        middle = (inner + outer) / 2
        is_in = sphere_gaps(body, middle)[:, None] > 0
        inner, outer = np.where(is_in, middle, inner), np.where(is_in, outer, middle)
    assert 0 < min(judge.gaps(q).min() for q in inner) < 0.004 * scale


@pytest.mark.parametrize(("overlap", "fingers"), [(0.0, True), (0.02, False)])
def test_fingers_may_meet_but_carriages_may_not(tmp_path, overlap, fingers):
    def slider(name, side):
        return f"""<body name="{name}" pos="0 {side * (0.01 - overlap)} 0">
          <joint type="slide" axis="0 {side} 0" range="0 0.04"/>
          <geom type="box" size=".01 .01 .01"/></body>"""

    text = f"""<mujoco><worldbody><body name="palm">{slider("l", 1)}{slider("r", -1)}</body>
      </worldbody></mujoco>"""
    robot = cj.systems.from_mjcf(written(tmp_path, text, "hand.xml")).with_body(2)
    assert ("fingers" in robot.left_out.get(("l", "r"), "")) == fingers != bool(robot.body.pairs)


HANGING = """<mujoco><compiler angle="radian"/><worldbody><body name="torso">
  <geom type="box" size="0.08 0.1 0.2"/><body name="pitch" pos="0 0.14 0.2">
    <joint name="pitch" axis="0 1 0" range="-3 2.6"/><geom size="0.02"/><body name="arm">
      <joint name="roll" axis="1 0 0" range="-0.8 2.2"/><joint name="yaw" range="-2 2"/>
      <geom type="box" size="0.03 0.032 0.07" pos="0 0 -0.14"/></body></body></body>
  </worldbody></mujoco>"""


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_an_arm_may_hang_8_mm_from_its_side_and_no_contact_is_missed(tmp_path):
    path = written(tmp_path, HANGING, "side.xml")
    robot = cj.systems.from_mjcf(path, dynamics=False)
    judge, rng = Judge(path, robot.joint_names), np.random.default_rng(0)
    qs = np.r_[[[0, 0, 0]], rng.normal(0, [0.5, 0.05, 0.3], (1500, 3))]
    true, ours = np.array([judge.gaps(q).min() for q in qs]), sphere_gaps(robot.body, qs)
    assert true[0] == pytest.approx(0.008, abs=1e-5) and ours[0] > 0
    assert (true < 0).sum() > 200 and (ours[true < 0] < 0).all()


def test_a_resting_pose_that_stays_forbidden_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(resting, "_pin", lambda *_: None)
    text = HANGING.replace("0.032", "0.0321")
    robot = cj.systems.from_mjcf(written(tmp_path, text, "side.xml"), dynamics=False)
    with pytest.warns(UserWarning, match="torso.*arm.*where the file draws the robot"):
        assert sphere_gaps(robot.body, np.zeros((1, 3))) < 0
