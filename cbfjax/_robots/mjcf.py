"""Robots from MuJoCo's model files."""

import os
from pathlib import Path

from .._arrays import Numeric, Scalar
from .._extras import import_extra
from .loading import Locks, blamed, build, lock_positions, with_locks
from .mjcf_check import check_accelerations
from .mjcf_reader import describe_mjcf, gravity_of
from .robot import Robot
from .xml_files import check_size


def from_mjcf(
    path: str | os.PathLike[str],
    *,
    lock: Locks = (),
    gravity: Numeric | None = None,
    payload: Scalar | None = None,
    payload_link: str | None = None,
    payload_position: Numeric | None = None,
    dynamics: bool = True,
    root: str | None = None,
) -> Robot:
    """A fixed-base robot, read by MuJoCo's own parser. It needs the `mjcf` extra.

    The input is the `ctrl` of its motors, or a force at each joint if it has no actuators. MJCF
    has no speed limits, so give your own. Its scene is `robot.scenery`. The other
    arguments are those of `from_urdf`.

    Args:
        path: an MJCF file.
        gravity: by default, the file's.
        root: the child of `<worldbody>` that is the robot. By default, each that has an actuator.

    ```python
    from pathlib import Path
    import cbfjax as cj

    Path("sled.xml").write_text('''<mujoco><worldbody><body name="sled">
      <joint name="x" type="slide" axis="1 0 0" range="-1 1" armature="1"/>
      <geom size="0.1" mass="3"/></body></worldbody>
      <actuator><motor joint="x" gear="20" ctrlrange="-1 1"/></actuator></mujoco>''')
    sled = cj.systems.from_mjcf("sled.xml")
    assert sled.acceleration([0.0, 0.0], sled.inputs.upper) == 5
    ```
    """
    mujoco, path, locks = import_extra("mujoco", "mjcf"), Path(path), lock_positions(lock)
    check_size(path)
    load = {"payload": payload, "payload_link": payload_link, "payload_position": payload_position}
    with blamed(path):
        model = mujoco.MjModel.from_xml_path(str(path))
        description = with_locks(describe_mjcf(model, root, set(locks), dynamics), locks)
        robot = build(description, dynamics, gravity_of(model), gravity=gravity, **load)
        if dynamics:
            check_accelerations(model, description)
        return robot
