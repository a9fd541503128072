"""A URDF's links and joints, read as urdfdom reads them."""

import collections
import math
import warnings
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from scipy.spatial.transform import Rotation

from . import shapes
from .description import MOST_LINKS, Description, Joint, Link, Mesh, Shape, frozen, moments_of, pose
from .xml_files import Packages, find_package

_KINDS = {"revolute": "hinge", "continuous": "hinge", "prismatic": "slide"}
_TREE = "The links must form one tree"


def describe_urdf(root: Element, path: Path, packages: Packages, inertias: bool) -> Description:
    if root.tag != "robot":
        hint = " Use from_mjcf for it." if root.tag == "mujoco" else ""
        raise ValueError(f"A URDF must hold one <robot>, found <{root.tag}>.{hint}")
    elements, joints = _by_name(root, "link"), _by_name(root, "joint")
    if len(elements) > MOST_LINKS:
        raise ValueError(f"It has more than the limit of {MOST_LINKS} links.")
    above = _joints_above(elements, joints)
    numbers: dict[str, int] = {}
    links = []
    for name in _in_order(elements, above):
        element, numbers[name] = elements[name], len(numbers)
        link = Link(name, -1, frozen(np.eye(4)), visible=element.find("visual") is not None)
        try:
            if name in above:
                place, joint = f"Joint {above[name].get('name')!r}", above[name]
                parent, origin = numbers[_end(joint, "parent")], frozen(_origin(joint))
                link = link._replace(parent=parent, origin=origin, joint=_joint(joint))
            place = f"Link {name!r}"
            if inertias:
                link = link._replace(moments=frozen(_moments(element)))
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None
        found = (_shape(collision, path, packages) for collision in element.findall("collision"))
        links.append(link._replace(shapes=tuple(found)))
    return Description(tuple(links))


def _by_name(root: Element, tag: str) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for element in root.findall(tag):
        name = element.get("name")
        if not name or name in found:
            raise ValueError(f"Each <{tag}> needs a name of its own, and {name!r} is not one.")
        found[name] = element
    return found


def _end(joint: Element, tag: str) -> str:
    return next((element.get("link", "") for element in joint.findall(tag)), "")


def _joints_above(links: dict[str, Element], joints: dict[str, Element]) -> dict[str, Element]:
    above: dict[str, Element] = {}
    for name, joint in joints.items():
        for tag in ("parent", "child"):
            if _end(joint, tag) not in links:
                raise ValueError(f"{_TREE}: joint {name!r} has no {tag} {_end(joint, tag)!r}.")
        if (child := _end(joint, "child")) in above:
            raise ValueError(
                f"{_TREE}: joints {above[child].get('name')!r} and {name!r} close a loop at link "
                f"{child!r}. Remove one, and let the joints that it drove <mimic> another."
            )
        above[child] = joint
    return above


def _in_order(links: dict[str, Element], above: dict[str, Element]) -> list[str]:
    """By the number of moving joints above, then by parent, then as in the file."""
    roots = [name for name in links if name not in above]
    if len(roots) > 1:
        raise ValueError(f"{_TREE}: {roots} have no parent. Join them with fixed joints.")
    children = collections.defaultdict(list)
    for name, joint in above.items():
        children[_end(joint, "parent")].append(name)
    rank, order, queue = {name: i for i, name in enumerate(links)}, [], collections.deque(roots)
    while queue:
        rigid, moving = [queue.popleft()], list[str]()
        for name in rigid:
            for child in children[name]:
                (rigid if above[child].get("type") == "fixed" else moving).append(child)
        order += rigid
        queue.extend(sorted(moving, key=rank.__getitem__))
    if looped := sorted(set(links) - set(order)):
        raise ValueError(f"{_TREE}: {looped} are in a closed loop. Remove one of its joints.")
    return order


def numbers_in(
    element: Element | None,
    key: str,
    default: float | tuple[float, ...] | None = None,
    count: int = 1,
) -> Any:
    text = None if element is None else element.get(key)
    if element is None or text is None:
        if default is None:
            raise ValueError(
                f"{key} is missing{'' if element is None else f' in <{element.tag}>'}."
            )
        return default
    try:
        values = np.array([float(word) for word in text.split()])
    except ValueError:
        values = np.array([])
    unusable = np.isnan(values) if element.tag == "limit" else ~np.isfinite(values)
    if len(values) != count or unusable.any():
        wanted = "a number" if count == 1 else f"{count} numbers between spaces"
        raise ValueError(f'<{element.tag} {key}="{text}"> must be {wanted}, with a decimal point.')
    return float(values[0]) if count == 1 else values


def _size(
    element: Element | None,
    key: str,
    default: float | tuple[float, ...] | None = None,
    count: int = 1,
) -> Any:
    value = numbers_in(element, key, default, count)
    if element is not None and np.any(value < 0):
        raise ValueError(f'<{element.tag} {key}="{element.get(key)}"> must not be negative.')
    return value


def _direction(element: Element | None, key: str, default: tuple[float, ...]) -> np.ndarray:
    vector = np.asarray(numbers_in(element, key, default, len(default)))
    if element is not None and not np.linalg.norm(vector) > 0:
        raise ValueError(f'<{element.tag} {key}="{element.get(key)}"> must not be all zeros.')
    return vector / np.linalg.norm(vector)


def _origin(owner: Element) -> np.ndarray:
    origin = owner.find("origin")
    if origin is not None and "quat_xyzw" in origin.attrib:
        if "rpy" in origin.attrib:
            raise ValueError("<origin> has both rpy and quat_xyzw. Keep one.")
        turn = Rotation.from_quat(_direction(origin, "quat_xyzw", (0, 0, 0, 1)))
    else:
        turn = Rotation.from_euler("xyz", numbers_in(origin, "rpy", (0, 0, 0), 3))
    return pose(turn.as_matrix(), numbers_in(origin, "xyz", (0, 0, 0), 3))


def _joint(element: Element) -> Joint | None:
    name, kind = element.attrib["name"], element.get("type")
    if kind == "fixed":
        return None
    if kind in ("floating", "planar"):
        return Joint(name, kind)
    if kind not in _KINDS:
        raise ValueError(f"its type must be fixed, {', '.join(_KINDS)}; got {kind!r}.")
    limit, soft, dynamics, mimic = map(
        element.find, ("limit", "safety_controller", "dynamics", "mimic")
    )
    effort = numbers_in(limit, "effort", math.inf)
    joint = Joint(
        name,
        _KINDS[kind],
        frozen(_direction(element.find("axis"), "xyz", (1, 0, 0))),
        free=kind == "continuous",
        speed=numbers_in(limit, "velocity", math.inf),
        effort=(-effort, effort),
        damping=_size(dynamics, "damping", 0.0),
        friction=_size(dynamics, "friction", 0.0),
    )
    if limit is not None and not joint.free:
        joint = joint._replace(
            travel=(numbers_in(limit, "lower", 0.0), numbers_in(limit, "upper", 0.0))
        )
    walls = (
        numbers_in(soft, "soft_lower_limit", -math.inf),
        numbers_in(soft, "soft_upper_limit", math.inf),
    )
    if not joint.free and walls != (0, 0):  # exporters write two zeros for none
        joint = joint._replace(soft=walls)
    if mimic is None:
        return joint
    law = numbers_in(mimic, "multiplier", 1.0), numbers_in(mimic, "offset", 0.0)
    return joint._replace(mimic=(mimic.get("joint", ""), *law))


def _moments(link: Element) -> np.ndarray:
    """A link without mass has no inertia, whatever placeholder the file holds, as in MuJoCo."""
    inertial = link.find("inertial")
    if inertial is None:
        return np.zeros((4, 4))
    mass, tensor = inertial.find("mass"), inertial.find("inertia")
    if mass is not None and _size(mass, "value") == 0:
        return np.zeros((4, 4))
    if mass is None or tensor is None:
        raise ValueError("<inertial> needs <mass> and <inertia>. Add them, or pass dynamics=False.")
    inertia = np.array(
        [[numbers_in(tensor, f"i{min(a, b)}{max(a, b)}") for b in "xyz"] for a in "xyz"]
    )
    if np.linalg.eigvalsh(inertia)[0] < -1e-6 * np.abs(inertia).max():
        message = (
            f"Link {link.get('name')!r} has a negative moment of inertia. Check its <inertia>."
        )
        warnings.warn(message, stacklevel=2)
    return moments_of(_size(mass, "value"), inertia, _origin(inertial))


def _shape(collision: Element, path: Path, packages: Packages) -> Shape | Mesh:
    try:
        frame, found = _origin(collision), collision.findall("geometry/*")
        if len(found) != 1:
            raise ValueError("<collision> needs a <geometry> with one shape.")
        element = found[0]
        if element.tag == "box":
            return shapes.box(frame, _size(element, "size", count=3) / 2)
        if element.tag == "sphere":
            return shapes.capsule(frame, _size(element, "radius"))
        if element.tag in ("cylinder", "capsule"):
            make = shapes.cylinder if element.tag == "cylinder" else shapes.capsule
            return make(frame, _size(element, "radius"), _size(element, "length") / 2)
        if element.tag != "mesh":
            raise ValueError(f"<{element.tag}> is no shape of URDF.")
        scale = np.diag([*numbers_in(element, "scale", (1, 1, 1), 3), 1])
        file = _mesh_file(element.get("filename", ""), path, packages)
        return Mesh(file, frozen(frame @ scale), shapes.read_mesh)
    except ValueError as error:
        return Shape(problem=str(error).removesuffix("."))


def _mesh_file(name: str, path: Path, packages: Packages) -> Path:
    if not name.startswith("package://"):
        return path.resolve().parent / name.removeprefix("file://")
    package, _, rest = name.removeprefix("package://").partition("/")
    if (folder := find_package(package, path, packages)) is None:
        raise ValueError(f"its mesh {name} is missing (pass packages={{{package!r}: folder}})")
    return folder / rest
