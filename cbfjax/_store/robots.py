"""A robot from a file, and its body, as plain data that needs no other file."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar
from xml.etree import ElementTree

import equinox as eqx
import numpy as np

from .._arrays import shaped
from .._bodies.body import Body, Scope
from .._robots.chain import Centres, Linkage
from .._robots.description import (
    Actuator,
    Description,
    Fixture,
    Joint,
    Link,
    Mesh,
    Mount,
    Shape,
    Site,
    frozen,
)
from .._robots.robot import DynamicRobot, KinematicRobot, Robot
from .._robots.urdf_reader import describe_urdf

Record = TypeVar("Record")

ROBOT_KINDS = ("robot", "urdf")
_LEAVES = ("masses", "damping", "armature", "gravity", "payload", "payload_position")
# The fields that may be infinite.
_LIMITS = ("travel", "soft", "speed", "effort", "limits", "curvature_limits", "pair_limits")
# Lists of records, which older files lack. An older release passes over them, and its filter is the
# same without them.
_OPTIONAL = {"tendons": Actuator, "scenery": Fixture, "sites": Site, "mounts": Mount}
_BODY = {
    "chain": ("bases", "multipliers", "parents", "drivers", "slides"),
    "centres": ("points", "carriers"),
    "body": ("radii", "curvature", "names", "pairs", "fixed", "overshoot"),
}


def robot_to_data(robot: Robot) -> dict[str, object]:
    """Meshes are saved as their convex hulls, so the body can be fitted again."""
    description = robot._description
    names = [field.name for field in dataclasses.fields(description) if field.compare]
    names = [name for name in names if name not in _OPTIONAL or getattr(description, name)]
    data = {"kind": "robot", **{name: _plain(getattr(description, name)) for name in names}}
    if not isinstance(robot, DynamicRobot):
        return data | {"dynamics": None}
    leaves = {name: np.asarray(getattr(robot, name)).tolist() for name in _LEAVES}
    return data | {"dynamics": leaves | {"payload_link": robot.payload_link}}


def robot_from_data(data: dict[str, Any]) -> Robot:
    try:
        if data["kind"] == "urdf":
            return _with_leaves(DynamicRobot(_from_version_1(data["urdf"])), data, _LEAVES[:2])
        description, dynamics = _description(data), data["dynamics"]
        if dynamics is None:
            return KinematicRobot(description)
        robot = DynamicRobot(description, payload_link=dynamics["payload_link"])
        return _with_leaves(robot, dynamics, _LEAVES)
    except (IndexError, ElementTree.ParseError) as error:
        raise ValueError(f"Its robot is damaged ({error}).") from None


def body_to_data(body: Body) -> dict[str, object] | None:
    """A robot's body as plain data, or None if its centres are some other function."""
    centres = body.centres.unwrap()
    if not isinstance(centres, Centres):
        return None
    parts = {"chain": centres.chain, "centres": centres, "body": body}
    scope = {"scope": _plain(body._scope)} if body._scope else {}
    return scope | {
        name: None if (value := getattr(parts[part], name)) is None else np.asarray(value).tolist()
        for part, names in _BODY.items()
        for name in names
    }


def body_from_data(data: dict[str, Any]) -> Body:
    parents, drivers, slides, carriers = (
        tuple(data[name]) for name in ("parents", "drivers", "slides", "carriers")
    )
    count = len(parents)
    if not (
        len(drivers) == len(slides) == count > 0
        and all(type(number) is int for number in (*parents, *drivers, *carriers))
        and all(-1 <= parent < part for part, parent in enumerate(parents))
        and all(0 <= driver < count for driver in drivers)
        and all(-1 <= carrier < count for carrier in carriers)
    ):
        raise ValueError("Its body is damaged: the joints do not form a tree.")
    bases = shaped("bases", data["bases"], (3, count, 4, 4))
    chain = Linkage(
        bases, shaped("multipliers", data["multipliers"], (count,)), parents, drivers, slides
    )
    centres = Centres(chain, shaped("points", data["points"], (len(carriers), 3)), carriers)
    scope = _record(Scope, data["scope"]) if data.get("scope") else None
    return Body(centres, **{name: data[name] for name in _BODY["body"]})._with_scope(scope)


def _from_version_1(urdf: str) -> Description:
    """Version 1 held the URDF's text, without its shapes."""
    root = ElementTree.fromstring(urdf)
    for origin in root.iter("origin"):
        # Its reader let one number stand for all three.
        if len(words := origin.get("xyz", "").split()) == 1:
            origin.set("xyz", " ".join(words * 3))
    return describe_urdf(root, Path(), {}, inertias=True)


def _with_leaves(robot: Robot, data: dict[str, Any], names: tuple[str, ...]) -> Robot:
    leaves = [shaped(name, data[name], getattr(robot, name).shape) for name in names]
    return eqx.tree_at(lambda robot: [getattr(robot, name) for name in names], robot, leaves)


def _plain(value: object) -> object:
    value = value.shape if isinstance(value, Mesh) else value
    if isinstance(value, Link | Joint | Shape | Actuator | Fixture | Site | Mount | Scope):
        defaults = value._field_defaults
        stated = (
            (k, v) for k, v in value._asdict().items() if k not in defaults or v != defaults[k]
        )
        return {name: _plain(item) for name, item in stated}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def _record(kind: Callable[..., Record], data: dict[str, Any]) -> Record:
    numbers = {name: np.array(data[name], float) for name in _LIMITS if name in data}
    return kind(**{name: frozen(value) for name, value in (data | numbers).items()})


def _description(data: dict[str, Any]) -> Description:
    links: list[Link] = []
    for entry in data["links"]:
        joint = _record(Joint, entry["joint"]) if "joint" in entry else None
        shapes = tuple(_record(Shape, shape) for shape in entry.get("shapes", ()))
        link = _record(Link, entry)._replace(joint=joint, shapes=shapes)
        if not -1 <= link.parent < len(links):
            raise ValueError(f"Its robot is damaged at link {link.name!r}.")
        links.append(link)
    actuators = data["actuators"] and tuple(_record(Actuator, a) for a in data["actuators"])
    rest = [field.name for field in dataclasses.fields(Description)[2:] if field.compare]
    fields = {name: frozen(data[name]) for name in rest if name not in _OPTIONAL}
    for name, kind in _OPTIONAL.items():
        fields[name] = tuple(_record(kind, entry) for entry in data.get(name, ()))
    places = [site.link for site in fields["sites"]]
    places += [number for one in fields["mounts"] for number in (one.start, one.stop - 1)]
    if not all(type(number) is int and 0 <= number < len(links) for number in places):
        raise ValueError("Its robot is damaged: a site or a mount is on no link.")
    return Description(tuple(links), actuators, **fields)
