"""Read a URDF into frax, and its joint limits as the file states them."""

import functools
import math
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from .._extras import import_extra

_MOST_BYTES = 8 * 2**20
_MOST_JOINTS, _MOST_LINKS = 64, 1024


class Description(NamedTuple):
    robot: Any  # a frax.Robot
    lower: np.ndarray
    upper: np.ndarray
    speed: np.ndarray
    effort: np.ndarray
    damping: np.ndarray


def frax() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # frax advises on environment variables as it loads
        return import_extra("frax", "urdf")


def read_urdf(path: Path) -> str:
    """The file as plain text, whatever its encoding, without the shapes that dynamics ignore."""
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is larger than the limit of {_MOST_BYTES >> 20} MB for a URDF.")
    try:
        root = ElementTree.fromstring(path.read_bytes().lstrip(b" \t\r\n"))
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise ValueError(f"{path} is not valid XML: {error}. Save it as UTF-8.") from None
    if root.tag != "robot" or any("xacro" in element.tag for element in root.iter()):
        raise ValueError(f"{path} must hold one <robot>, with any xacro macros expanded.")
    links = root.findall("link")
    if len(links) > _MOST_LINKS:
        raise ValueError(f"{path} has more than the limit of {_MOST_LINKS} links.")
    for link in links:
        link[:] = [_inertial(link)]
    root[:] = [*links, *_parents_first(root.findall("joint"))]
    return ElementTree.tostring(root, encoding="unicode")


def _inertial(link: ElementTree.Element) -> ElementTree.Element:
    """A link without mass has no inertia, whatever placeholder the file holds, as in MuJoCo."""
    inertial, mass = link.find("inertial"), link.find("inertial/mass")
    if inertial is not None and (mass is None or float(mass.get("value", "nan")) != 0):
        return inertial
    zeros = " ".join(f'i{axes}="0"' for axes in ("xx", "xy", "xz", "yy", "yz", "zz"))
    return ElementTree.fromstring(f'<inertial><mass value="0"/><inertia {zeros}/></inertial>')


def _parents_first(joints: list[ElementTree.Element]) -> list[ElementTree.Element]:
    """frax merges fixed joints in file order, which is right only from the base outward."""

    def end(joint: ElementTree.Element, tag: str) -> str | None:
        return next((element.get("link") for element in joint.findall(tag)), None)

    above = {end(joint, "child"): end(joint, "parent") for joint in joints}

    def depth(joint: ElementTree.Element) -> int:
        link, steps = end(joint, "parent"), 0
        while link in above and steps < len(joints):
            link, steps = above[link], steps + 1
        return steps

    return sorted(joints, key=depth)


@functools.lru_cache(maxsize=16)
def describe(text: str) -> Description:
    joints = {joint.get("name"): joint for joint in ElementTree.fromstring(text).findall("joint")}
    moving = {name: joint for name, joint in joints.items() if joint.get("type") != "fixed"}
    if not 0 < len(moving) <= _MOST_JOINTS:
        raise ValueError(f"A URDF needs 1 to {_MOST_JOINTS} moving joints, found {len(moving)}.")
    for name, joint in moving.items():
        free = joint.get("type") in ("revolute", "continuous", "prismatic")
        if not free or joint.find("mimic") is not None:
            raise ValueError(
                f"Joint {name!r} must be revolute, continuous or prismatic, and mimic no other. "
                'To lock it, give it type="fixed".'
            )
    robot_class = frax().Robot
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "robot.urdf")
        path.write_text(text, encoding="utf-8")
        try:
            robot = robot_class(str(path))
        except Exception as error:  # frax raises bare Exceptions and assertions
            raise ValueError(
                f"The URDF could not be read ({type(error).__name__}: {error}). Check that its "
                "links form one tree, and that its numbers use a decimal point."
            ) from error

    leaves = set(range(robot.nv)) - set(robot.parent_idxs.tolist())
    if light := [robot.joint_names[i] for i in sorted(leaves) if not robot.link_masses[i] > 0]:
        raise ValueError(f"Joints {light} move no mass. Give their links an <inertial>.")

    # frax fills a missing limit with a made-up one, so they are read here.
    def column(tag: str, attribute: str, missing: float) -> np.ndarray:
        elements = (moving[name].find(tag) for name in robot.joint_names)
        return np.array(
            [missing if e is None else float(e.get(attribute, missing)) for e in elements]
        )

    endless = np.array([moving[name].get("type") == "continuous" for name in robot.joint_names])
    return Description(
        robot,
        np.where(endless, -math.inf, column("limit", "lower", -math.inf)),
        np.where(endless, math.inf, column("limit", "upper", math.inf)),
        column("limit", "velocity", math.inf),
        column("limit", "effort", math.inf),
        column("dynamics", "damping", 0.0),
    )
