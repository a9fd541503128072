import equinox as eqx
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.cases import mujoco_model, panda_urdf

SLIDER = """<?xml version="1.0"?>
<robot name="slider">
  <link name="base"/>
  <link name="cart"><inertial><mass value="2"/>
    <inertia ixx="1" iyy="1" izz="1" ixy="0" ixz="0" iyz="0"/></inertial></link>
  <link name="rod"><inertial><origin xyz="0.1 0 0.4" rpy="0.3 0.2 0.1"/><mass value="0.5"/>
    <inertia ixx="0.03" iyy="0.04" izz="0.02" ixy="0" ixz="0" iyz="0"/></inertial></link>
  <joint name="rail" type="prismatic"><parent link="base"/><child link="cart"/><axis xyz="1 0 0"/>
    <limit lower="-1" upper="2" effort="30" velocity="4"/><dynamics damping="0.7"/></joint>
  <joint name="pivot" type="continuous"><parent link="cart"/><child link="rod"/>
    <origin xyz="0 0.1 0" rpy="0 0 0.4"/><axis xyz="0 1 0"/></joint>
</robot>"""


def lagrangian_acceleration(lagrangian, x, force):
    q, v = jnp.split(x, 2)
    momentum = jax.grad(lagrangian, 1)
    right = force + jax.grad(lagrangian)(q, v) - jax.jacfwd(momentum)(q, v) @ v
    return jnp.linalg.solve(jax.jacfwd(momentum, 1)(q, v), right)


def test_arm_against_its_lagrangian():
    masses, lengths = jnp.array([1.3, 0.6]), jnp.array([0.8, 1.7])

    def centres(q):
        links = lengths[:, None] * jnp.stack([jnp.cos(jnp.cumsum(q)), jnp.sin(jnp.cumsum(q))], 1)
        return jnp.cumsum(links, axis=0) - links / 2

    def lagrangian(q, v):
        where, speed = jax.jvp(centres, (q,), (v,))
        spin = lengths**2 / 12 * jnp.cumsum(v) ** 2
        return masses @ ((jnp.sum(speed**2, axis=1) + spin) / 2 - 9.81 * where[:, 1])

    x, u = jnp.array([0.3, -1.1, 2.0, 0.7]), jnp.array([3.0, -2.0])
    arm, expected = (
        cj.systems.TwoLinkArm(masses, lengths, 9.81),
        lagrangian_acceleration(lagrangian, x, u),
    )
    np.testing.assert_allclose(arm.acceleration(x, u), expected)
    same = cj.systems.from_mass_matrix(arm.mass_matrix, arm.bias, 2)
    np.testing.assert_allclose(same.acceleration(x, u), expected)


def test_cart_pole_against_its_lagrangian():
    def lagrangian(q, v):
        bob = jnp.stack([v[0] + 0.5 * jnp.cos(q[1]) * v[1], 0.5 * jnp.sin(q[1]) * v[1]])
        return v[0] ** 2 / 2 + 0.1 * (bob @ bob / 2 - 9.81 * 0.5 * jnp.cos(q[1]))

    x = jnp.array([0.3, -0.8, 2.0, 0.7])
    expected = lagrangian_acceleration(lagrangian, x, jnp.array([3.0, 0]))
    np.testing.assert_allclose(cj.systems.CartPole().acceleration(x, [3.0]), expected)


def test_the_weights_of_learnt_dynamics_are_leaves():
    net = eqx.nn.MLP(2, 1, 4, 1, key=jax.random.key(0))
    system = cj.systems.from_functions(net, lambda x: jnp.eye(1), 1, 1)
    slopes = jax.jit(jax.grad(lambda s: s.acceleration([0.1, 0.2], [0.0])[0]))(system)
    assert jax.tree.leaves(slopes)[-1] == 1


def test_functions_of_the_wrong_shape_are_named():
    with pytest.raises(ValueError, match=r"g2\(x\) must return shape \(2, 1\), got \(2,\)"):
        cj.systems.from_functions(lambda x: x[:2], lambda x: x[:2], 2, 1)


@pytest.fixture
def slider(tmp_path):
    (tmp_path / "slider.urdf").write_text(SLIDER)
    return tmp_path / "slider.urdf"


@pytest.mark.parametrize("which", ["panda", "slider"])
def test_urdf_against_mujoco(which, slider):
    path = panda_urdf() if which == "panda" else slider
    robot, model = cj.systems.from_urdf(path), mujoco_model(path)
    data, rng = mujoco.MjData(model), np.random.default_rng(0)
    data.qpos, data.qvel, data.qfrc_applied = rng.normal(size=(3, robot.n))
    mujoco.mj_forward(model, data)
    x, acceleration = np.r_[data.qpos, data.qvel], jax.jit(lambda *a: robot.acceleration(*a))
    np.testing.assert_allclose(acceleration(x, data.qfrc_applied), data.qacc, rtol=1e-5, atol=1e-6)
    assert jax.eval_shape(acceleration, np.float32(x), data.qfrc_applied).dtype == np.float32


def test_urdf_limits(slider):
    panda, robot = cj.systems.from_urdf(panda_urdf()), cj.systems.from_urdf(slider)
    assert panda.inputs.upper.tolist() == [87] * 4 + [12] * 3
    assert panda.velocity.lower[6] == -2.61 and panda.region.bounds[1][3] == pytest.approx(-0.0698)
    assert robot.joint_names == ("rail", "pivot") and robot.inputs.upper.tolist() == [30, np.inf]
    assert robot.joint_units == ("m", "rad")
    np.testing.assert_allclose(robot.region.bounds, [[-1, -1e4], [2, 1e4]])
