"""What `from_urdf` and `from_mjcf` share: locks, the load, and the checks."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from .description import Description
from .joints import check_inertias, joints_of
from .robot import DynamicRobot, KinematicRobot, Robot

Locks = Mapping[str, float] | Iterable[str]


def lock_positions(lock: Locks) -> dict[str, float | None]:
    """None stands for the position in which the file draws the joint."""
    if not isinstance(lock, Iterable):
        raise ValueError(f"lock must be joint names, or {{name: position}}; got {lock!r}.")
    if isinstance(lock, Mapping):
        return dict(lock)
    names = [lock] if isinstance(lock, str) else list(lock)
    return dict.fromkeys(map(str, names))


def with_locks(description: Description, locks: dict[str, float | None]) -> Description:
    joints = dict(description.joints)
    for name, given in locks.items():
        if name not in joints:
            raise ValueError(f"lock names {name!r}, but the moving joints are {[*joints]}.")
        joint = joints[name]
        position, (lower, upper) = joint.zero if given is None else given, joint.travel
        if not isinstance(position, Real) or not math.isfinite(position):
            raise ValueError(f"lock must give {name!r} a finite number, got {position!r}.")
        if joint.kind not in ("hinge", "slide") and position != 0:
            raise ValueError(f"The {joint.kind} joint {name!r} can be locked only at 0.")
        if lower < upper and not lower <= float(position) <= upper:
            raise ValueError(
                f"lock puts {name!r} at {position}, outside its limits of {lower:g} to {upper:g}. "
                "Give it a position within them: lock={name: position}."
            )
        joints[name] = joint._replace(locked=float(position))
    links = (
        link._replace(joint=link.joint and joints[link.joint.name]) for link in description.links
    )
    return dataclasses.replace(description, links=tuple(links))


def build(description: Description, dynamics: bool, file_gravity: Any, **load: Any) -> Robot:
    load = {name: value for name, value in load.items() if value is not None}
    if not dynamics:
        if load:
            raise ValueError(f"{', '.join(load)} can have no effect with dynamics=False.")
        return KinematicRobot(description)
    robot = DynamicRobot(description, **{"gravity": file_gravity} | load)
    check_inertias(description)
    friction = zip(robot.joint_names, joints_of(description).friction, strict=True)
    if rubbing := [name for name, force in friction if force]:
        warnings.warn(
            f"Joints {rubbing} have dry friction, which the dynamics leave out. Count it as a "
            "disturbance: design(..., uncertainty=Uncertainty(disturbance=robot.friction)).",
            stacklevel=3,
        )
    return robot


@contextlib.contextmanager
def blamed(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
