"""A scenario for a robot file, with a marked guess for each limit that the file lacks."""

import json
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._systems.mjcf import from_mjcf
from .._systems.robots.joints import joints_of
from .._systems.robots.robot import Robot
from .._systems.robots.xml_files import read_xml
from .._systems.urdf import from_urdf
from .scenario import read_scenario
from .sources import installed_file

_GUESSED_TRAVEL = {"rad": 3.14, "m": 0.5}
_GUESSED_SPEED = 1.0
_SECONDS_TO_SPEED = 0.25

_TEXT = """\
# A cbfjax scenario. Try `cbfjax certify` and `cbfjax run` on this file, then make it yours.
version = 1
description = {description}

# The joints are {joints}.
[system]
kind = "{kind}"
file = {file}
{dynamics}
[region]
{region}

[limits]
{inputs}
{velocity}

[filter]
rule = "bounded"
{settings}

# The robot's own shape is not tested until you add constraints on it:
# [[constraints]]
# kind = "self_collision"
# [[constraints]]
# kind = "inside"  # above a table at z = 0
# region = {{ normals = [[0, 0, 1]], offsets = [0] }}

[policy]
kind = "hostile"
acceleration = {push:.3g}
period = 1.5

[run]
runs = 32
chunk = 16
t1 = 3.0
"""


def scenario_for(robot_file: str, path: Path) -> str:
    """The text of a scenario at `path`: with torques if the file allows, else with set-points."""
    source = installed_file(robot_file) or Path(robot_file)
    if not source.is_file():
        raise FileNotFoundError(f"There is no robot file {source}.")
    kind = "mjcf" if read_xml(source).tag == "mujoco" else "urdf"
    name = robot_file if installed_file(robot_file) else _relative(source, path)
    load = from_mjcf if kind == "mjcf" else from_urdf
    try:
        robot: Any = load(source)
        robot.inputs  # noqa: B018 (it raises if an effort limit is missing)
        return _checked(path, _text(robot, kind, name, None))
    except ValueError as error:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The first reading gave them.
            robot = load(source, dynamics=False)
        text = _checked(path, _text(robot, kind, name, str(error).removeprefix(f"{path.name}: ")))
        print(f"cbfjax: using set-points, since torques cannot be: {error}", file=sys.stderr)
        return text


def _relative(source: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(source.resolve(), path.resolve().parent)).as_posix()
    except ValueError:  # on another drive
        return source.resolve().as_posix()


def _checked(path: Path, text: str) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        read_scenario(path, text)
    return text


def _text(robot: Robot, kind: str, file: str, why_no_torques: str | None) -> str:
    joints, guess = joints_of(robot._description), "  # a guess where the file has none"
    (lower, upper), region, velocity = joints.walls, f'from = "{kind}"', f'velocity = "{kind}"'
    if not (stated := np.isfinite(upper - lower) & (lower < upper)).all():
        travel = np.array([_GUESSED_TRAVEL[unit] for unit in robot.joint_units])
        lower, upper = np.where(stated, lower, -travel), np.where(stated, upper, travel)
        region = f"lower = {lower.tolist()}{guess}\nupper = {upper.tolist()}"
    stated = np.isfinite(joints.speed) & (joints.speed > 0)
    speeds = np.where(stated, joints.speed, _GUESSED_SPEED)
    if not stated.all():
        velocity = f"velocity = {_box(speeds)}{guess}"
    accelerations = speeds / _SECONDS_TO_SPEED
    dynamics, inputs, settings = "", f'inputs = "{kind}"', "dt = 0.002  # how long a torque is held"
    if why_no_torques is not None:
        dynamics = f"# Torques cannot be used: {_quoted(why_no_torques)}\ndynamics = false\n"
        inputs = f"inputs = {_box(accelerations)}  # accelerations: a guess"
        settings = (
            "dt = 0.01  # the time between set-points\n"
            "tracking_error = 0.0  # state how far your robot can be from its set-point"
        )
    return _TEXT.format(
        description=_quoted(f"{Path(file).name} within its joint limits, under hostile input"),
        joints=", ".join(map(_quoted, robot.joint_names)),
        kind=kind,
        file=_quoted(file),
        dynamics=dynamics,
        region=region,
        inputs=inputs,
        velocity=velocity,
        settings=settings,
        push=np.linalg.norm(accelerations),
    )


def _box(bounds: np.ndarray) -> str:
    return f"{{ lower = {(-bounds).tolist()}, upper = {bounds.tolist()} }}"


def _quoted(text: str) -> str:
    """A TOML string, on one line."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
