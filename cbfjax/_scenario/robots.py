"""A [system] table of kind "urdf" or "mjcf"."""

from pathlib import Path
from typing import Any

import numpy as np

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
ROBOT_KINDS = tuple(OWN_KEYS)
ROBOT_KEYS = (*_SHARED, *OWN_KEYS["urdf"], *OWN_KEYS["mjcf"])


def read_robot(kind: str, table: Table, sources: Sources) -> Robot:
    table.allow("kind", *_SHARED, *OWN_KEYS[kind])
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
    body = table.table("body", {}).allow("count", "spheres", "attach", "home")
    options = body.given(int, "count") | body.given(np.ndarray, "home")
    options |= {key: body.table(key).data for key in ("spheres", "attach") if key in body}
    return robot.with_body(**options)
