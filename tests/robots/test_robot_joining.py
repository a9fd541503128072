"""Robots that are mounted and joined, against the same arms put together by MuJoCo."""

import json

import jax
import mujoco
import numpy as np
import pytest
from robot_files import ARM, written
from scipy.spatial.transform import Rotation

import cbfjax as cj
from cbfjax._robots import fitting
from cbfjax._scenario.sources import Sources
from cbfjax._scenario.systems import read_system
from cbfjax._scenario.table import Table
from cbfjax._store.robots import robot_from_data, robot_to_data
from cbfjax.systems import join

# Its links do not collide with one another, which must not excuse those of two such arms.
SWING = """<mujoco><compiler angle="radian"/><default><geom contype="1" conaffinity="0"/></default>
  <worldbody><geom name="floor" type="plane" size="1 1 1" conaffinity="1"/>
  <body name="foot"><geom size="0.08" pos="0 0 0.1"/>
  <body name="upper" pos="0 0 0.2"><joint name="turn" range="-3 3" damping="0.3"/>
    <geom type="capsule" size="0.03" fromto="0 0 0 0.4 0 0"/>
    <body name="fore" pos="0.4 0 0"><joint name="bend" axis="0 1 0" range="-2 2" armature="0.1"/>
      <geom type="capsule" size="0.03" fromto="0 0 0 0.3 0 0"/><site name="tip" pos="0.3 0 0"/>
  </body></body></body></worldbody>
  <actuator><motor name="a" joint="turn" gear="2" ctrlrange="-9 9"/>
    <motor name="b" joint="bend" ctrlrange="-5 5"/></actuator></mujoco>"""
POSES = {"left": [0, 0.2, 0, 0, 0, -0.4], "right": [0.1, -0.2, 0.08, 0.1, 0.2, 0.6]}


@pytest.fixture(scope="module")
def arm(tmp_path_factory):
    path = written(tmp_path_factory.mktemp("swing"), SWING, "swing.xml")
    return cj.systems.from_mjcf(path).with_body(9)


@pytest.fixture(scope="module")
def both(arm):
    return join({"left": arm, "right": arm}, POSES)


@pytest.fixture(scope="module")
def model():
    spec = mujoco.MjSpec()
    for name, pose in POSES.items():
        turn = Rotation.from_euler("xyz", pose[3:]).as_quat(scalar_first=True)
        frame = spec.worldbody.add_frame(pos=pose[:3], quat=turn)
        spec.attach(mujoco.MjSpec.from_string(SWING), prefix=f"{name}/", frame=frame)
    return spec.compile()


def test_names_frames_and_dynamics(both, model):
    assert both.joint_names == tuple(model.joint(j).name for j in range(4))
    assert both.inputs.upper.tolist() == [9, 5, 9, 5] and len(both.scenery) == 2
    data = mujoco.MjData(model)
    data.qpos, data.qvel, data.ctrl = np.random.default_rng(0).uniform(-1, 1, (3, 4))
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
    mujoco.mj_forward(model, data)
    x = np.r_[data.qpos, data.qvel]
    np.testing.assert_allclose(jax.jit(both.acceleration)(x, data.ctrl), data.qacc, 1e-9)
    np.testing.assert_allclose(both.pose(x[:4], "right/tip")[:3, 3], data.site("right/tip").xpos)


def test_no_contact_between_the_arms_is_missed(arm, both, model):
    body, data = both.body, mujoco.MjData(model)
    np.testing.assert_array_equal(body.radii, np.tile(arm.body.radii, 2))
    qs = np.random.default_rng(0).uniform(*both.region.bounds, (1500, 4))
    centres, (i, j) = np.array(jax.jit(jax.vmap(body.centres.unwrap()))(qs)), np.array(body.pairs).T
    radii = np.array(body.radii)
    ours = np.min(np.linalg.norm(centres[:, i] - centres[:, j], axis=2) - radii[i] - radii[j], 1)

    def gap(q):
        data.qpos = q
        mujoco.mj_kinematics(model, data)
        left, right = np.flatnonzero(model.geom_bodyid).reshape(2, 3)
        return min(mujoco.mj_geomDistance(model, data, a, b, 1, None) for a in left for b in right)

    true = np.array([gap(q) for q in qs])
    assert (true < 0).sum() > 50 and (ours[true < 0] < 0).all()
    assert (ours[true > 2 * body.overshoot] > 0).all()


def test_arms_that_meet_at_home_are_still_kept_apart(arm):
    crossed = join({"a": arm, "b": arm}, {"b": [0.5, -0.5, 0, 0, 0, np.pi / 2]}).body
    centres, (i, j) = np.array(crossed.centres(np.zeros(4))), np.array(crossed.pairs).T
    assert np.min(np.linalg.norm(centres[i] - centres[j], axis=1)) < 0.1


def test_named_links_may_touch(arm, both):
    free = join({"left": arm, "right": arm}, POSES, may_touch=[("*/fore", "right/f*e")])
    before, after = ({(b.names[i], b.names[j]) for i, j in b.pairs} for b in (both.body, free.body))
    assert before - after == {("left/fore", "right/fore")}
    assert free.left_out["left/fore", "right/fore"] == "they may touch"
    with pytest.raises(ValueError, match="no links of two different robots"):
        join({"left": arm, "right": arm}, POSES, may_touch=[("left/fore", "left/foot")])


def test_a_joined_robot_is_joined_again_and_changed(arm, both):
    three = join({"": both, "far": arm}, {"": [0, 0, 1], "far": np.eye(4)})
    assert three.joint_names[1::3] == ("left/bend", "far/turn") and len(three.body.radii) == 27
    held = both.with_body(8, attach={"right/fore": [[0.3, 0, 0, 0.05]]}).body
    assert len(held.radii) == 9 and held.names[8] == "attached to right/fore"
    assert any(held.names[i].startswith("left/") for i, j in held.pairs if j == 8)


def test_it_is_saved_and_read_from_a_scenario(both, tmp_path):
    assert robot_from_data(json.loads(json.dumps(robot_to_data(both))))._description == (
        both._description
    )
    written(tmp_path, SWING, "swing.xml")
    one = {"kind": "mjcf", "file": "swing.xml", "body": {"count": 9}}
    listed = {name: one | {"pose": pose} for name, pose in POSES.items()}
    read = read_system(Table("system", {"kind": "joined", "robots": listed}), Sources(tmp_path))
    assert read._description == both._description


def test_a_mounted_robot_keeps_its_payload_and_hangs_in_the_same_gravity(tmp_path):
    path, over = written(tmp_path, ARM), {"": [0, 0, 2, np.pi, 0, 0]}
    upright, hung = (
        cj.systems.from_urdf(path, payload=1.0, gravity=[0, 0, g]) for g in (-9.81, 9.81)
    )
    state = np.array([0.3, -0.8]), np.array([1.0, 2.0])
    for robot in upright, hung:
        np.testing.assert_allclose(join({"": robot}, over).bias(*state), hung.bias(*state))


@pytest.mark.parametrize(
    ("poses", "message"),
    [
        (None, "mounted at one pose"),
        ({"c": [1, 0, 0]}, "for some of"),
        ({"a": [1, 0]}, "must be a 4×4 matrix"),
        ({"a": [1, 0, np.nan]}, "finite"),
        ({"a": np.diag([1, 1, -1, 1])}, "must hold a rotation"),
        ({"a": np.eye(4) + np.eye(4, k=-3)}, "position in its last column"),
    ],
)
def test_bad_poses(arm, poses, message):
    with pytest.raises(ValueError, match=message):
        join({"a": arm, "b": arm}, poses)


def test_robots_that_do_not_go_together(arm, both, tmp_path):
    path = written(tmp_path, ARM)
    for other, message in [
        (cj.systems.from_urdf(path, dynamics=False), "take forces"),
        (cj.systems.from_urdf(path, gravity=[0, 0, -1.6]), "disagree on gravity"),
        (cj.systems.DoubleIntegrator(2), "from_urdf or from_mjcf"),
    ]:
        with pytest.raises(ValueError, match=message):
            join({"a": arm, "b": other}, {"b": [1, 0, 0]})
    with pytest.raises(ValueError, match="stand twice"):
        join({"": both, "left": arm}, {"left": [1, 0, 0]})


def test_a_fit_is_kept_on_disk_by_its_content(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    fits, fit = [], fitting._new_cover
    monkeypatch.setattr(fitting, "_new_cover", lambda *key: fits.append(1) or fit(*key))
    text = """<robot name="r"><link name="a"><visual><geometry><sphere radius="1"/></geometry>
      </visual></link><link name="b"><collision><geometry><mesh filename="b.obj"/></geometry>
      </collision></link><joint name="j" type="continuous"><parent link="a"/><child link="b"/>
      </joint></robot>"""

    def radius_in_a_new_process(folder, size):
        fitting._fit.cache_clear(), fitting._cover_of.cache_clear()
        corners = "".join(f"v {x} {y} {z}\n" for x, y, z in size * np.eye(4)[:, :3])
        written(tmp_path, corners + "f 1 2 3\nf 1 2 4\nf 1 3 4\nf 2 3 4\n", f"{folder}/b.obj")
        robot = cj.systems.from_urdf(written(tmp_path, text, f"{folder}/r.urdf"), dynamics=False)
        with pytest.warns(UserWarning, match="drawn but have no collision geometry"):
            return float(robot.with_body(1).body.radii[0])

    first = radius_in_a_new_process("here", 0.1)
    assert radius_in_a_new_process("there", 0.1) == first and len(fits) == 1
    assert radius_in_a_new_process("here", 0.2) > 1.9 * first and len(fits) == 2
    for path in (tmp_path / "cbfjax" / "bodies").iterdir():
        path.write_bytes(path.read_bytes()[:-1])
    assert radius_in_a_new_process("here", 0.1) == first and len(fits) == 3
