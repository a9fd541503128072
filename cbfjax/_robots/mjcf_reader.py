"""A robot out of a model that MuJoCo has compiled. What is not modelled is refused."""

import math
import warnings
from typing import TYPE_CHECKING

import numpy as np

from .description import MOST_LINKS, Description, Joint, Link, Site, frozen, moments_of, pose
from .mjcf_actuators import (
    check_tendons,
    driven_joints,
    is_on,
    joint_name,
    joints_above,
    kind_of,
    read_actuators,
    tendon_limits,
)
from .mjcf_shapes import body_name, contacts_of, frame_of, scenery_of, shapes_of

if TYPE_CHECKING:
    from mujoco import MjModel

_UNMODELLED = {
    "dof_dampingpoly": "nonlinear damping",
    "jnt_stiffnesspoly": "a nonlinear spring",
    "jnt_springyield": "a spring that yields",
    "jnt_actgravcomp": "actuatorgravcomp",
}


def describe_mjcf(
    model: "MjModel", root: str | None, locked: set[str], dynamics: bool
) -> Description:
    bodies = _robot_bodies(model, root)
    if len(bodies) > MOST_LINKS:
        raise ValueError(f"It has more than the limit of {MOST_LINKS} bodies.")
    numbers = [j for j in range(model.njnt) if model.jnt_bodyid[j] in bodies]
    joints = {j: _joint(model, j) for j in numbers}
    moving = {j for j in numbers if joints[j].name not in locked}
    _apply_equalities(model, joints, moving)
    actuators = None
    if dynamics:
        _check_modelled(model, bodies, moving)
        actuators = read_actuators(model, joints, moving)
    links: list[Link] = []
    ends = {0: -1}
    for body in bodies:
        # Each joint gets a nameless link at its anchor, and the body is fixed to the last.
        parent = ends[model.body_parentid[body]]
        origin = frame_of(model.body_quat[body], model.body_pos[body])
        for j in (j for j in numbers if model.jnt_bodyid[j] == body):
            anchor = frozen(origin @ pose(position=model.jnt_pos[j]))
            links.append(Link("", parent, anchor, joints[j]))
            parent, origin = len(links) - 1, pose(position=-model.jnt_pos[j])
        ends[body] = len(links)
        links.append(_link(model, body, parent, origin))
    sites = (
        Site(site.name, ends[site.bodyid[0]], frozen(frame_of(site.quat, site.pos)))
        for site in map(model.site, range(model.nsite))
        if site.name and site.bodyid[0] in bodies
    )
    return Description(
        tuple(links),
        actuators,
        *contacts_of(model, bodies),
        home=_home(model, joints),
        tendons=tendon_limits(model, joints, moving),
        scenery=scenery_of(model, bodies),
        sites=tuple(sites),
    )


def _robot_bodies(model: "MjModel", root: str | None) -> list[int]:
    """The trees that are the robot. The rest of the model is its scene."""
    tops = {body_name(model, b): b for b in range(1, model.nbody) if model.body_parentid[b] == 0}
    tree_of = model.body_rootid[model.jnt_bodyid]
    if root is None:
        driven = [j for i in range(len(model.actuator_trnid)) for j in driven_joints(model, i)]
        chosen = set(tree_of[driven] if driven else tree_of)
        loose = {*tree_of, *np.flatnonzero(model.body_mocapid >= 0)} - chosen
        if scene := [name for name, body in tops.items() if body in loose]:
            warnings.warn(
                f"The bodies {scene} have no actuator, so they are taken for the scene. They can "
                "move, so robot.scenery leaves them out. Name the robot's first body as root= to "
                "say so.",
                stacklevel=2,
            )
    elif root in tops:
        chosen = {tops[root]}
    else:
        raise ValueError(f"root must be a child of <worldbody>, one of {[*tops]}; got {root!r}.")
    return [body for body in range(1, model.nbody) if model.body_rootid[body] in chosen]


def _joint(model: "MjModel", j: int) -> Joint:
    kind, dof, position = kind_of(model, "jnt_type", j), model.jnt_dofadr[j], model.jnt_qposadr[j]
    if kind not in ("hinge", "slide"):
        return Joint(joint_name(model, j), kind)
    unlimited = (-math.inf, math.inf)
    return Joint(
        joint_name(model, j),
        kind,
        frozen(model.jnt_axis[j]),
        zero=float(model.qpos0[position]),
        free=kind == "hinge" and not model.jnt_limited[j],
        travel=frozen(model.jnt_range[j]) if model.jnt_limited[j] else unlimited,
        effort=frozen(model.jnt_actfrcrange[j]) if model.jnt_actfrclimited[j] else unlimited,
        damping=float(model.dof_damping[dof]) * is_on(model, "DAMPER"),
        friction=float(model.dof_frictionloss[dof]) * is_on(model, "FRICTIONLOSS", "CONSTRAINT"),
        armature=float(model.dof_armature[dof]),
        spring=(
            float(model.jnt_stiffness[j]) * is_on(model, "SPRING"),
            float(model.qpos_spring[position]),
        ),
    )


def gravity_of(model: "MjModel") -> np.ndarray:
    return model.opt.gravity * is_on(model, "GRAVITY")


def _apply_equalities(model: "MjModel", joints: dict[int, Joint], moving: set[int]) -> None:
    """A linear equality of two joints is a mimic joint. Any other that can move closes a loop."""
    loops, looped = [], set[int]()
    for e in np.flatnonzero(model.eq_active0 * is_on(model, "EQUALITY", "CONSTRAINT")):
        kind, first, second = kind_of(model, "eq_type", e), model.eq_obj1id[e], model.eq_obj2id[e]
        label = f"The {kind} equality {model.equality(e).name or int(e)!r}"
        if kind == "joint" and first not in moving and second not in moving:
            continue
        if kind == "joint":
            offset, slope, *higher = map(float, model.eq_data[e, :5])
            if first not in moving or second not in joints or any(higher) or joints[first].mimic:
                raise ValueError(
                    f"{label} must make {joint_name(model, first)!r} a linear function of one "
                    "other joint of the robot. Lock its joints, or remove it."
                )
            offset += joints[first].zero - slope * joints[second].zero
            joints[first] = joints[first]._replace(mimic=(joints[second].name, slope, offset))
        elif kind in ("connect", "weld"):
            if kind_of(model, "eq_objtype", e) == "site":
                first, second = model.site_bodyid[[first, second]]
            between = f"between {body_name(model, first)!r} and {body_name(model, second)!r}"
            if not (loop := (joints_above(model, first) ^ joints_above(model, second)) & moving):
                continue
            if (model.body_mocapid[model.body_rootid[[first, second]]] >= 0).any():
                message = f"{label} {between} pulls toward a mocap target, so it is left out."
                warnings.warn(message, stacklevel=2)
            else:
                loops.append(f"{label} closes a loop {between}.")
                looped |= loop
        elif not kind.startswith("flex"):  # a flex is judged with the shapes
            raise ValueError(f"{label} is not modelled. Replace it with joint equalities.")
    if loops:
        names = [joints[j].name for j in sorted(looped)]
        raise ValueError(f"{' '.join(loops)} Pass lock={names}, or use joint equalities instead.")


def _check_modelled(model: "MjModel", bodies: list[int], moving: set[int]) -> None:
    way_out = "is not modelled. Remove it, or pass dynamics=False."
    if model.opt.density or model.opt.viscosity:
        raise ValueError(f"The fluid of <option density viscosity> {way_out}")
    for body in bodies:
        if model.body_plugin[body] >= 0:
            raise ValueError(f"The plugin of {body_name(model, body)!r} {way_out}")
    for field, feature in _UNMODELLED.items():
        for j in sorted(moving) if hasattr(model, field) else ():
            value = getattr(model, field)[model.jnt_dofadr[j] if field[:3] == "dof" else j]
            if np.any(value[np.isfinite(value)]):
                raise ValueError(f"Joint {joint_name(model, j)!r} has {feature}, which {way_out}")
    check_tendons(model, moving)


def _link(model: "MjModel", body: int, parent: int, origin: np.ndarray) -> Link:
    centre = frame_of(model.body_iquat[body], model.body_ipos[body])
    moments = moments_of(model.body_mass[body], np.diag(model.body_inertia[body]), centre)
    # With springs and dampers both off, MuJoCo computes no passive force at all.
    lift = float(model.body_gravcomp[body]) * (is_on(model, "SPRING") or is_on(model, "DAMPER"))
    found, visible = shapes_of(model, body), bool(body in model.geom_bodyid)
    name = body_name(model, body)
    return Link(name, parent, frozen(origin), None, frozen(moments), lift, found, visible)


def _home(model: "MjModel", joints: dict[int, Joint]) -> tuple[tuple[str, float], ...]:
    keys = [model.key(k) for k in range(model.nkey) if model.key(k).name == "home"]
    return tuple(
        (joint.name, float(key.qpos[model.jnt_qposadr[j]]))
        for key in keys
        for j, joint in joints.items()
    )
