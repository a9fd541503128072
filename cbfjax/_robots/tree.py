"""A description as a tree of rigid parts, each with one joint along its own z axis."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .description import MOST_JOINTS, Description, Joint, Link, pose

# A joint's motion is Σ weight·basis, with the weights (1, cos, sin) or (1, 0, distance).
_HINGE, _SLIDE = np.zeros((2, 3, 4, 4))
_HINGE[0], _HINGE[1], _SLIDE[0] = np.diag([0, 0, 1, 1]), np.diag([1, 1, 0, 0]), np.eye(4)
_HINGE[2, 1, 0], _HINGE[2, 0, 1], _SLIDE[2, 2, 3] = 1, -1, 1


class Drive(NamedTuple):
    """A joint's position is multiplier·q[coordinate] + offset."""

    joint: Joint
    coordinate: int
    multiplier: float
    offset: float


@dataclasses.dataclass(frozen=True, eq=False)
class Tree:
    names: tuple[str, ...]  # of the coordinates
    drives: tuple[Drive, ...]  # this and the next four have an entry for each part
    parents: tuple[int, ...]  # -1 is the base
    placements: np.ndarray  # in the parent's frame, at q = 0
    moments: np.ndarray
    lifts: np.ndarray  # ∫ (x, y, z, 1) dm over the mass whose weight is compensated
    carriers: tuple[int, ...]  # for each link, its part
    frames: np.ndarray  # for each link, its pose in that part

    @functools.cached_property
    def slides(self) -> np.ndarray:
        return np.array([drive.joint.kind == "slide" for drive in self.drives])

    @functools.cached_property
    def coupling(self) -> np.ndarray:
        """The joints' speeds are coupling·v."""
        unit = np.eye(len(self.names))
        return np.array([drive.multiplier * unit[drive.coordinate] for drive in self.drives])

    @functools.cached_property
    def above(self) -> np.ndarray:
        return ancestry(self.parents)

    @functools.cached_property
    def bases(self) -> np.ndarray:
        """Each joint's three basis matrices, in its parent's frame: shape (3, parts, 4, 4)."""
        bases = np.where(self.slides[:, None, None, None], _SLIDE, _HINGE)
        return np.swapaxes(self.placements[:, None] @ bases, 0, 1)

    def poses(self, q: np.ndarray, parts: np.ndarray | None = None) -> np.ndarray:
        """Each part's pose and then the base's, for a batch of positions.

        With `parts`, only those are placed, and every other one is at the origin.
        """
        poses = np.tile(np.eye(4), (len(self.parents) + 1, len(q), 1, 1))
        amounts = q @ self.coupling.T
        for part in range(len(self.parents)) if parts is None else parts:
            motion = _motion(self.slides[part], amounts[:, part])
            poses[part] = poses[self.parents[part]] @ self.placements[part] @ motion
        return poses.swapaxes(0, 1)


def ancestry(parents: tuple[int, ...]) -> np.ndarray:
    """[a, j] says whether joint j moves part a. The last row is the base's."""
    above = np.eye(len(parents) + 1, len(parents), dtype=bool)
    for part, parent in enumerate(parents):
        above[part] |= above[parent]
    return above


def _motion(slides: bool, amount: np.ndarray | float) -> np.ndarray:
    weights = np.ones_like(amount), np.cos(amount), amount if slides else np.sin(amount)
    return np.tensordot(np.stack(weights, axis=-1), _SLIDE if slides else _HINGE, 1)


def _with_z_along(axis: np.ndarray) -> np.ndarray:
    x = np.eye(3)[np.argmin(np.abs(axis))]
    x = x - axis * (x @ axis)
    x /= np.linalg.norm(x)
    return pose(np.c_[x, np.cross(axis, x), axis])


def _leader(joint: Joint, joints: dict[str, Joint]) -> tuple[str | None, float, float]:
    """The joint that sets this one's position, if any does, with the multiplier and the offset."""
    multiplier, offset, first = 1.0, 0.0, joint.name
    for _ in range(len(joints)):
        if joint.locked is not None:
            return None, 0.0, offset + multiplier * joint.locked
        if joint.mimic is None:
            return joint.name, multiplier, offset
        name, slope, shift = joint.mimic
        if name not in joints:
            raise ValueError(
                f"Joint {joint.name!r} has a mimic of {name!r}, which is no moving joint. Correct "
                "the name, or lock it."
            )
        joint, multiplier, offset = joints[name], multiplier * slope, offset + multiplier * shift
    raise ValueError(f"The mimic joints from {first!r} follow each other in a circle. Free one.")


@functools.lru_cache(maxsize=32)
def tree_of(description: Description) -> Tree:
    joints = description.joints
    names = tuple(name for name, j in joints.items() if j.locked is None and j.mimic is None)
    drives, parents, placements = list[Drive](), list[int](), []
    carriers, frames = (
        [-1] * (len(description.links) + 1),
        [np.eye(4)] * (len(description.links) + 1),
    )
    for number, link in enumerate(description.links):
        carrier, frame = carriers[link.parent], frames[link.parent] @ np.array(link.origin)
        if (joint := link.joint) and _is_supported(joint, description, number):
            leader, multiplier, offset = _leader(joint, joints)
            turn = _with_z_along(np.array(joint.axis))
            frame = frame @ turn @ _motion(joint.kind == "slide", offset - joint.zero)
            if leader is not None:
                drives.append(Drive(joint, names.index(leader), multiplier, offset))
                parents.append(carrier)
                placements.append(frame)
                carrier, frame = len(parents) - 1, np.eye(4)
            frame = frame @ turn.T
        carriers[number], frames[number] = carrier, frame
    if not 0 < len(drives) <= MOST_JOINTS:
        raise ValueError(f"A robot needs 1 to {MOST_JOINTS} moving joints, found {len(drives)}.")
    moments, lifts = np.zeros((len(drives) + 1, 4, 4)), np.zeros((len(drives) + 1, 4))
    for link, carrier, frame in zip(description.links, carriers, frames, strict=False):
        moved = frame @ np.array(link.moments) @ frame.T
        moments[carrier] += moved
        lifts[carrier] += link.lift * moved[3]
    per_part = tuple(drives), tuple(parents), np.array(placements), moments[:-1], lifts[:-1]
    return Tree(names, *per_part, tuple(carriers[:-1]), np.array(frames[:-1]))


def joint_laws(description: Description, names: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
    """The positions of these joints, locked and mimic ones too, are matrix·q + offsets."""
    laws = [_leader(description.joints[name], description.joints) for name in names]
    coordinates = tree_of(description).names
    matrix = [[slope * (name == leader) for name in coordinates] for leader, slope, _ in laws]
    return np.array(matrix), np.array([offset for *_, offset in laws])


def _is_supported(joint: Joint, description: Description, number: int) -> bool:
    if joint.kind not in ("hinge", "slide") and joint.locked is None:
        raise ValueError(
            f"Joint {joint.name!r} must be revolute, continuous or prismatic, but it is a "
            f"{joint.kind} joint, which frees link {first_name(description.links[number:])!r}. "
            f"Pass lock=[{joint.name!r}] to fix it, or replace it with joints of one axis each."
        )
    return joint.kind in ("hinge", "slide")


def first_name(links: tuple[Link, ...] | list[Link]) -> str:
    return next((link.name for link in links if link.name), "")
