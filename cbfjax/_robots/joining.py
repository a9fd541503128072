"""Robots that are mounted at poses, and joined into one."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterable, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

from .._arrays import Numeric
from .description import Description, pose
from .frames import frame_names
from .mounts import joined
from .robot import DynamicRobot, KinematicRobot, Robot

_ROUNDED = 1e-3  # how far from a rotation a matrix may be, as when it is typed with four digits


def join(
    robots: Mapping[str, Robot],
    poses: Mapping[str, Numeric] | None = None,
    *,
    may_touch: Iterable[tuple[str, str]] = (),
) -> Robot:
    """One robot out of several, each mounted at its pose in a common frame.

    q holds the first robot's joints in their own order, then the second's. A joint, a link or a
    site is called "left/elbow", and keeps its own name if its robot is called "". The `body` has
    each robot's own spheres, and `SelfCollision` also keeps the robots off one another.

    Args:
        robots: `{name: robot}`, from `from_urdf`, `from_mjcf` or `join`.
        poses: `{name: pose}`, as a 4×4 matrix, as (x, y, z), or as (x, y, z, roll, pitch, yaw) in
            URDF's convention. A robot that has none stays at the origin.
        may_touch: pairs of links of two robots that are not kept apart, as for a hand-over. In a
            name, * stands for any text: `[("left/*finger", "right/*finger")]`.

    ```python
    from pathlib import Path
    import cbfjax as cj

    Path("ram.urdf").write_text('''<robot name="ram"><link name="base"/><link name="head"/>
      <joint name="out" type="prismatic"><parent link="base"/><child link="head"/>
        <limit lower="0" upper="1" effort="1" velocity="1"/></joint></robot>''')
    ram = cj.systems.from_urdf("ram.urdf", dynamics=False)
    both = cj.systems.join({"left": ram, "right": ram}, poses={"right": [2, 0, 0]})
    assert both.joint_names == ("left/out", "right/out")
    assert both.pose([0.0, 0.5], "right/head")[0, 3] == 2.5
    ```
    """
    if not isinstance(robots, Mapping) or not robots:
        raise ValueError(f"robots must be {{name: robot}}, with at least one; got {robots!r:.80}.")
    for name, robot in robots.items():
        if not isinstance(name, str) or not isinstance(robot, Robot):
            raise ValueError(
                f"robots must be {{name: robot}}, each from from_urdf or from_mjcf; got {name!r}: "
                f"{type(robot).__name__}."
            )
    poses = {} if poses is None else poses
    if not isinstance(poses, Mapping) or not poses.keys() <= robots.keys():
        raise ValueError(
            f"poses must be {{name: pose}} for some of {[*robots]}; got {poses!r:.80}."
        )
    placed = {name: _as_pose(name, poses.get(name, (0, 0, 0))) for name in robots}
    if len({one.tobytes() for one in placed.values()}) < len(placed):
        raise ValueError("Two of the robots are mounted at one pose. Give each its own in poses=.")
    description = joined(
        {_prefix(name): (robot._description, placed[name]) for name, robot in robots.items()}
    )
    joints = [link.joint.name for link in description.links if link.joint]
    for names in frame_names(description), joints:
        if twice := [name for name, count in collections.Counter(names).items() if count > 1]:
            raise ValueError(f"The names {twice} would stand twice. Call the robots otherwise.")
    excluded = description.excluded + _touching(description, may_touch)
    description = dataclasses.replace(description, excluded=excluded)
    dynamic = {name: robot for name, robot in robots.items() if isinstance(robot, DynamicRobot)}
    if not dynamic:
        return KinematicRobot(description)
    if len(dynamic) < len(robots):
        raise ValueError(
            f"{[*dynamic]} take forces and the others take set-points. Load all with "
            "dynamics=False, or none."
        )
    return _with_dynamics(description, dynamic, placed)


def _prefix(name: str) -> str:
    return name and f"{name}/"


def _touching(
    description: Description, patterns: Iterable[tuple[str, str]]
) -> tuple[tuple[str, str], ...]:
    owners = {
        link.name: mount
        for mount in description.mounts
        for link in description.links[mount.start : mount.stop]
        if link.name
    }

    def named(pattern: str) -> list[str]:
        form = ".*".join(map(re.escape, pattern.split("*")))
        return [name for name in owners if re.fullmatch(form, name)]

    found: list[tuple[str, str]] = []
    for pair in patterns:
        if not isinstance(pair, tuple | list) or [*map(type, pair)] != [str, str]:
            raise ValueError(f"may_touch must be a list of pairs of names, got {pair!r} in it.")
        own = [(a, b) for a, b in itertools.product(*map(named, pair)) if owners[a] != owners[b]]
        if not own:
            raise ValueError(
                f"may_touch has {pair}, which names no links of two different robots. The links "
                f"are {[*owners]}."
            )
        found += own
    return tuple(found)


def _as_pose(name: str, given: Numeric) -> np.ndarray:
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape not in ((3,), (6,), (4, 4)) or not np.isfinite(values).all():
        raise ValueError(
            f"The pose of {name!r} must be a 4×4 matrix, (x, y, z) or (x, y, z, roll, pitch, yaw), "
            f"of finite numbers and not traced; got {given!r:.80}."
        )
    if values.ndim == 1:
        angles = np.r_[values[3:], 0, 0, 0][:3]
        return pose(Rotation.from_euler("xyz", angles).as_matrix(), values[:3]) + 0.0
    left, _, right = np.linalg.svd(values[:3, :3])
    nearest = pose(left @ right, values[:3, 3]) + 0.0
    if np.abs(nearest - values).max() > _ROUNDED or np.linalg.det(nearest) < 0:
        raise ValueError(
            f"The pose of {name!r} must hold a rotation, with the position in its last column and "
            f"(0, 0, 0, 1) as its last row; got {values.tolist()}."
        )
    return nearest


def _with_dynamics(
    description: Description, robots: dict[str, DynamicRobot], poses: dict[str, np.ndarray]
) -> DynamicRobot:
    pulls = {}
    for name, robot in robots.items():
        # A gravity that is not straight down was stated for a base that is already tilted.
        own = np.asarray(robot.gravity, float)
        pulls[name] = poses[name][:3, :3] @ own if own[:2].any() or own[2] > 0 else own
    gravity, *others = pulls.values()
    if any(np.abs(other - gravity).max() > 1e-4 for other in others):
        stated = {name: pull.round(4).tolist() for name, pull in pulls.items()}
        raise ValueError(f"The robots disagree on gravity: {stated}. Load them with one gravity=.")
    loaded = [name for name, robot in robots.items() if robot.payload != 0]
    if len(loaded) > 1:
        raise ValueError(
            f"A robot has one payload, and each of {loaded} has its own. Add the others to the "
            "masses of their links."
        )
    name = (loaded or [*robots])[-1]
    load = robots[name]
    link = _prefix(name) + load.payload_link
    whole = DynamicRobot(description, gravity, load.payload, link, load.payload_position)

    def leaves(robot: DynamicRobot) -> tuple:
        return robot.masses, robot.damping, robot.armature

    parts = zip(*map(leaves, robots.values()), strict=True)
    return eqx.tree_at(leaves, whole, tuple(map(jnp.concatenate, parts)))
