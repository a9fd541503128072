"""A [system] table of kind "urdf", "mjcf" or "joined"."""

from pathlib import Path
from typing import Any

import numpy as np

from .._robots.joining import join
from .._robots.mjcf import from_mjcf
from .._robots.robot import Robot
from .._robots.urdf import from_urdf
from .sources import Sources
from .table import Table

_SHARED = (
    "file",
    "lock",
    "gravity",
    "payload",
    "payload_link",
    "payload_position",
    "dynamics",
    "body",
)
OWN_KEYS = {"urdf": ("srdf", "packages", "arguments"), "mjcf": ("root",)}
ROBOT_KINDS = (*OWN_KEYS, "joined")
ROBOT_KEYS = (*_SHARED, "robots", "may_touch", *OWN_KEYS["urdf"], *OWN_KEYS["mjcf"])


def read_robot(kind: str, table: Table, sources: Sources, *more: str) -> Robot:
    """`more` are keys that the caller reads."""
    if kind == "joined":
        robot = _read_joined(table.allow("kind", "robots", "may_touch", "body", *more), sources)
    else:
        robot = _read_file(kind, table.allow("kind", *_SHARED, *OWN_KEYS[kind], *more), sources)
    body = table.table("body", {}).allow("count", "spheres", "attach", "home")
    options: dict[str, Any] = body.given(int, "count") | body.given(np.ndarray, "home")
    options |= {key: body.table(key).data for key in ("spheres", "attach") if key in body}
    return robot.with_body(**options)


def _read_joined(table: Table, sources: Sources) -> Robot:
    robots, poses, listed = {}, {}, table.table("robots")
    for name in listed.data:
        one = listed.table(name)
        with one.blamed():
            robots[name] = read_robot(one.choice("kind", [*ROBOT_KINDS]), one, sources, "pose")
        if "pose" in one:
            poses[name] = one.numbers("pose")
    return join(robots, poses, may_touch=table.get("may_touch", list, []))


def _read_file(kind: str, table: Table, sources: Sources) -> Robot:
    path = sources.file(table.get("file", str))
    options: dict[str, Any] = table.given(np.ndarray, "gravity", "payload_position")
    options |= table.given(float, "payload") | table.given(str, "payload_link", "root")
    options["dynamics"] = table.data.get("dynamics", True)
    if not isinstance(options["dynamics"], bool):
        raise ValueError(f"{table.path('dynamics')} must be true or false.")
    if isinstance(table.data.get("lock"), dict):
        options["lock"] = table.table("lock").given(float, *table.data["lock"])
    else:
        options |= table.given(list, "lock")
    if "srdf" in table:
        options["srdf"] = sources.file(table.get("srdf", str))
    if "packages" in table:
        folders = table.table("packages")
        options["packages"] = {
            name: sources.folder / folders.get(name, str) for name in folders.data
        }
    if "arguments" in table:
        options["arguments"] = table.table("arguments").data
    robot = (from_urdf if kind == "urdf" else from_mjcf)(path, **options)
    sources.files += map(Path, robot._description.includes)
    return robot
