"""Robots from URDF and xacro files."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path

from .._arrays import Numeric, Scalar
from .loading import Locks, blamed, build, lock_positions, with_locks
from .robot import Robot
from .srdf_reader import read_srdf
from .urdf_reader import describe_urdf
from .xml_files import Packages, read_expanded


def from_urdf(
    path: str | os.PathLike[str],
    *,
    lock: Locks = (),
    gravity: Numeric | None = None,
    payload: Scalar | None = None,
    payload_link: str | None = None,
    payload_position: Numeric | None = None,
    dynamics: bool = True,
    srdf: str | os.PathLike[str] | None = None,
    packages: Packages | None = None,
    arguments: Mapping[str, object] | None = None,
) -> Robot:
    """A fixed-base robot with a torque or force at each joint.

    The file's limits are its `region`, `velocity` and `inputs`, and its collision geometry is its
    `body`. Meshes and xacro need the `urdf` extra.

    Args:
        path: a URDF or xacro file.
        lock: joints to hold still, as `{name: position}`, or as names to hold at 0.
        gravity: in the base's frame. The default is (0, 0, −9.81).
        payload: a point mass that the robot carries, in kg.
        payload_link: the link that carries it. By default, where the arm ends or forks.
        payload_position: where it is in that link's frame. By default, at the origin.
        dynamics: False gives v̇ = u, for a robot that takes set-points. It needs no inertias.
        srdf: a file that names the links that need not be kept apart, and the home pose.
        packages: `{name: folder}` for `package://` and `$(find)`, if they are not near the file.
        arguments: the values of xacro's `$(arg)`.

    ```python
    from pathlib import Path
    import cbfjax as cj

    Path("lift.urdf").write_text('''<robot name="lift"><link name="floor"/>
      <link name="cabin"><inertial><mass value="3"/>
        <inertia ixx="1" iyy="1" izz="1" ixy="0" ixz="0" iyz="0"/></inertial></link>
      <joint name="height" type="prismatic"><parent link="floor"/><child link="cabin"/>
        <axis xyz="0 0 1"/><limit lower="0" upper="2" effort="90" velocity="1"/></joint>
    </robot>''')
    lift = cj.systems.from_urdf("lift.urdf", payload=1.0, gravity=[0, 0, -10])
    assert lift.acceleration([1.0, 0.0], [60.0]) == 5
    ```
    """
    path, packages = Path(path), packages or {}
    root, included = read_expanded(path, arguments or {}, packages)
    if arguments and included is None:
        raise ValueError(f"arguments are for xacro, and {path} has no macros.")
    with blamed(path):
        description = with_locks(
            describe_urdf(root, path, packages, dynamics), lock_positions(lock)
        )
    description = dataclasses.replace(description, includes=tuple(map(str, included or ())))
    if srdf is not None:
        semantics, _ = read_expanded(Path(srdf), arguments or {}, packages)
        with blamed(Path(srdf)):
            description = dataclasses.replace(
                description, **read_srdf(semantics, description, dynamics)
            )
    load = {"payload": payload, "payload_link": payload_link, "payload_position": payload_position}
    with blamed(path):
        return build(description, dynamics, (0.0, 0.0, -9.81), gravity=gravity, **load)
