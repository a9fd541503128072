"""What collides in a MuJoCo model: the robot's shapes, which of them meet, and its scene."""

import itertools
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.transform import Rotation

from . import shapes
from .description import Fixture, Shape, frozen, pose
from .mjcf_actuators import is_on, kind_of

if TYPE_CHECKING:
    from mujoco import MjModel

LinkPairs = tuple[tuple[str, str], ...]


def body_name(model: "MjModel", body: int) -> str:
    return model.body(body).name or f"body {body}"


def frame_of(quaternion: np.ndarray, position: np.ndarray) -> np.ndarray:
    return pose(Rotation.from_quat(quaternion, scalar_first=True).as_matrix(), position)


def shapes_of(model: "MjModel", body: int) -> tuple[Shape, ...]:
    """Its geoms that collide, and its rigid flexes, each grown by its margin."""
    found = []
    for geom in np.flatnonzero(_solid(model) & (model.geom_bodyid == body)):
        shape = _shape(model, geom)
        mask = int(model.geom_contype[geom]), int(model.geom_conaffinity[geom])
        found.append(shape._replace(radius=shape.radius + _margin(model, geom), mask=mask))
    for flex in range(model.nflex):
        vertices = model.flex_vertadr[flex] + np.arange(model.flex_vertnum[flex])
        nodes = model.flex_nodeadr[flex] + np.arange(model.flex_nodenum[flex])
        if body not in (
            owners := {*model.flex_vertbodyid[vertices], *model.flex_nodebodyid[nodes]}
        ):
            continue
        if len(owners) > 1:
            raise ValueError(
                f"The flex on {body_name(model, body)!r} can deform, which is not modelled. Make "
                "it rigid, or remove it."
            )
        radius = float(model.flex_radius[flex] + model.flex_margin[flex])
        mask = int(model.flex_contype[flex]), int(model.flex_conaffinity[flex])
        shape = shapes.hull(np.eye(4), model.flex_vert[vertices])
        found.append(shape._replace(radius=radius, mask=mask))
    return tuple(found)


def _solid(model: "MjModel") -> np.ndarray:
    solid = (model.geom_contype | model.geom_conaffinity) != 0
    # A model that turns contact off everywhere still has a shape.
    solid |= not solid[model.body_weldid[model.geom_bodyid] > 0].any()
    solid[np.r_[model.pair_geom1, model.pair_geom2]] = True
    return solid


def _margin(model: "MjModel", geom: int | np.integer) -> float:
    """Its share of the distance at which MuJoCo pushes back."""
    import mujoco

    if model.opt.enableflags & int(mujoco.mjtEnableBit.mjENBL_OVERRIDE):
        return max(float(model.opt.o_margin) / 2, 0.0)
    paired = model.pair_margin[(model.pair_geom1 == geom) | (model.pair_geom2 == geom)]
    return float(max(model.geom_margin[geom], paired.max(initial=0) / 2))


def _shape(model: "MjModel", geom: int | np.integer) -> Shape:
    kind, size = kind_of(model, "geom_type", geom), model.geom_size[geom]
    frame = frame_of(model.geom_quat[geom], model.geom_pos[geom])
    if kind in ("box", "ellipsoid"):
        return (shapes.box if kind == "box" else shapes.ellipsoid)(frame, size)
    if kind in ("sphere", "capsule"):
        return shapes.capsule(frame, size[0], size[1] * (kind == "capsule"))
    if kind == "cylinder":
        return shapes.cylinder(frame, size[0], size[1])
    if kind != "mesh":
        return Shape(problem=f"spheres cannot be fitted to its geom of type {kind}")
    start, count = (a[model.geom_dataid[geom]] for a in (model.mesh_vertadr, model.mesh_vertnum))
    return shapes.hull(frame, model.mesh_vert[start : start + count])


def _masks_meet(model: "MjModel", first: np.ndarray, second: np.ndarray) -> bool:
    types, affinities = model.geom_contype, model.geom_conaffinity
    return bool(
        np.any(types[first, None] & affinities[second] | affinities[first, None] & types[second])
    )


def contacts_of(model: "MjModel", bodies: list[int]) -> tuple[LinkPairs, LinkPairs]:
    """The links that the file excludes, and those that it keeps apart even if they are adjacent."""
    excluded = [divmod(int(signature), 1 << 16) for signature in model.exclude_signature]
    included = model.geom_bodyid[np.c_[model.pair_geom1, model.pair_geom2]].tolist()
    for pair in () if is_on(model, "FILTERPARENT") else itertools.combinations(bodies, 2):
        geoms = (np.flatnonzero(model.geom_bodyid == body) for body in pair)
        included += [pair] * (pair not in excluded and _masks_meet(model, *geoms))

    def named(pairs: list) -> LinkPairs:
        own = (pair for pair in pairs if {*pair} <= {*bodies})
        return tuple((body_name(model, a), body_name(model, b)) for a, b in own)

    return named(excluded), named(included)


def scenery_of(model: "MjModel", bodies: list[int]) -> tuple[Fixture, ...]:
    """The geoms that are fixed to the world, and that one of the robot's can collide with."""
    import mujoco

    data, owners = mujoco.MjData(model), model.geom_bodyid
    mujoco.mj_kinematics(model, data)
    is_own, paired = np.isin(owners, bodies), {*model.pair_geom1, *model.pair_geom2}
    is_fixed = (model.body_weldid == 0) & (model.body_mocapid[model.body_rootid] < 0)
    # No part of the robot gets farther than this from its first body.
    sliding = model.jnt_type == int(mujoco.mjtJoint.mjJNT_SLIDE)
    reach = np.ptp(model.jnt_range[sliding], axis=1).sum() + sum(
        np.linalg.norm(offsets, axis=1).sum()
        for offsets in (model.body_pos[bodies], 2 * model.jnt_pos)
    )
    reach += (np.linalg.norm(model.geom_pos, axis=1) + model.geom_rbound)[is_own].max(initial=0)
    fixtures = []
    for geom in np.flatnonzero(is_fixed[owners] & ~is_own):
        if geom not in paired and not _masks_meet(model, np.array([geom]), np.flatnonzero(is_own)):
            continue
        kind, size = kind_of(model, "geom_type", geom), model.geom_size[geom]
        frame = pose(data.geom_xmat[geom].reshape(3, 3), data.geom_xpos[geom])
        (middle, half), radius = model.geom_aabb[geom].reshape(2, 3), _margin(model, geom)
        if kind in ("sphere", "capsule"):
            half, radius = np.array([0, 0, size[1] * (kind == "capsule")]), radius + size[0]
        elif kind == "plane":  # It has no edge, whatever size is drawn.
            x, y, z, _ = np.linalg.solve(frame, [*data.xpos[bodies[0]], 1])
            half = np.full(3, 2 * reach + abs(z))
            middle = np.array([x, y, -half[2]])
        fixtures.append(Fixture(frozen(frame @ pose(position=middle)), frozen(half), float(radius)))
    return tuple(fixtures)
