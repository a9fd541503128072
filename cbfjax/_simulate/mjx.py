"""A MuJoCo model, stepped by MJX, in the coordinates of a robot that was read from it."""

import contextlib
import copy
import math
import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._extras import import_extra
from .._robots.description import Description
from .._robots.mjcf_actuators import actuator_name, driven_joints, joint_name, kind_of
from .._robots.robot import DynamicRobot, Robot
from .._systems.base import System

if TYPE_CHECKING:
    from mujoco import MjModel

_LOCKING_ARMATURE = 1e9  # a locked joint gets this inertia, which needs no constraint
_KEPT = "time", "qpos", "qvel", "act", "qacc_warmstart"  # MJX computes the rest again


class _Coordinates(NamedTuple):
    """qpos = rest + spread·q and qvel = rates·v, where q is qpos[positions]."""

    rest: np.ndarray
    spread: np.ndarray
    rates: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray


class _Servos(NamedTuple):
    """Each actuator has no force at q if it is aimed at offset + slope·q. Others' are 0."""

    offset: np.ndarray
    slope: np.ndarray
    stored: np.ndarray  # act = stored·aim, for a servo that has settled
    integrates: np.ndarray  # its control is the rate of its aim

    def aim(self, q: Array) -> Array:
        return self.offset + self.slope @ q

    def control(self, q: Array, later: Array, act: Array, h: float) -> Array:
        """For a step of `h` in which the set-point goes from `q` to `later`."""
        return jnp.where(self.integrates, (self.aim(later) - act @ self.stored) / h, self.aim(q))


def mjx_functions(source: "str | os.PathLike[str] | MjModel", robot: System) -> tuple:
    """The `step`, `init` and `sense` of a plant."""
    mujoco = import_extra("mujoco", "mjx")
    with contextlib.redirect_stdout(sys.stderr):  # it prints which back ends it lacks
        mjx = import_extra("mujoco.mjx", "mjx")
    if not isinstance(robot, Robot):
        raise ValueError(f"robot must come from systems.from_mjcf, got {type(robot).__name__}.")
    is_file = isinstance(source, str | os.PathLike)
    model: "MjModel" = mujoco.MjModel.from_xml_path(str(source)) if is_file else copy.copy(source)
    if not isinstance(model, mujoco.MjModel):
        raise ValueError(f"model must be an MJCF file or a mujoco.MjModel, got {source!r}.")
    joints = {joint_name(model, j): j for j in range(model.njnt)}
    if lacking := [name for name in robot._description.joints if name not in joints]:
        raise ValueError(f"The model has no joints named {lacking}, which the robot has.")
    layout, where = robot.layout, _coordinates(model, joints, robot)
    by_force = isinstance(robot, DynamicRobot)
    gears = _take_over_actuators(model, joints, robot) if by_force else None
    servos = _servos(model, where)
    names = [name for i, name in enumerate(robot.joint_names) if not servos.slope[:, i].any()]
    if names and not by_force:
        raise ValueError(f"No position servo drives {names}. Read the robot with dynamics=True.")
    try:
        device_model, blank = mjx.put_model(model, impl="jax"), mjx.make_data(model, impl="jax")
    except NotImplementedError as error:
        raise ValueError(f"MJX cannot simulate this model: {error}") from None

    def init(key: Array, x0: Array) -> tuple[dict[str, Array], Array]:
        (q, v), dtype = layout.split(x0), blank.qpos.dtype
        moving = {"qpos": where.rest + where.spread @ q, "qvel": where.rates @ v}
        moving["act"] = servos.stored @ servos.aim(q)
        return {name: moving.get(name, getattr(blank, name)).astype(dtype) for name in _KEPT}, x0

    def step(state: tuple, u: Array, dt: float) -> tuple[tuple, Array]:
        count = math.ceil(dt / model.opt.timestep * (1 - 1e-9))
        h, dtype = dt / count, blank.qpos.dtype
        finer = device_model.tree_replace({"opt.timestep": jnp.asarray(h, dtype)})
        force = blank.qfrc_applied if gears is None else (gears @ u).astype(dtype)

        def one(state: tuple, _: None) -> tuple:
            kept, setpoint = state
            before, v = layout.split(setpoint)
            q = before
            if gears is None:
                q, v = q + h * v + h**2 / 2 * u, v + h * u
            ctrl = servos.control(before, q, kept["act"], h).astype(dtype)
            with jax.numpy_rank_promotion("allow"):
                data = mjx.step(finer, blank.replace(**kept, ctrl=ctrl, qfrc_applied=force))
            return ({name: getattr(data, name) for name in _KEPT}, layout.join(q, v)), None

        state = lax.scan(one, state, length=count)[0]
        q, v = state[0]["qpos"][where.positions], state[0]["qvel"][where.velocities]
        return state, layout.join(q, v)

    return _without_derivative(step), init, None if by_force else lambda state: state[1]


def _coordinates(model: "MjModel", joints: dict[str, int], robot: Robot) -> _Coordinates:
    """Locked joints are also made immovable in `model`."""
    description: Description = robot._description
    rest, names = model.qpos0.copy(), robot.joint_names
    spread, rates = np.zeros((model.nq, robot.n)), np.zeros((model.nv, robot.n))

    def affine(name: str) -> tuple[float, np.ndarray]:
        joint = description.joints[name]
        if joint.mimic is None or joint.locked is not None:
            return joint.locked or 0.0, np.array([float(name == one) for one in names])
        leader, multiplier, offset = joint.mimic
        constant, row = affine(leader)
        return offset + multiplier * constant, multiplier * row

    for name, joint in description.joints.items():
        j, (constant, row) = joints[name], affine(name)
        if not row.any():
            model.dof_armature[model.dof_jntid == j] = _LOCKING_ARMATURE
        if joint.kind in ("hinge", "slide"):
            rest[model.jnt_qposadr[j]] = constant
            spread[model.jnt_qposadr[j]] = rates[model.jnt_dofadr[j]] = row
    own = [joints[name] for name in names]
    return _Coordinates(rest, spread, rates, model.jnt_qposadr[own], model.jnt_dofadr[own])


def _take_over_actuators(model: "MjModel", joints: dict[str, int], robot: Robot) -> np.ndarray:
    """Each joint's force for each input. The actuators are silenced, as the inputs replace them."""
    actuators, gears = robot._description.actuators, np.zeros((model.nv, robot.m))
    each = [one.gears for one in actuators] if actuators else [[(n, 1)] for n in robot.joint_names]
    for column, driven in enumerate(each):
        for name, gear in driven:
            gears[model.jnt_dofadr[joints[name]], column] = gear
    for a in range(len(model.actuator_trnid)):
        if any(gears[model.jnt_dofadr[j]].any() for j in driven_joints(model, a)):
            model.actuator_gainprm[a] = model.actuator_biasprm[a] = 0
    return gears


def _servos(model: "MjModel", where: _Coordinates) -> _Servos:
    if model.nu != len(model.actuator_trnid):
        raise ValueError("An actuator has several controls, which the plant cannot drive.")
    offset, slope = np.zeros(model.nu), np.zeros((model.nu, where.spread.shape[1]))
    stored, integrates = np.zeros((model.na, model.nu)), np.zeros(model.nu, bool)
    for a in range(model.nu):
        gain, (bias, stiffness) = model.actuator_gainprm[a, 0], model.actuator_biasprm[a, :2]
        if gain and stiffness < 0 and kind_of(model, "actuator_biastype", a) == "affine":
            dynamics = _dynamics(model, a)
            integrates[a] = dynamics == "integrator"
            if dynamics != "none":
                stored[model.actuator_actadr[a] + model.actuator_actnum[a] - 1, a] = 1
            lengths = np.zeros(model.nq)
            for j, gear in driven_joints(model, a).items():
                lengths[model.jnt_qposadr[j]] = gear
            offset[a] = -(bias + stiffness * lengths @ where.rest) / gain
            slope[a] = -stiffness * lengths @ where.spread / gain
    return _Servos(offset, slope, stored, integrates)


def _dynamics(model: "MjModel", a: int) -> str:
    """What lies between a servo's control and its aim."""
    kind, gain = (kind_of(model, f"actuator_{part}type", a) for part in ("dyn", "gain"))
    varies = gain != "fixed" and (gain != "affine" or model.actuator_gainprm[a, 1:3].any())
    is_delayed = hasattr(model, "actuator_delay") and model.actuator_delay[a]
    if is_delayed or varies or kind not in ("none", "integrator", "filter", "filterexact"):
        what = "a delay" if is_delayed else f'dyntype="{kind}" and gaintype="{gain}"'
        raise ValueError(
            f"The servo {actuator_name(model, a)!r} has {what}, which the plant cannot drive in "
            "MJX. Use <position> or <intvelocity>, and give a delay as Uncertainty(delay=...)."
        )
    return kind


def _without_derivative(step: Callable[..., tuple]) -> Callable[..., tuple]:
    def refuse(*_: object) -> tuple:
        raise ValueError(
            "MJX's constraint solver has no gradient, which falsify and a descent need. Use "
            "evaluate, estimate_risk, or tune with risk=."
        )

    guarded = jax.custom_jvp(step, nondiff_argnums=(2,))
    guarded.defjvp(refuse)
    return guarded
