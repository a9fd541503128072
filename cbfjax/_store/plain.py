"""Arrays, limits and systems as what JSON can hold, and back."""

from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import as_float
from .._limits import Intersection, Limits, parts_of
from .._robots.robot import Robot
from .._systems.base import System
from .kinds import LIMITS, SYSTEMS, arguments
from .robots import ROBOT_KINDS, robot_from_data, robot_to_data

Data = dict[str, Any]
Part = TypeVar("Part")


def plain(value: object) -> Any:
    """Nested lists, with strings for the floats that JSON lacks a number for."""
    value = np.asarray(value).tolist()
    if isinstance(value, list):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [numbers(item) for item in value]
    return float(value) if value in ("inf", "-inf", "nan") else value


def fields_to_data(part: object, *names: str) -> Data:
    return {name: plain(getattr(part, name)) for name in names}


def fields_from_data(data: Data, *names: str) -> Data:
    return {name: numbers(data[name]) for name in names}


def to_data(part: object, kinds: dict[str, type]) -> Data:
    kind = {cls: name for name, cls in kinds.items()}[type(part)]
    return {"kind": kind} | fields_to_data(part, *arguments(type(part)))


def from_data(data: Data, kinds: Mapping[str, type[Part]]) -> Part:
    return kinds[data["kind"]](**fields_from_data(data, *(key for key in data if key != "kind")))


def limits_to_data(limits: Limits | None) -> Data | None:
    if isinstance(limits, Intersection):
        return {"kind": "all", "parts": [to_data(part, LIMITS) for part in parts_of(limits)]}
    return None if limits is None else to_data(limits, LIMITS)


def limits_from_data(data: Data | None) -> Limits | None:
    if data is None or data["kind"] != "all":
        return None if data is None else from_data(data, LIMITS)
    if not data["parts"]:
        raise ValueError("It is damaged: a list of limits is empty.")
    return Intersection(tuple(from_data(part, LIMITS) for part in data["parts"]))


def is_own(system: System) -> bool:
    """Whether it holds a user's code."""
    return type(system) not in SYSTEMS.values() and not isinstance(system, Robot)


def system_to_data(system: System) -> Data:
    if type(system) in SYSTEMS.values():
        return to_data(system, SYSTEMS)
    if isinstance(system, Robot):
        return robot_to_data(system)
    return {"kind": "own", "n": system.n, "m": system.m, "leaves": leaves_of(system)}


def system_from_data(data: Data, own: System | None, name: str = "system") -> System:
    if data["kind"] in ROBOT_KINDS:
        return robot_from_data(data)
    if data["kind"] != "own":
        return from_data(data, SYSTEMS)
    if own is not None and not (
        isinstance(own, System) and (own.n, own.m) == (data["n"], data["m"])
    ):
        raise ValueError(f"{name} must have n = {data['n']} and m = {data['m']}.")
    return with_leaves(name, own, data["leaves"])


def leaves_of(code: object) -> list[object]:
    """All that is saved of a user's own code."""
    return [plain(leaf) for leaf in jax.tree.leaves(eqx.filter(code, eqx.is_inexact_array))]


def with_leaves(name: str, code: Part | None, saved: list[object]) -> Part:
    if code is None:
        raise ValueError(f"It was saved with your own {name}: pass load_filter(path, {name}=...).")
    floats, rest = eqx.partition(code, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(floats)
    arrays = [as_float(name, numbers(values)) for values in saved]
    expected, actual = ([jnp.shape(leaf) for leaf in side] for side in (arrays, leaves))
    if expected != actual:
        raise ValueError(f"{name} must have arrays of shapes {expected}, got {actual}.")
    return eqx.combine(jax.tree.unflatten(structure, arrays), rest)
