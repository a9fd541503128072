"""Regions, policies and robots that the benchmarks and the tests share."""

import importlib.util
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import cbfjax as cj
from benchmarks.hostile import turned

HEXAGON_NORMALS = np.array([[1, 0], [-1, 0], [1, 1], [1, -1], [-1, 1], [-1, -1.0]])
HEXAGON_OFFSETS = np.pi * np.array([0.5, 0.5, 1, 1, 1, 1])


def hexagon():
    return cj.Region.from_halfspaces(HEXAGON_NORMALS, HEXAGON_OFFSETS)


def ell():
    return cj.Region.box([0, 0], [4, 1]) | cj.Region.box([3, 0], [4, 4])


def ring():
    """A corridor 1 m wide around a 4 m square."""
    return ell() | cj.Region.box([0, 3], [4, 4]) | cj.Region.box([0, 0], [1, 4])


def arm_filter(gamma=10.0, **options):
    return cj.SafetyFilter(cj.systems.TwoLinkArm(), cj.SafeSet(hexagon(), gamma, 0.1), **options)


def point_filter(region, gamma=2.0, epsilon=0.1, velocity=None, **options):
    system = cj.systems.DoubleIntegrator(region.dim)
    return cj.SafetyFilter(system, cj.SafeSet(region, gamma, epsilon, velocity), **options)


def paper_policy(t, x):
    """The paper's computed torque, for uniform rods of 1 kg and 1 m."""
    amplitude, frequency = jnp.array([np.pi, np.pi / 2]), jnp.array([1.0, 4.0])
    r, rate = amplitude * jnp.sin(frequency * t), amplitude * frequency * jnp.cos(frequency * t)
    a = -(frequency**2) * r - (x[2:] - rate) - (x[:2] - r)
    cos, sin = jnp.cos(x[1]), jnp.sin(x[1])
    shoulder = (5 / 3 + cos) * a[0] + (1 / 3 + cos / 2) * a[1] - sin * x[3] * (x[2] + x[3] / 2)
    return jnp.stack([shoulder, (1 / 3 + cos / 2) * a[0] + a[1] / 3 + sin * x[2] ** 2 / 2])


def hostile(size, m, holds):
    """A policy that pushes with about `size` on each input, one way for about `holds` steps."""
    return cj.StatefulPolicy(
        jax.tree_util.Partial(_push, jnp.asarray(size, float), jnp.asarray(holds, float)),
        jax.tree_util.Partial(_first_push, jnp.zeros(m)),
    )


def _first_push(zeros, key, x0):
    return zeros + jax.random.normal(key, zeros.shape)


def _push(size, holds, t, x, direction, key):
    direction = turned(direction, key, holds)
    return size * direction, direction


def panda_urdf():
    return Path(importlib.util.find_spec("frax").origin).parent / "assets/franka_panda/panda.urdf"


def mujoco_model(urdf):
    """The URDF as MuJoCo reads it, without shapes, and with its own limits turned off."""
    from xml.etree import ElementTree

    import mujoco

    root = ElementTree.parse(urdf).getroot()
    for link in root.findall("link"):
        link[:] = link.findall("inertial")
    model = mujoco.MjModel.from_xml_string(ElementTree.tostring(root, encoding="unicode"))
    model.jnt_limited[:] = model.jnt_actfrclimited[:] = 0
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
    return model
