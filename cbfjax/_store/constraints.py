"""Constraints and bodies as plain data. A user's own code is checked when it is given again."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from .._arrays import UserFunction
from .._barriers.base import Constraint
from .._bodies.body import Body
from .._bodies.footprint import checked_discs
from .._constraints.contact import Contact
from .._constraints.kinds import named_kinds
from .._constraints.speed_zone import SpeedZone
from .._constraints.state import STATE_FUNCTION, State
from .._geometry import Region, region_from_data, region_to_data
from .._geometry.outline import as_vertices
from .._obstacles.distances import without_marks
from .._obstacles.fields import DistanceField
from .._obstacles.obstacles import Obstacles
from .._robots.robot import Robot
from .._safe_set import SafeSet
from .._stopping.brake import Segment
from .._sweeping.fit import positions_in
from .contact import contact_from_data, contact_to_data
from .kinds import arguments
from .plain import Data, fields_from_data, fields_to_data, leaves_of, numbers, plain, with_leaves
from .robots import body_from_data, body_to_data, robot_from_data, robot_to_data

Code = TypeVar("Code", bound=Constraint | UserFunction)

_BODY = arguments(Body)[1:]
_GRID = "distances", "origin", "resolution", "blind"
_SHAPES = [name for name in arguments(Obstacles) if name not in ("acceleration", "forward")]
_PROBES = 4


def constraints_to_data(safe_set: SafeSet) -> list[Data]:
    return [_to_data(one, safe_set) for one in safe_set.constraints]


def constraints_from_data(
    saved: list[Data], given: Iterable[Constraint] | None
) -> list[Constraint]:
    """`given` is nothing, all the constraints, or just those with code of the user's own."""
    if not isinstance(saved, list):
        raise ValueError("It is damaged: its constraints are not a list.")
    given = [] if given is None else list(given) if isinstance(given, Iterable) else [given]
    own = [index for index, data in enumerate(saved) if "code" in data.get("body", data)]
    places = range(len(saved)) if len(given) == len(saved) else own
    if [_kind(one) for one in given] != [saved[index]["kind"] for index in places]:
        kinds = [data["kind"] for data in saved]
        if not own:
            raise ValueError(f"It holds its constraints whole, {kinds}. Give no others.")
        raise ValueError(
            f"Its constraints are {kinds}, and your own code is in those numbered {own}: pass "
            "these, or all, in order as load_filter(path, constraints=[...])."
        )
    code = dict(zip(places, given, strict=True))
    return [_from_data(data, code.get(index)) for index, data in enumerate(saved)]


def _kind(one: object) -> str | None:
    if not isinstance(one, Constraint):
        return None
    return {kind: name for name, kind in named_kinds().items()}.get(type(one), "own")


def _to_data(one: Constraint, safe_set: SafeSet) -> Data:
    data: Data = {"kind": _kind(one)}
    region, size = safe_set.region, safe_set._layout.size if isinstance(one, State) else None
    if data["kind"] == "own":
        return data | {"code": _code_to_data(one, region, size)}
    if type(one) is Contact:
        return data | contact_to_data(one)
    for name in arguments(type(one)):
        value = getattr(one, name)
        if name == "obstacle_error" and value is None:
            continue
        if name == "h":
            data["code"] = _code_to_data(value, region, size)
        elif name == "body":
            data[name] = _body_to_data(value, region)
            if value._stand_offs is not None:
                data[name]["stand_offs"] = plain(value._stand_offs)
        elif isinstance(value, Robot):
            data[name] = robot_to_data(value)
        elif name == "obstacles":
            data[name] = _obstacles_to_data(value)
        elif name == "region":
            data[name], data["bounded"] = (
                region_to_data(value),
                bool(np.isfinite(value.bounds).all()),
            )
        else:
            data[name] = plain(value)
    return data


def _from_data(data: Data, own: Any) -> Constraint:
    if data["kind"] == "own":
        return _code_from_data(data["code"], own)
    if (kind := named_kinds().get(data["kind"])) is None:
        raise ValueError(
            f"{data['kind']!r} is no kind of constraint: import its class, or it is damaged."
        )
    if kind is Contact:
        return contact_from_data(data)

    def argument(name: str) -> object:
        if name == "h":
            return _code_from_data(data["code"], own.h)
        if name == "body":
            return _body_from_data(data[name], own)._with_stand_offs(data[name].get("stand_offs"))
        if isinstance(data[name], dict) and data[name].get("kind") == "robot":
            return robot_from_data(data[name])
        if name == "obstacles" and data[name] is not None:
            return _obstacles_from_data(data[name])
        if name == "region" and not data["bounded"]:
            walls = (data[name][key] for key in ("normals", "offsets", "cells"))
            return Region.from_halfspaces(*walls, allow_unbounded=True)
        if name == "region":
            return region_from_data(data[name])
        value = numbers(data[name])
        return jnp.asarray(value) if isinstance(value, list) else value

    names = [name for name in arguments(kind) if name in data or name != "obstacle_error"]
    return kind(**{name: argument(name) for name in names})


def _obstacles_to_data(obstacles: Obstacles | None) -> Data | None:
    if obstacles is None or not (len(obstacles) or obstacles.fields):
        return None
    data = fields_to_data(obstacles, *_SHAPES) if len(obstacles) else {}
    grids = [fields_to_data(one, *_GRID, "margin") for one in obstacles.fields or ()]
    return data | ({"distance_fields": grids} if grids else {})


def _obstacles_from_data(data: Data) -> Obstacles:
    def field(grid: Data) -> Obstacles:
        # What was saved opens, even if `Obstacles.field` would refuse it.
        distances, origin, size, blind = fields_from_data(grid, *_GRID).values()
        distances = without_marks(np.asarray(distances, float), float(size))
        made = DistanceField.of(distances, origin, size, 0.0, blind)
        return Obstacles._of_field(made.grown(float(numbers(grid["margin"]))))

    parts = [field(grid) for grid in data.get("distance_fields", ())]
    if data.keys() != {"distance_fields"}:
        parts.insert(0, Obstacles(**fields_from_data(data, *_SHAPES)))
    return functools.reduce(Obstacles.__or__, parts)


def _body_to_data(body: Body, region: Region) -> Data:
    if body._is_ball:
        return {"kind": "ball", "radius": plain(body.radii)}
    if body._is_footprint:
        polygon, discs = body.centres.arrays.polygon, np.c_[body._offsets, body.radii]
        return {
            "kind": "footprint",
            "polygon": plain(polygon),
            "discs": plain(discs),
            "overshoot": body.overshoot,
        }
    if (data := body_to_data(body)) is not None:
        return {"kind": "robot", **data}
    code = _code_to_data(body.centres, region)
    return {"kind": "own", "code": code, **fields_to_data(body, *_BODY)}


def _body_from_data(data: Data, own: Any) -> Body:
    if data["kind"] == "ball":
        return Body.ball(data["radius"])
    if data["kind"] == "footprint":
        polygon, discs = as_vertices("polygon", data["polygon"]), np.array(data["discs"], float)
        return Body._of_discs(polygon, checked_discs(polygon, discs), data["overshoot"])
    if data["kind"] == "robot":
        return body_from_data(data)
    if data["kind"] != "own":
        raise ValueError(f"It is damaged: {data['kind']!r} is no kind of body.")
    return Body(_code_from_data(data["code"], own.body.centres), **fields_from_data(data, *_BODY))


def _code_to_data(code: Constraint | UserFunction, region: Region, size: int | None = None) -> Data:
    """With `size`, the code reads a whole state, and each probe gets some speed."""
    positions = np.asarray(positions_in(region, "A constraint").positions[:_PROBES])
    positions = np.pad(
        positions, [(0, 0), (0, (size or region.dim) - region.dim)], constant_values=0.3
    )
    values = plain(_values(code, positions))
    return {"leaves": leaves_of(code), "positions": plain(positions), "values": values}


def _code_from_data(data: Data, code: Code) -> Code:
    code, saved = (
        with_leaves("constraints", code, data["leaves"]),
        np.array(numbers(data["values"])),
    )
    found = _values(code, np.array(data["positions"], float))
    # Loose enough for a file that was written in the other precision.
    slack = 1e-4 * np.max(np.abs(saved), where=np.isfinite(saved), initial=0)
    if found.shape != saved.shape or not np.allclose(found, saved, 0, slack, equal_nan=True):
        raise ValueError(
            "A constraint's code does not give the values that it gave when it was saved. Pass "
            "the same constraints, in the same order."
        )
    return code


def _values(code: Constraint | Callable[..., object], positions: np.ndarray) -> np.ndarray:
    if isinstance(code, UserFunction) and code.name == STATE_FUNCTION:
        code = State(code)
    if isinstance(code, State):  # Code that needs data cannot be tried.
        xs = jnp.asarray(positions[: 0 if code.awaited(jnp.asarray(positions[0])) else None])
        return np.array([code.at(jnp.asarray(0.5), x) for x in xs], float)
    if isinstance(code, SpeedZone):
        return np.array(code.limits, float)
    if isinstance(code, Constraint):
        return np.array([code.margins(Segment.at(jnp.asarray(q))) for q in positions], float)
    return np.array([code(jnp.asarray(q)) for q in positions], float)
