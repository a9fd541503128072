"""A filter as a JSON file. Nothing in it is code, and nothing in it is run."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Function, as_float
from .._filter import Gains, SafetyFilter
from .._geometry import Region, region_from_data, region_to_data
from .._safe_set import SafeSet
from .._systems.base import System
from .._systems.robots.robot import Robot
from .files import read_json, write_json
from .kinds import LIMITS, SOLVERS, SYSTEMS, arguments
from .robots import ROBOT_KINDS, robot_from_data, robot_to_data


def save_filter(filt: SafetyFilter, path: str | os.PathLike[str]) -> None:
    """Write the filter to a JSON file, atomically.

    Your own dynamics or cost are code, so only their arrays are saved: give them to `load_filter`.
    """
    if not isinstance(filt, SafetyFilter):
        raise ValueError(f"save_filter takes the filter and then the path, got {filt!r} first.")
    safe_set = filt.safe_set
    data = {
        "system": _system_data(filt.system),
        "region": region_to_data(safe_set.region),
        "gamma": _plain(safe_set.gamma),
        "epsilon": _plain(safe_set.epsilon),
        "velocity": _data(safe_set.velocity, LIMITS),
        "inputs": _data(filt.inputs, LIMITS),
        "dt": filt.dt,
        "union": filt.union,
        "gains": _data(filt.gains, {"gains": Gains}),
        "solver": _data(filt.solver, SOLVERS),
        "speed_reserve": _plain(filt.speed_reserve),
        "cost": None if filt.cost is None else _leaves(filt.cost),
    }
    write_json(Path(path), "filter", data)


def load_filter(
    path: str | os.PathLike[str],
    *,
    system: System | None = None,
    cost: Callable[..., Any] | None = None,
) -> SafetyFilter:
    """Read a filter that `save_filter` wrote.

    `system` and `cost` supply the code of your own dynamics or cost, and take the saved arrays.
    They are ignored if the file needs neither.
    """
    data = read_json(Path(path), "filter")
    try:
        region: Region = region_from_data(data["region"])
        velocity = _build(data["velocity"], LIMITS)
        own_cost = None if cost is None else Function("cost", cost)
        return SafetyFilter(
            _build_system(data["system"], system),
            SafeSet(region, data["gamma"], data["epsilon"], velocity),
            _build(data["inputs"], LIMITS),
            data["dt"],
            data["union"],
            _build(data["gains"], {"gains": Gains}),
            _build(data["solver"], SOLVERS),
            speed_reserve=data["speed_reserve"],
            cost=None if data["cost"] is None else _with_leaves("cost", own_cost, data["cost"]),
        )
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: an entry is missing or wrong ({error}).") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _plain(value: Any) -> Any:
    """Nested lists, with infinities as the strings that JSON lacks a number for."""
    value = np.asarray(value).tolist()
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and np.isinf(value) else value


def _numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [_numbers(item) for item in value]
    return float(value) if value in ("inf", "-inf") else value


def _data(part: Any, kinds: dict[str, type]) -> dict[str, Any] | None:
    if part is None:
        return None
    kind = {cls: name for name, cls in kinds.items()}[type(part)]
    return {"kind": kind} | {name: _plain(getattr(part, name)) for name in arguments(type(part))}


def _build(data: dict[str, Any] | None, kinds: dict[str, type]) -> Any:
    if data is None:
        return None
    return kinds[data["kind"]](**{k: _numbers(v) for k, v in data.items() if k != "kind"})


def _system_data(system: System) -> dict[str, Any] | None:
    if type(system) in SYSTEMS.values():
        return _data(system, SYSTEMS)
    if isinstance(system, Robot):
        return robot_to_data(system)
    return {"kind": "own", "n": system.n, "m": system.m, "leaves": _leaves(system)}


def _build_system(data: dict[str, Any], own: System | None) -> System:
    if data["kind"] in ROBOT_KINDS:
        return robot_from_data(data)
    if data["kind"] != "own":
        return _build(data, SYSTEMS)
    if own is not None and (own.n, own.m) != (data["n"], data["m"]):
        raise ValueError(f"system must have n = {data['n']} and m = {data['m']}.")
    return _with_leaves("system", own, data["leaves"])


def _leaves(tree: Any) -> list[Any]:
    return [_plain(leaf) for leaf in jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))]


def _with_leaves(name: str, tree: Any, saved: list[Any]) -> Any:
    if tree is None:
        raise ValueError(f"It was saved with your own {name}: pass load_filter(path, {name}=...).")
    floats, rest = eqx.partition(tree, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(floats)
    arrays = [as_float(name, _numbers(values)) for values in saved]
    expected, actual = ([jnp.shape(leaf) for leaf in side] for side in (arrays, leaves))
    if expected != actual:
        raise ValueError(f"{name} must have arrays of shapes {expected}, got {actual}.")
    return eqx.combine(jax.tree.unflatten(structure, arrays), rest)
