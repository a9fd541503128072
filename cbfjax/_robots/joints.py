"""What the joints and actuators state, gathered for each coordinate and each input."""

import functools
import warnings
from typing import NamedTuple

import numpy as np

from .description import Description
from .tree import first_name, tree_of

# A Region is bounded. This is 1,591 turns, where float32 still resolves a milliradian.
FREE_WALL = 1e4


class Joints(NamedTuple):
    travel: np.ndarray  # (2, n), the hard limits of the leaders: infinite where there are none
    walls: np.ndarray  # (2, n), within the soft limits and those of the mimic joints too
    speed: np.ndarray
    damping: np.ndarray
    armature: np.ndarray
    stiffness: np.ndarray
    preload: np.ndarray  # the springs' force at q = 0
    friction: np.ndarray
    input_names: tuple[str, ...]
    gears: np.ndarray | None  # (n, m), or None for the identity
    effort: np.ndarray  # (2, m)


@functools.lru_cache(maxsize=32)
def joints_of(description: Description) -> Joints:
    tree = tree_of(description)
    leaders = [description.joints[name] for name in tree.names]
    travel, speed = np.array([j.travel for j in leaders]).T, np.array([j.speed for j in leaders])
    walls = np.array([_common(j.travel, j.soft) for j in leaders]).T
    for joint, i, multiplier, offset in tree.drives:
        own = np.array(_common(joint.travel, joint.soft))
        if joint.mimic is None or multiplier == 0:
            continue
        if joint.speed > 0:
            speed[i] = min(speed[i], joint.speed / abs(multiplier))
        lower, upper = _common(walls[:, i], np.sort((own - offset) / multiplier))
        if lower < upper:
            walls[:, i] = lower, upper
        elif own[0] < own[1]:
            warnings.warn(
                f"The limits of the mimic joint {joint.name!r} leave {tree.names[i]!r} no room, "
                "so they are not applied. Check their sign.",
                stacklevel=2,
            )
    walls = np.where([j.free for j in leaders], np.clip(walls, -FREE_WALL, FREE_WALL), walls)
    travel = np.where(np.isinf(travel) & (np.abs(walls) < FREE_WALL), walls, travel)
    damping, armature, friction, stiffness, stretch = np.array(
        [
            (j.damping, j.armature, j.friction, j.spring[0], j.spring[1] - offset)
            for j, _, _, offset in tree.drives
        ]
    ).T
    squared = tree.coupling**2
    forces = damping @ squared, armature @ squared, stiffness @ squared
    preload, friction = (stiffness * stretch) @ tree.coupling, friction @ np.abs(tree.coupling)
    return Joints(travel, walls, speed, *forces, preload, friction, *_inputs(description))


def _common(a: np.ndarray | tuple, b: np.ndarray | tuple) -> tuple[float, float]:
    return max(a[0], b[0]), min(a[1], b[1])


def _inputs(description: Description) -> tuple[tuple[str, ...], np.ndarray | None, np.ndarray]:
    tree = tree_of(description)
    if description.actuators is None:
        return tree.names, None, np.array([description.joints[j].effort for j in tree.names]).T
    rows = {drive.joint.name: row for drive, row in zip(tree.drives, tree.coupling, strict=True)}
    used = [a for a in description.actuators if any(name in rows for name, _ in a.gears)]
    if not used:
        raise ValueError("No actuator drives a joint that moves. Lock fewer joints.")
    gears = np.array([sum(g * rows[name] for name, g in a.gears if name in rows) for a in used]).T
    is_identity = np.array_equal(gears, np.eye(len(tree.names)))
    names, effort = tuple(a.name for a in used), np.array([a.limits for a in used]).T
    return names, None if is_identity else gears, effort


def travel_of(description: Description) -> np.ndarray:
    """The hard limits of the coordinates, and infinite ones where the file's are of no use."""
    travel = joints_of(description).travel
    return np.where(travel[0] < travel[1], travel, [[-np.inf], [np.inf]])


def home_of(description: Description) -> np.ndarray:
    """The stated home pose. A joint that has none is at the middle of its range."""
    lower, upper = np.nan_to_num(joints_of(description).walls, posinf=0, neginf=0)
    stated, middle = dict(description.home), (lower + upper) / 2
    return np.array([*map(stated.get, tree_of(description).names, middle)])


def mass_and_rates(description: Description, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """M(q) with no compilation, and the slope of each part's pose by each coordinate."""
    tree = tree_of(description)
    poses = tree.poses(q[None])[0, :-1]
    generators = np.linalg.solve(tree.placements, tree.bases[2])  # each motion's slope at 0
    twists = poses @ generators @ np.linalg.inv(poses)
    rates = np.einsum("aj,ji,jxy->aixy", tree.above[:-1], tree.coupling, twists, optimize=True)
    rates = rates @ poses[:, None]
    mass = np.einsum("aixy,ajxy->ij", rates @ tree.moments[:, None], rates)
    return mass + np.diag(joints_of(description).armature), rates


def check_inertias(description: Description) -> None:
    """Every motion must move some mass. It is tried at one pose that has nothing special."""
    tree = tree_of(description)
    mass, _ = mass_and_rates(description, np.sqrt(np.arange(2, len(tree.names) + 2)) % 1)
    values, vectors = np.linalg.eigh(mass)
    pairs = list(zip(description.links, tree.carriers, strict=True))
    parts = [[link for link, part in pairs if part == p] for p in range(len(tree.parents))]
    if (weak := values <= 1e-14 * values[-1]).any():
        idle = np.flatnonzero(np.linalg.norm(vectors[:, weak], axis=1) > 0.3)
        links = [first_name(parts[p]) for p, d in enumerate(tree.drives) if d.coordinate in idle]
        raise ValueError(
            f"Joints {[tree.names[i] for i in idle]} move no mass. Give the links {links} an "
            "<inertial>, lock the joints, or pass dynamics=False for a robot that takes set-points."
        )
    light = [links for links, own in zip(parts, tree.moments, strict=True) if own[3, 3] == 0]
    if names := [link.name for links in light for link in links if link.shapes or link.visible]:
        warnings.warn(f"The links {names} have a shape but no mass. Give them one.", stacklevel=2)


def last_link(description: Description) -> tuple[int, bool]:
    """The link at which the arm ends or forks, and whether more than a gripper is beyond it."""
    links, tree = description.links, tree_of(description)
    beyond: list[set[int]] = [set() for _ in range(len(links) + 1)]
    for number in reversed(range(len(links))):
        part = tree.carriers[number]
        if part >= 0 and tree.drives[part].joint == links[number].joint:
            beyond[number].add(tree.drives[part].coordinate)
        beyond[links[number].parent] |= beyond[number]
    here = -1
    while True:
        children = [number for number, link in enumerate(links) if link.parent == here]
        onward = [child for child in children if beyond[child]] or children
        if len(onward) != 1:
            forks = len(set().union(*(beyond[child] for child in onward))) > 1
            return (here, forks) if here >= 0 else (len(links) - 1, True)
        here = onward[0]
