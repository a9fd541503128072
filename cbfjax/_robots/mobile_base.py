"""The wheeled base in a robot's description, if it has one."""

import re
from typing import NamedTuple

import numpy as np
import shapely

from .description import Description, Joint, Shape

_WHEEL, _CASTER = re.compile("wheel|tire|tyre", re.I), re.compile("cast[eo]r", re.I)
_ALIGNED = 0.02  # radians, and the share of the track within which two wheels share an axle
_SIDES = 12  # of the footprint, at most


class MobileBase(NamedTuple):
    """Lengths are from the middle of the fixed axle, ahead and to the left."""

    wheels: tuple[str, ...]  # the joints of those that do not swivel
    track: float
    skids: bool  # it has several fixed axles
    wheelbase: float | None  # if it is steered
    max_steering: float | None
    wheel_speed: float | None  # over the floor
    footprint: np.ndarray | None
    problem: str | None  # why there is no footprint


class _Wheel(NamedTuple):
    joint: Joint
    centre: np.ndarray
    axis: np.ndarray
    radius: float | None
    pivot: Joint | None  # the upright hinge above it


def mobile_base(description: Description) -> MobileBase | None:
    """None, unless two wheels that cannot swivel stand side by side."""
    frames: list[np.ndarray] = []
    for link in description.links:
        frames.append((np.eye(4) if link.parent < 0 else frames[link.parent]) @ link.origin)
    jointed = {k for k, link in enumerate(description.links) if link.joint}
    last = jointed.difference(*(_above(description, k) for k in jointed))
    wheels = [one for k in sorted(last) if (one := _wheel(description, frames, k))]
    fixed = [one for one in wheels if one.pivot is None]
    steered = [one for one in wheels if one.pivot is not None and not one.pivot.free]
    if len(fixed) < 2 or any(abs(one.axis @ fixed[0].axis) < np.cos(_ALIGNED) for one in fixed):
        return None
    ahead = np.array([fixed[0].axis[1], -fixed[0].axis[0]])
    centres = np.array([one.centre[:2] for one in fixed])
    origin = (centres.min(axis=0) + centres.max(axis=0)) / 2
    toward = np.mean([one.centre[:2] for one in steered], axis=0) - origin if steered else (1, 0.5)
    ahead *= np.copysign(1 / np.linalg.norm(ahead), ahead @ toward)
    axes = np.array([ahead, [-ahead[1], ahead[0]]])
    length, track = np.ptp(centres @ axes.T, axis=0)
    if track < 1e-3:
        return None
    speeds = [one.joint.speed * one.radius for one in fixed if one.radius]
    angles = [min(-one.pivot.travel[0], one.pivot.travel[1]) for one in steered if one.pivot]
    return MobileBase(
        tuple(one.joint.name for one in fixed + steered),
        float(track),
        bool(length > _ALIGNED * track),
        float(ahead @ toward) if steered else None,
        min(angles) if steered and 0 < min(angles) < 1.5 else None,
        min(speeds) if speeds and 0 < min(speeds) < np.inf else None,
        *_footprint(description, frames, origin, axes),
    )


def _wheel(description: Description, frames: list[np.ndarray], number: int) -> _Wheel | None:
    """A link that turns about a level axis, and is named or shaped as a wheel."""
    links = description.links
    link, joint = links[number], links[number].joint
    if joint is None or joint.kind != "hinge" or joint.locked is not None:
        return None
    axis = frames[number][:3, :3] @ joint.axis
    if abs(axis[2]) > _ALIGNED or _CASTER.search(joint.name + link.name):
        return None
    is_named = bool(_WHEEL.search(joint.name + link.name))
    if not (joint.free or is_named):
        return None
    radius = _radius(link.read_shapes(), np.array(joint.axis))
    if not (is_named or radius) or (not joint.free and np.ptp(joint.travel) < 4 * np.pi):
        return None
    hinges = ((links[k].joint, frames[k]) for k in _above(description, number))
    pivots = (
        one
        for one, frame in hinges
        if one and one.kind == "hinge" and abs(frame[2, :3] @ one.axis) > 0.9
    )
    return _Wheel(joint, frames[number][:3, 3], axis, radius, next(pivots, None))


def _above(description: Description, number: int) -> list[int]:
    parent, found = description.links[number].parent, []
    while parent >= 0:
        found.append(parent)
        parent = description.links[parent].parent
    return found


def _radius(shapes: tuple[Shape, ...], axis: np.ndarray) -> float | None:
    """None, unless the shapes are round about the axis."""
    across, angles = np.linalg.svd(axis[None])[2][1:], np.arange(16) * np.pi / 8
    directions = np.c_[np.cos(angles), np.sin(angles)] @ across
    if not shapes or any(one.problem for one in shapes):
        return None
    reach = np.max([_reach(one, np.eye(4), directions) - one.slack for one in shapes], axis=0)
    return float(reach.min()) if reach.min() > 0.95 * reach.max() else None


def _reach(shape: Shape, frame: np.ndarray, directions: np.ndarray) -> np.ndarray:
    points = np.array(shape.points) @ frame[:3, :3].T + frame[:3, 3]
    return (points @ directions.T).max(axis=0) + shape.radius


def _footprint(
    description: Description, frames: list[np.ndarray], origin: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray | None, str | None]:
    """A polygon around the shadow of every collision shape, with each joint at 0."""
    angles = np.arange(_SIDES) * 2 * np.pi / _SIDES
    normals = np.c_[np.cos(angles), np.sin(angles)]
    directions, reaches = np.c_[normals @ axes, np.zeros(_SIDES)], []
    for link, frame in zip(description.links, frames, strict=True):
        for shape in link.read_shapes():
            if shape.problem:
                return None, f"Link {link.name!r} has no usable shape: {shape.problem}"
            reaches.append(_reach(shape, frame, directions) - directions[:, :2] @ origin)
    if not reaches:
        return None, "The file has no collision geometry"
    sides = np.stack([np.arange(_SIDES), np.roll(np.arange(_SIDES), -1)], axis=1)
    corners = np.linalg.solve(normals[sides], np.max(reaches, axis=0)[sides, None])[..., 0]
    # Each corner goes outward to whole millimetres.
    rounded = np.sign(corners) * np.ceil(np.round(1000 * np.abs(corners), 6)) / 1000
    return shapely.get_coordinates(shapely.MultiPoint(rounded).convex_hull)[:-1] + 0.0, None
