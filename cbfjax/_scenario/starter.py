"""A scenario for a robot file, with a marked guess for each limit that the file lacks."""

import json
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._barriers.base import Constraint
from .._constraints.avoid import Avoid
from .._constraints.inside import Inside
from .._constraints.self_collision import SelfCollision
from .._geometry import Region
from .._robots.joints import joints_of
from .._robots.loading import Locks, blamed, lock_positions, with_locks
from .._robots.mjcf import from_mjcf
from .._robots.mobile_base import mobile_base
from .._robots.robot import Robot
from .._robots.urdf import from_urdf
from .._robots.urdf_reader import describe_urdf
from .._robots.xml_files import read_expanded, read_xml
from .._safe_set import SafeSet
from .._safe_set.rest import check_rest
from .robots import OWN_KEYS
from .scenario import read_scenario
from .sources import installed_file
from .wheeled_starter import wheeled_tables

_GUESSED_TRAVEL = {"rad": 3.14, "m": 0.5}
_GUESSED_SPEED = 1.0
_SECONDS_TO_SPEED = 0.25
_ROOM = 0.002  # a constraint that leaves less, in every pose, is not switched on

# The readers' advice, in the words of the command line.
_AS_FLAGS = {
    r"lock=\[(.*?)\]": lambda found: "--lock " + found[1].replace(",", ""),
    r"\b(lock|arguments|packages)=\{'?(.*?)'?: (\w+)\}": r"--\1 \2=\3",
    r"\broot=": "--root",
    r"\bdynamics=False": "--setpoints",
}

_HEAD = """\
# A cbfjax scenario. Try `cbfjax certify` and `cbfjax run` on this file, then make it yours.
version = 1
description = {description}

"""
_TEXT = """\
# The joints are {joints}.
[system]
{system}

[region]
{region}

[limits]
{inputs}
{velocity}

[filter]
rule = "bounded"
{settings}

{constraints}

[policy]
kind = "hostile"
acceleration = {push:.3g}
period = 1.5

[run]
runs = 32
chunk = 16
t1 = 3.0
"""


def scenario_for(robot_file: str, path: Path, setpoints: bool = False, **options: Any) -> str:
    """The text of a scenario at `path`: with torques if the file allows, else with set-points.

    A wheeled base gets one for driving. `options` are those of `from_urdf` or `from_mjcf`.
    """
    source = _found(robot_file)
    kind = "mjcf" if read_xml(source).tag == "mujoco" else "urdf"
    if wrong := sorted(options.keys() - {"lock", *OWN_KEYS[kind]}):
        raise ValueError(f"--{wrong[0]} is not for a file in {kind.upper()}.")
    if kind == "urdf" and "srdf" not in options:
        try:
            if text := _for_wheels(source, setpoints, **options):
                return checked_text(path, text)
        except ValueError as error:
            raise ValueError(_in_flags(str(error))) from None
    keys = {"kind": kind, "file": _relative(robot_file, path)} | options
    if "srdf" in options:
        keys["srdf"], options["srdf"] = _relative(options["srdf"], path), _found(options["srdf"])
    if "packages" in options:
        keys["packages"] = {k: _relative(v, path) for k, v in options["packages"].items()}
    load, why = from_mjcf if kind == "mjcf" else from_urdf, None
    if not setpoints:
        try:
            robot: Any = load(source, **options)
            if not np.isfinite(robot.inputs.upper - robot.inputs.lower).all():
                raise ValueError("The file does not limit the force of every joint.")
            return checked_text(path, _text(robot, keys, None))
        except ValueError as error:
            why = str(error).removeprefix(f"{path.name}: ")
    try:
        with warnings.catch_warnings():
            if why:
                warnings.simplefilter("ignore")  # The first reading gave them.
            robot = load(source, dynamics=False, **options)
        text = checked_text(path, _text(robot, keys, why))
    except ValueError as error:
        raise ValueError(_in_flags(str(error))) from None
    if why:
        print(f"cbfjax: using set-points, since torques cannot be: {why}", file=sys.stderr)
    return text


def _for_wheels(source: Path, setpoints: bool, lock: Locks = (), **options: Any) -> str | None:
    packages = options.get("packages", {})
    root, _ = read_expanded(source, options.get("arguments", {}), packages)
    with blamed(source):
        description = with_locks(describe_urdf(root, source, packages, False), lock_positions(lock))
    if (base := mobile_base(description)) is None:
        return None
    wheels = ", ".join(map(in_toml, base.wheels))
    print(
        f"cbfjax: {source.name} has wheels, so the scenario guards its driving. For an arm on "
        f"it, add --lock {' '.join(base.wheels)}",
        file=sys.stderr,
    )
    head = _HEAD.format(description=in_toml(f"{source.name} in a room, under a hostile driver"))
    return f"{head}# The wheels are {wheels}.\n{wheeled_tables(base, setpoints)}"


def _found(name: str) -> Path:
    if not (file := installed_file(name) or Path(name)).is_file():
        raise FileNotFoundError(f"There is no robot file {file}.")
    return file


def _in_flags(advice: str) -> str:
    for pattern, flag in _AS_FLAGS.items():
        advice = re.sub(pattern, flag, advice)  # type: ignore[call-overload]
    return advice


def _relative(name: str, path: Path) -> str:
    if installed_file(name):
        return name
    try:
        return Path(os.path.relpath(Path(name).resolve(), path.resolve().parent)).as_posix()
    except ValueError:  # on another drive
        return Path(name).resolve().as_posix()


def checked_text(path: Path, text: str) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        read_scenario(path, text)
    return text


def _text(robot: Robot, keys: dict[str, Any], why_no_torques: str | None) -> str:
    kind, stated_joints = keys["kind"], robot._description.joints
    keys = keys | {"lock": {name: stated_joints[name].locked for name in keys.get("lock", ())}}
    system = [f"{key} = {in_toml(value)}" for key, value in keys.items() if value]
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
    inputs = f'inputs = "{kind}"'
    settings = (
        "dt = 0.002  # how long a torque is held\n"
        'cost = "inertia"  # give way as to a real surface, which does not throw the wrist about'
    )
    if robot._point_mass is not None:
        system += [f"# Torques cannot be used: {in_toml(why_no_torques)}"] * bool(why_no_torques)
        system.append("dynamics = false")
        inputs = f"inputs = {_box(accelerations)}  # accelerations: a guess"
        settings = (
            "dt = 0.01  # the time between set-points\n"
            "tracking_error = 0.0  # state how far your robot can be from its set-point"
        )
    return (_HEAD + _TEXT).format(
        description=in_toml(f"{Path(keys['file']).name} within its limits, under hostile input"),
        joints=", ".join(map(in_toml, robot.joint_names)),
        system="\n".join(system),
        constraints="\n\n".join(_constraints(robot, Region.box(lower, upper))),
        region=region,
        inputs=inputs,
        velocity=velocity,
        settings=settings,
        push=np.linalg.norm(accelerations),
    )


def _constraints(robot: Robot, region: Region) -> Iterator[str]:
    """Each that the body allows. One that leaves no pose is commented out, with the reason."""
    try:
        body = robot.body
    except ValueError as error:
        yield _switched_off("", error)
        return
    tables: dict[str, Constraint] = {}
    if body.pairs:
        tables['kind = "self_collision"'] = SelfCollision(body)
    else:
        yield "# No two links need keeping apart, or the file excludes them: see robot.left_out."
    if len(robot.scenery):
        scene = 'kind = "avoid"\nobstacles = "scenery"  # the fixed shapes of the file\'s scene'
        tables[scene] = Avoid(body, robot.scenery)
    else:
        table = 'kind = "inside"  # above a table at z = 0: a guess\n'
        above = Region.from_halfspaces([[0, 0, 1]], [0], allow_unbounded=True)
        tables[table + "region = { normals = [[0, 0, 1]], offsets = [0] }"] = Inside(body, above)
    for text, constraint in tables.items():
        try:
            check_rest(SafeSet(region, 1.0, _ROOM, constraints=[constraint]), "")
            yield f"[[constraints]]\n{text}"
        except ValueError as error:
            yield _switched_off(f"[[constraints]]\n{text}", error)


def _switched_off(table: str, error: ValueError) -> str:
    reason = _in_flags(str(error).strip())
    warnings.warn(f"A constraint on the robot's body is switched off. {reason}", stacklevel=2)
    return "\n".join([f"# Off: {in_toml(reason)}", *(f"# {line}" for line in table.splitlines())])


def _box(bounds: np.ndarray) -> str:
    return f"{{ lower = {(-bounds).tolist()}, upper = {bounds.tolist()} }}"


def in_toml(value: object) -> str:
    """In TOML, on one line."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{in_toml(k)} = {in_toml(v)}' for k, v in value.items())} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
