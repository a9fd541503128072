"""MuJoCo's actuators as a constant map from inputs to joint forces, with a limit on each input."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from .description import Actuator, Joint, frozen

if TYPE_CHECKING:
    from mujoco import MjModel

_ENUMS = {
    "jnt_type": "mjtJoint",
    "geom_type": "mjtGeom",
    "eq_type": "mjtEq",
    "eq_objtype": "mjtObj",
    "wrap_type": "mjtWrap",
    "actuator_trntype": "mjtTrn",
    "actuator_dyntype": "mjtDyn",
    "actuator_gaintype": "mjtGain",
    "actuator_biastype": "mjtBias",
}
_WAY_OUT = "Lock its joints, remove it, or pass dynamics=False."


def kind_of(model: "MjModel", field: str, index: int | np.integer) -> str:
    """The word for an entry of one of the model's arrays of types, such as "hinge"."""
    import mujoco

    member = getattr(mujoco, _ENUMS[field])(int(getattr(model, field)[index]))
    return member.name.partition("_")[2].lower()


def is_on(model: "MjModel", *flags: str) -> bool:
    """Whether none of these is disabled in <option><flag>."""
    import mujoco

    bits = (int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{flag}", 0)) for flag in flags)
    return not model.opt.disableflags & sum(bits)


def joint_name(model: "MjModel", joint: int) -> str:
    return model.joint(joint).name or f"joint {joint}"


def actuator_name(model: "MjModel", actuator: int) -> str:
    return model.actuator(actuator).name or f"actuator {actuator}"


def _tendon_joints(model: "MjModel", tendon: int) -> dict[int, float]:
    """The coefficients of a fixed tendon. A spatial one has none."""
    wraps = range(model.tendon_adr[tendon], model.tendon_adr[tendon] + model.tendon_num[tendon])
    fixed = (wrap for wrap in wraps if kind_of(model, "wrap_type", wrap) == "joint")
    return {int(model.wrap_objid[wrap]): float(model.wrap_prm[wrap]) for wrap in fixed}


def driven_joints(model: "MjModel", actuator: int) -> dict[int, float]:
    """Each joint's force for a unit force of the actuator. Empty if that is not a constant."""
    kind, target = kind_of(model, "actuator_trntype", actuator), model.actuator_trnid[actuator, 0]
    gear = float(_entry(model, "gear", actuator, "outadr")[0])
    if kind == "tendon":
        return {joint: gear * share for joint, share in _tendon_joints(model, target).items()}
    return {int(target): gear} if kind in ("joint", "jointinparent") else {}


def _entry(model: "MjModel", field: str, actuator: int, address: str) -> Any:
    """Since an actuator may have several controls, some arrays are reached through an address."""
    addresses = getattr(model, f"actuator_{address}", None)
    values = getattr(model, f"actuator_{field}")
    return values[actuator if addresses is None else addresses[actuator]]


def tendon_limits(
    model: "MjModel", joints: dict[int, Joint], moving: set[int]
) -> tuple[Actuator, ...]:
    """The range of each fixed tendon on the robot's joints. Any other range is refused."""
    limits = []
    for tendon in np.flatnonzero(model.tendon_limited).tolist():
        name, gears = model.tendon(tendon).name or str(tendon), _tendon_joints(model, tendon)
        if gears and gears.keys() <= joints.keys():
            named = tuple((joints[j].name, gear) for j, gear in gears.items())
            limits.append(Actuator(name, named, frozen(model.tendon_range[tendon])))
        elif _moves_with(model, tendon, moving):
            raise ValueError(
                f"The range of tendon {name!r} is not modelled: only that of a <fixed> tendon on "
                "the robot's own joints is. Lock its joints, or state it as a constraint instead."
            )
    return tuple(limits)


def joints_above(model: "MjModel", body: int) -> set[int]:
    own = set(np.flatnonzero(model.jnt_bodyid == body).tolist())
    return own | joints_above(model, model.body_parentid[body]) if body else own


def _moves_with(model: "MjModel", tendon: int, moving: set[int]) -> bool:
    joints = set(_tendon_joints(model, tendon))
    for wrap in model.tendon_adr[tendon] + np.arange(model.tendon_num[tendon]):
        if (kind := kind_of(model, "wrap_type", wrap)) in ("site", "sphere", "cylinder"):
            bodies = model.site_bodyid if kind == "site" else model.geom_bodyid
            joints |= joints_above(model, bodies[model.wrap_objid[wrap]])
    return bool(joints & moving)


def check_tendons(model: "MjModel", moving: set[int]) -> None:
    fields = "actfrclimited stiffness damping frictionloss armature stiffnesspoly dampingpoly"
    for tendon in range(model.ntendon):
        for field in fields.split() if _moves_with(model, tendon, moving) else ():
            if (
                hasattr(model, f"tendon_{field}")
                and getattr(model, f"tendon_{field}")[tendon].any()
            ):
                name = model.tendon(tendon).name or tendon
                raise ValueError(f"Tendon {name!r} sets {field}, which is not modelled. {_WAY_OUT}")


def read_actuators(
    model: "MjModel", joints: dict[int, Joint], moving: set[int]
) -> tuple[Actuator, ...] | None:
    """The robot's actuators. Their own damping and armature are added to `joints`."""
    actuators, servos, lagging, clamped = [], list[str](), list[str](), set[int]()
    for a in range(len(model.actuator_trnid)):
        name, driven = actuator_name(model, a), driven_joints(model, a)
        if not driven:
            raise ValueError(f"Actuator {name!r} must drive a joint or a fixed tendon. {_WAY_OUT}")
        if not moving & {*driven}:
            continue
        _add_rotor(model, a, name, driven, joints)  # A motor that is off still has its rotor.
        in_disabled_group = int(model.opt.disableactuator) >> abs(int(model.actuator_group[a])) & 1
        if in_disabled_group or not is_on(model, "ACTUATION"):
            continue
        gain, ranges = _settled_gain(model, a), [np.array([-math.inf, math.inf])]
        if gain is not None:
            ranges += _command_ranges(model, a)
        if not is_plain_motor(model, a):
            (servos if gain is None else lagging).append(name)
            # Its input becomes the joint's own force, where it drives one joint.
            per_input = 1 / (next(iter(driven.values())) or 1) if len(driven) == 1 else 1.0
            ranges[1:] = [np.sort(one * gain / per_input) for one in ranges[1:]]
            gain = per_input
        assert gain is not None
        gears = {j: gain * gear for j, gear in driven.items() if j in moving and gain * gear}
        if gears and model.actuator_forcelimited[a]:
            ranges.append(np.sort(model.actuator_forcerange[a] / gain))
        for j in (j for j in gears if np.isfinite(joints[j].effort).any()):
            if j in clamped:
                raise ValueError(
                    f"Several actuators share the actuatorfrcrange of {joints[j].name!r}. Give "
                    "each a forcerange instead."
                )
            clamped.add(j)
            ranges.append(np.sort(np.array(joints[j].effort) / gears[j]))
        limits = float(np.max(ranges, axis=0)[0]), float(np.min(ranges, axis=0)[1])
        actuators.append(Actuator(name, tuple((joints[j].name, gears[j]) for j in gears), limits))
    is_driven = any(
        joints.keys() & driven_joints(model, a) for a in range(len(model.actuator_trnid))
    )
    if is_driven and not actuators:
        raise ValueError(
            "No actuator drives a joint that moves. Lock fewer joints, and see whether <option> "
            "disables actuation or the actuators' group."
        )
    if lagging:
        warnings.warn(
            f"The motors {lagging} act through a delay or through dynamics of their own, which the "
            "model leaves out. Their inputs are their forces. Design with an Uncertainty for it.",
            stacklevel=2,
        )
    if servos:
        warnings.warn(
            f"The actuators {servos} are not plain motors, so their inputs are their forces and "
            "not their ctrl. To command a servo, pass dynamics=False and use a SetpointFilter.",
            stacklevel=2,
        )
    return tuple(actuators) or None


def _settled_gain(model: "MjModel", a: int) -> float | None:
    """The force for a ctrl or an activation of 1, if it is that multiple and nothing else."""
    kinds = [kind_of(model, f"actuator_{part}type", a) for part in ("dyn", "gain", "bias")]
    unbiased = kinds[2] == "none" or (kinds[2] == "affine" and not model.actuator_biasprm[a].any())
    linear = kinds[0] in ("none", "filter", "filterexact", "integrator") and kinds[1] == "fixed"
    is_motor = linear and unbiased and model.actuator_plugin[a] < 0
    return float(model.actuator_gainprm[a, 0]) if is_motor else None


def is_plain_motor(model: "MjModel", a: int) -> bool:
    delayed = hasattr(model, "actuator_delay") and model.actuator_delay[a]
    instant = kind_of(model, "actuator_dyntype", a) == "none" and not delayed
    return instant and _settled_gain(model, a) is not None


def _command_ranges(model: "MjModel", a: int) -> list[np.ndarray]:
    """What bounds the number that the gain multiplies. A filter stays in the range of its ctrl."""
    ranges = [model.actuator_actrange[a]] if model.actuator_actlimited[a] else []
    integrates = kind_of(model, "actuator_dyntype", a) == "integrator"
    if _entry(model, "ctrllimited", a, "ctrladr") and not integrates:
        ranges.append(_entry(model, "ctrlrange", a, "ctrladr"))
    return ranges


def _add_rotor(
    model: "MjModel", a: int, name: str, driven: dict[int, float], joints: dict[int, Joint]
) -> None:
    damping, armature, nonlinear = (
        getattr(model, f"actuator_{field}")[a] if hasattr(model, f"actuator_{field}") else 0.0
        for field in ("damping", "armature", "dampingpoly")
    )
    if np.any(nonlinear) or (len(driven) > 1 and (damping or armature)):
        raise ValueError(
            f"The damping or armature of actuator {name!r} is not modelled. {_WAY_OUT}"
        )
    for j in driven.keys() & joints.keys():
        joints[j] = joints[j]._replace(
            damping=joints[j].damping + float(damping) * is_on(model, "DAMPER") * driven[j] ** 2,
            armature=joints[j].armature + float(armature) * driven[j] ** 2,
        )
