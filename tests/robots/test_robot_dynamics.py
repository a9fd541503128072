import equinox as eqx
import jax
import mujoco
import numpy as np
import pytest
from jax.test_util import check_grads
from robot_files import ARM, INERTIAL, random_mjcf, random_urdf, written

import cbfjax as cj
from benchmarks import robots
from cbfjax._kernel import fits_in_kernel


def terms(robot, q, v):
    return robot.mass_matrix(q), robot.bias(q, v)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(s, marks=pytest.mark.slow) for s in range(2, 8))]
)
def test_random_urdf_against_pinocchio_and_mujoco(tmp_path, seed):
    path, rng = written(tmp_path, random_urdf(seed)), np.random.default_rng(seed)
    held, gravity = {"j3": 0.7} if seed % 2 else {}, rng.normal(0, 5, 3)
    robot = cj.systems.from_urdf(path, lock=held, gravity=gravity)
    model, names = robots.urdf_in_mujoco(path, shapes=False), robot.joint_names
    model.opt.gravity = gravity
    assert robot.n == 5 - len(held) and len(robot.masses) == 7 - len(held)
    for q, v in rng.normal(size=(5, 2, robot.n)):
        by_pinocchio = robots.pinocchio_terms(path, names, q, v, held, gravity)
        by_mujoco = robots.mujoco_terms(model, robots.followers(path, names), q, v, held)
        assert robots.disagreement(terms(robot, q, v), by_pinocchio) < 1e-12
        assert robots.disagreement(terms(robot, q, v), by_mujoco) < 1e-9


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 5))]
)
def test_random_mjcf_against_mujoco(tmp_path, seed):
    path = written(tmp_path, random_mjcf(seed), "robot.xml")
    robot, model = cj.systems.from_mjcf(path), mujoco.MjModel.from_xml_path(str(path))
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
    assert robot.inputs.lower.tolist() == [-0.5, -2, -np.inf, -np.inf]
    assert robot.inputs.upper.tolist() == [2, 3, np.inf, np.inf]
    data, rng = mujoco.MjData(model), np.random.default_rng(seed)
    for q, v in rng.normal(size=(5, 2, 5)):
        data.qpos, data.qvel, data.ctrl = q, v, rng.uniform(-0.5, 0.5, 4)
        mujoco.mj_forward(model, data)
        np.testing.assert_allclose(robot.acceleration(np.r_[q, v], data.ctrl), data.qacc, 1e-9)


def test_a_payload_is_a_point_mass_and_a_leaf(tmp_path):
    point = INERTIAL.replace("0.1 0 0", "0.05 0.1 0.2").replace('"2"', '"1.5"')
    point = point.replace("0.02", "0").replace("0.03", "0").replace("0.04", "0")
    loaded = ARM.replace('<link name="tip"/>', f'<link name="tip">{point}</link>')
    robot = cj.systems.from_urdf(
        written(tmp_path, ARM), payload=1.5, payload_position=[0.05, 0.1, 0.2]
    )
    q, v = np.array([[0.3, -0.8], [1.0, 2.0]])
    expected = robots.pinocchio_terms(written(tmp_path, loaded), robot.joint_names, q, v)
    assert robot.payload_link == "tip" and robots.disagreement(terms(robot, q, v), expected) < 1e-12

    def elbow(robot):
        return robot.acceleration(np.r_[q, v], [1.0, 2.0])[1]

    def changed(name, step):
        return elbow(eqx.tree_at(lambda r: getattr(r, name), robot, getattr(robot, name) + step))

    slopes = jax.jit(jax.grad(elbow))(robot)
    for name in "payload", "masses", "gravity":
        difference = float(changed(name, 1e-6) - changed(name, -1e-6)) / 2e-6
        assert abs(difference) > 0.01
        assert float(getattr(slopes, name).sum()) == pytest.approx(difference, rel=1e-6)


@pytest.mark.slow
def test_derivatives_on_a_branched_tree(tmp_path):
    robot = cj.systems.from_urdf(written(tmp_path, random_urdf(2, links=5)))
    x = np.linspace(-0.5, 0.5, 2 * robot.n)
    total = jax.jit(lambda x: robot.acceleration(x, np.ones(robot.m)).sum())
    check_grads(total, (x,), order=1, eps=1e-6)


def test_float32_far_from_the_origin_and_under_strict_promotion(tmp_path):
    near = cj.systems.from_urdf(written(tmp_path, ARM))
    far = cj.systems.from_urdf(written(tmp_path, ARM.replace("0 0 0.5", "300 0 200")))
    x, u = np.float32([0.3, -0.8, 1, 2]), np.float32([1, 2])
    with jax.numpy_dtype_promotion("strict"):
        single = far.acceleration(x, u)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, near.acceleration(np.float64(x), u), 1e-4)


def test_the_dynamics_fit_in_the_native_loop(tmp_path):
    robot = cj.systems.from_urdf(written(tmp_path, random_urdf(0)))
    is_on = fits_in_kernel(lambda x: x + 1, 0.0)
    assert fits_in_kernel(type(robot)._plain_affine, robot, np.zeros(10)) == is_on
