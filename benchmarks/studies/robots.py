"""M and the bias against Pinocchio and MuJoCo, on every installed arm."""

import tempfile
import warnings
from pathlib import Path
from xml.etree import ElementTree

import mujoco
import numpy as np

import cbfjax as cj
from benchmarks import robots
from cbfjax._scenario.sources import installed_file

URDFS = {
    "frax": "franka_panda/panda iiwa/iiwa14",
    "example-robot-data": """
        panda_description/urdf/panda panda_description/urdf/panda_collision
        ur_description/urdf/ur3 ur_description/urdf/ur3_robot ur_description/urdf/ur3_gripper
        ur_description/urdf/ur3_joint_limited_robot ur_description/urdf/ur5_robot
        ur_description/urdf/ur5_gripper ur_description/urdf/ur5_joint_limited_robot
        ur_description/urdf/ur10_robot ur_description/urdf/ur10_joint_limited_robot
        kinova_description/robots/kinova xarm_description/urdf/xarm7 z1_description/urdf/z1
        so_arm_description/urdf/so100 so_arm_description/urdf/so101 baxter_description/urdf/baxter
        talos_data/robots/talos_left_arm finger_edu_description/robots/finger_edu
        allegro_hand_description/urdf/allegro_right_hand
        allegro_hand_description/urdf/allegro_left_hand asr_twodof_description/urdf/TwoDofs
        double_pendulum_description/urdf/double_pendulum
        double_pendulum_description/urdf/double_pendulum_simple
        double_pendulum_description/urdf/double_pendulum_continuous
    """,
}
MJCFS = "reacher pusher pusher_v5 inverted_pendulum inverted_double_pendulum"
TARGET = 1e-9


def without_placeholders(path, folder):
    """Pinocchio keeps the inertia of a link without mass. We drop it, so the copy does too."""
    tree = ElementTree.parse(path)
    for link in tree.findall("link"):
        if any(float(mass.get("value")) == 0 for mass in link.findall("inertial/mass")):
            link.remove(link.find("inertial"))
    tree.write(copy := Path(folder, path.name))
    return copy


def gaps(path, folder):
    """How far each library is from us, or why it refuses the file."""
    is_urdf = path.suffix == ".urdf"
    robot = (cj.systems.from_urdf if is_urdf else cj.systems.from_mjcf)(path)
    names, states = robot.joint_names, np.random.default_rng(0).normal(size=(8, 2, robot.n))

    path = without_placeholders(path, folder) if is_urdf else path

    def gap(terms):
        ours = [(robot.mass_matrix(q), robot.bias(q, v)) for q, v in states]
        return max(map(robots.disagreement, ours, [terms(q, v) for q, v in states]))

    found = (
        {"Pinocchio": gap(lambda *x: robots.pinocchio_terms(path, names, *x))} if is_urdf else {}
    )
    try:
        if is_urdf:
            model = robots.urdf_in_mujoco(path, shapes=False)
        else:
            model = mujoco.MjModel.from_xml_path(str(path))
    except ValueError as error:
        return found | {"MuJoCo": f"refuses it ({str(error).splitlines()[0]})"}
    laws = robots.followers(path, names)
    return found | {"MuJoCo": gap(lambda *x: robots.mujoco_terms(model, laws, *x))}


def main():
    files = [f"{package}:{n}.urdf" for package, names in URDFS.items() for n in names.split()]
    passed = True
    mujoco.set_mju_user_warning(lambda _: None)  # or it writes a log file
    for name in files + [f"gymnasium:{name}.xml" for name in MJCFS.split()]:
        path = installed_file(name)
        with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
            warnings.simplefilter("ignore")
            try:
                found = gaps(path, folder)
            except ValueError as error:
                print(f"{name}: refused{str(error).removeprefix(str(path))}")
                continue
        shown = (f"{k} {v if isinstance(v, str) else f'{v:.0e}'}" for k, v in found.items())
        print(f"{name}: {', '.join(shown)}", flush=True)
        passed &= all(isinstance(gap, str) or gap < TARGET for gap in found.values())
    return passed
