"""The pose and the Jacobian of a named frame, against Pinocchio and MuJoCo."""

import jax
import mujoco
import numpy as np
import pinocchio
import pytest
from robot_files import ARM, random_mjcf, random_urdf, written

import cbfjax as cj
from cbfjax._robots.tree import joint_laws
from cbfjax._store.robots import robot_from_data, robot_to_data


def everything(robot, q, frames):
    return jax.jit(lambda q: [(robot.pose(q, one), robot.jacobian(q, one)) for one in frames])(q)


def test_links_against_pinocchio(tmp_path):
    path = written(tmp_path, random_urdf(1))
    robot = cj.systems.from_urdf(path, lock={"j3": 0.7}, dynamics=False)
    model, q = pinocchio.buildModelFromUrdf(str(path)), np.array([0.4, -0.2, 1.3, 0.1])
    data, joints = model.createData(), model.joints[1:]
    laws, offsets = joint_laws(robot._description, model.names[1:])
    angles = zip(laws @ q + offsets, joints, strict=True)
    full = np.concatenate([[a] if j.nq == 1 else [np.cos(a), np.sin(a)] for a, j in angles])
    pinocchio.framesForwardKinematics(model, data, full)
    frames, axes = ["l0", "l2", "l3", "l6", "l8"], pinocchio.LOCAL_WORLD_ALIGNED
    for name, (pose, jacobian) in zip(frames, everything(robot, q, frames), strict=True):
        number = model.getFrameId(name)
        np.testing.assert_allclose(pose, data.oMf[number].homogeneous, atol=1e-12)
        expected = pinocchio.computeFrameJacobian(model, data, full, number, axes) @ laws
        np.testing.assert_allclose(jacobian, expected, atol=1e-12)


def test_bodies_and_sites_against_mujoco(tmp_path):
    site = '<site name="{}" pos="0.1 -0.2 0.3" euler="0.3 1 -2"/></body>'
    text = random_mjcf(0).replace("</body>", site.format("tip"), 1)
    text = text.replace("</body></worldbody>", site.format("body 1") + "</worldbody>")
    path = written(tmp_path, text, "robot.xml")
    robot = robot_from_data(robot_to_data(cj.systems.from_mjcf(path, dynamics=False)))
    assert {"tip", "body 1", "site:body 1"} <= {*robot.frames}
    model, q = mujoco.MjModel.from_xml_path(str(path)), np.linspace(-0.7, 0.9, 5)
    data, rates = mujoco.MjData(model), np.zeros((6, 5))
    data.qpos = q
    mujoco.mj_forward(model, data)
    theirs = {"tip": "tip", "site:body 1": "body 1", "body 1": 1, "body 4": 4}
    for key, (pose, jacobian) in zip(theirs.values(), everything(robot, q, theirs), strict=True):
        is_site = isinstance(key, str)
        one = (data.site if is_site else data.body)(key)
        (mujoco.mj_jacSite if is_site else mujoco.mj_jacBody)(
            model, data, rates[:3], rates[3:], one.id
        )
        np.testing.assert_allclose(pose[:3], np.c_[one.xmat.reshape(3, 3), one.xpos], atol=1e-12)
        np.testing.assert_allclose(jacobian, rates, atol=1e-12)


def test_precision_derivatives_and_mistakes(tmp_path):
    robot, q = cj.systems.from_urdf(written(tmp_path, ARM)), np.float32([0.3, -0.8])
    slopes = jax.jit(jax.jacrev(lambda q: robot.pose(q, "tip")[:3, 3]))(q)
    jacobian = robot.jacobian(q, "tip")
    assert jacobian.dtype == slopes.dtype == np.float32
    np.testing.assert_allclose(slopes, jacobian[:3], atol=1e-6)
    with pytest.raises(ValueError, match=r"no frame 'hand'. The frames are .*'tip'"):
        robot.pose(q, "hand")
    with pytest.raises(ValueError, match=r"q must have shape \(2,\)"):
        robot.jacobian(np.zeros(4), "tip")
