"""What an SRDF adds to a URDF."""

import warnings
from typing import Any
from xml.etree.ElementTree import Element

from .description import Actuator, Description
from .tree import tree_of
from .urdf_reader import numbers_in


def read_srdf(root: Element, description: Description, dynamics: bool) -> dict[str, Any]:
    """The pairs that an SRDF disables and enables, its passive joints, and its home pose."""
    if root.tag != "robot":
        raise ValueError(f"An SRDF must hold one <robot>, found <{root.tag}>.")
    names = {link.name for link in description.links}

    def pairs(tag: str) -> set[tuple[str, ...]]:
        ends = ((e.get("link1", ""), e.get("link2", "")) for e in root.findall(tag))
        return {tuple(sorted(pair)) for pair in ends}

    silenced = [element.get("link", "") for element in root.findall("disable_default_collisions")]
    by_default = {tuple(sorted((a, b))) for a in silenced for b in names}
    disabled = pairs("disable_collisions") | (by_default - pairs("enable_collisions"))
    enabled = pairs("enable_collisions") - disabled
    if unknown := sorted({name for pair in disabled | enabled for name in pair} - names):
        warnings.warn(f"The SRDF names links that the robot lacks: {unknown}.", stacklevel=2)
    home = {
        joint.attrib["name"]: numbers_in(joint, "value")
        for name in ("default", "ready", "home")
        for state in root.findall(f"group_state[@name='{name}']")
        for joint in state.findall("joint")
        if joint.get("name") in description.joints and len(joint.get("value", "").split()) == 1
    }
    return {
        "excluded": tuple(sorted(disabled)),
        "included": tuple(sorted(enabled)),
        "home": tuple(home.items()),
        "actuators": _actuators(root, description, dynamics),
    }


def _actuators(root: Element, description: Description, dynamics: bool) -> tuple | None:
    """A force at each joint that is not passive. A mimic joint is often called passive too."""
    named, names = {e.get("name") for e in root.iter("passive_joint")}, tree_of(description).names
    if not (passive := [name for name in names if name in named]):
        return None
    effect = "they get no input" if dynamics else "no set-point moves them, though v̇ = u says so"
    warnings.warn(f"The SRDF calls {passive} passive, so {effect}. See lock=.", stacklevel=2)
    driven = (description.joints[name] for name in names if name not in named)
    return tuple(Actuator(j.name, ((j.name, 1.0),), j.effort) for j in driven) if dynamics else None
