"""Robot files as Pinocchio and MuJoCo read them, to check the dynamics and to judge contact."""

import re
from pathlib import Path
from xml.etree import ElementTree

import mujoco
import numpy as np
import trimesh

import cbfjax as cj
from cbfjax._scenario.sources import installed_file

# frax's Panda names meshes that its package lacks. This one has them, and a hand with fingers.
PANDA = "example-robot-data:panda_description/urdf/panda.urdf"
PANDA_SRDF = "example-robot-data:panda_description/srdf/panda.srdf"
PANDA_LOCK = {"panda_finger_joint1": 0.0}
_NO_CONSTRAINTS = int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)


def panda(srdf=True, **options):
    """The 7-joint Panda with its collision geometry, and its gripper closed."""
    srdf = installed_file(PANDA_SRDF) if srdf else None
    return cj.systems.from_urdf(installed_file(PANDA), lock=PANDA_LOCK, srdf=srdf, **options)


def panda_in_mujoco(world=(), srdf=True):
    """That same Panda, for `contacts` and as a plant. See `urdf_in_mujoco`."""
    srdf, fingers = installed_file(PANDA_SRDF) if srdf else None, "panda_finger_joint"
    return urdf_in_mujoco(installed_file(PANDA), world, [fingers + "1", fingers + "2"], srdf)


def table(height=0.0):
    return {"name": "table", "type": "plane", "size": [2, 2, 0.1], "pos": [0, 0, height]}


def ball(centre, radius):
    return {"type": "sphere", "size": [radius, 0, 0], "pos": list(centre)}


def urdf_in_mujoco(path, world=(), lock=(), srdf=None, shapes=True):
    """The URDF with its own collision geometry, among the geoms of `world`.

    Each of those is the arguments of MuJoCo's `add_geom`, with `type` as a word. The joints in
    `lock` are fixed at 0. Joint limits, dry friction and contact forces are off, so the plant
    never helps the filter. Drive it through `qfrc_applied`, and judge it with `contacts`.
    """
    root = ElementTree.parse(path).getroot()
    root[:] = [*root.findall("link"), *root.findall("joint")]
    for link in root.findall("link"):
        link[:] = link.findall("inertial") + (link.findall("collision") if shapes else [])
    for mesh in root.iter("mesh"):
        name = mesh.get("filename")
        name = re.sub("^package://example-robot-data/robots/", "example-robot-data:", name)
        mesh.set("filename", str(installed_file(name) or Path(path).resolve().parent / name))
    assets = {}
    for mesh in root.iter("mesh"):
        if (name := mesh.get("filename")).endswith(".dae"):  # which MuJoCo does not read
            shape = trimesh.load(name, force="mesh").convert_units("meters").convex_hull
            mesh.set("filename", f"{Path(name).stem}.stl")
            assets[mesh.get("filename")] = shape.export(file_type="stl")
    for joint in root.findall("joint"):
        joint[:] = [child for child in joint if child.tag != "mimic"]
        if joint.get("name") in lock:
            joint.set("type", "fixed")
    spec = mujoco.MjSpec.from_string(ElementTree.tostring(root, encoding="unicode"), assets=assets)
    spec.compiler.fusestatic, spec.strippath = False, False
    for number, geom in enumerate(world):
        kind = getattr(mujoco.mjtGeom, f"mjGEOM_{geom['type'].upper()}")
        spec.worldbody.add_geom(**{"name": f"obstacle {number}", **geom, "type": kind})
    for pair in ElementTree.parse(srdf).findall("disable_collisions") if srdf else ():
        spec.add_exclude(bodyname1=pair.get("link1"), bodyname2=pair.get("link2"))
    model = spec.compile()
    model.jnt_limited[:] = model.jnt_actfrclimited[:] = model.dof_frictionloss[:] = 0
    model.opt.disableflags |= _NO_CONSTRAINTS
    return model


def contacts(model, data):
    """(name, name, depth) of each overlap, at `data.qpos`."""
    flags = model.opt.disableflags
    model.opt.disableflags &= ~_NO_CONSTRAINTS
    mujoco.mj_kinematics(model, data)
    mujoco.mj_collision(model, data)
    model.opt.disableflags = flags

    def name(geom):
        body = model.geom_bodyid[geom]
        return model.body(body).name if body else model.geom(geom).name

    return [(name(c.geom1), name(c.geom2), -c.dist) for c in data.contact if c.dist < 0]


def followers(path, names):
    """{joint: (coordinate, multiplier, offset)} for the joints that `names` drive."""
    laws = {name: (i, 1.0, 0.0) for i, name in enumerate(names)}
    joints = [j for j in ElementTree.parse(path).findall("joint") if j.get("type") != "fixed"]
    for joint in joints * 4:
        mimic = joint.find("mimic")
        if mimic is not None and mimic.get("joint") in laws:
            i, multiplier, offset = laws[mimic.get("joint")]
            slope, shift = float(mimic.get("multiplier", 1)), float(mimic.get("offset", 0))
            laws[joint.get("name")] = i, slope * multiplier, slope * offset + shift
    return laws


def _spread(laws, order, n, held):
    """The joints' positions as matrix·q + offsets."""
    matrix, offsets = np.zeros((len(order), n)), np.array([held.get(j, 0.0) for j in order])
    for row, joint in enumerate(order):
        if joint in laws and joint not in held:
            i, matrix[row, i], offsets[row] = laws[joint]
    return matrix, offsets


def pinocchio_terms(path, names, q, v, held=None, gravity=(0, 0, -9.81)):
    """M and the bias of a URDF, by Pinocchio, for the coordinates `names`."""
    import pinocchio

    model = pinocchio.buildModelFromUrdf(str(path))
    model.gravity.linear = np.array(gravity, float)
    matrix, offsets = _spread(followers(path, names), list(model.names)[1:], len(q), held or {})
    position = pinocchio.integrate(model, pinocchio.neutral(model), matrix @ q + offsets)
    mass = pinocchio.crba(model, model.createData(), position)
    bias = pinocchio.nonLinearEffects(model, model.createData(), position, matrix @ v)
    bias = bias + model.damping * (matrix @ v)
    return matrix.T @ (np.triu(mass) + np.triu(mass, 1).T) @ matrix, matrix.T @ bias


def mujoco_terms(model, laws, q, v, held=None):
    """M and the bias, with the passive forces, by MuJoCo. `laws` is as from `followers`."""
    data, mass = mujoco.MjData(model), np.zeros((model.nv, model.nv))
    order = [model.joint(j).name for j in range(model.njnt)]
    matrix, offsets = _spread(laws, order, len(q), held or {})
    data.qpos, data.qvel = matrix @ q + offsets, matrix @ v
    mujoco.mj_forward(model, data)
    for column, unit in zip(mass, np.eye(model.nv), strict=True):
        mujoco.mj_mulM(model, data, column, unit)
    return matrix.T @ mass @ matrix, matrix.T @ (data.qfrc_bias - data.qfrc_passive)


def disagreement(ours, theirs):
    """The largest difference in M or in the bias, as a share of its largest entry."""
    pairs = zip(ours, theirs, strict=True)
    return max(np.abs(np.asarray(a) - b).max() / (np.abs(b).max() or 1) for a, b in pairs)
