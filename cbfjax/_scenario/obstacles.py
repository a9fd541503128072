"""Lists of obstacles: the fixed ones of a constraint, and the [[obstacles]] seen at run time."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._filter import SafetyFilter
from .._obstacles.obstacles import Obstacles
from .._simulate.crowd import Crowd
from .._simulate.scene import Scene, SceneLike, as_scene
from .sources import Sources
from .table import REQUIRED, Table
from .users import tracing

_MOTION = "velocity", "speed", "acceleration", "forward"
_SHAPES = {
    "ball": ("centre", "radius", *_MOTION),
    "capsule": ("start", "end", "radius", *_MOTION),
    "box": ("centre", "half_sizes", "rotation", "radius", *_MOTION),
}
_KEYS = _SHAPES | {
    "crowd": ("count", "lower", "upper", "radius", "speed", "known_velocity"),
    "python": ("function",),
}
_MOST_PEOPLE = 100_000


class Together(eqx.Module):
    """The obstacles of several sources, each with randomness of its own."""

    scenes: tuple[Scene, ...]

    def __call__(self, t: Array, key: PRNGKeyArray) -> Obstacles:
        seen = [one.of_run(jax.random.fold_in(key, i))(t) for i, one in enumerate(self.scenes)]
        return functools.reduce(operator.or_, seen)


def read_fixed(tables: list[Table]) -> Obstacles | None:
    if moving := [table.path(key) for table in tables for key in _MOTION if key in table]:
        raise ValueError(f"{moving[0]} makes it move, so list it under [[obstacles]] instead.")
    shapes = [_shape(table.kind(_SHAPES), table) for table in tables]
    return functools.reduce(operator.or_, shapes) if shapes else None


def read_seen(tables: list[Table], filt: SafetyFilter, sources: Sources) -> SceneLike:
    kinds = [(table.kind(_KEYS), table) for table in tables]
    shapes = [_shape(kind, table) for kind, table in kinds if kind in _SHAPES]
    parts: list[SceneLike] = [functools.reduce(operator.or_, shapes)] if shapes else []
    parts += [_crowd(table) for kind, table in kinds if kind == "crowd"]
    for reference in (table.get("function", str) for kind, table in kinds if kind == "python"):
        parts.append(sources.function(reference))
        with tracing(reference):
            as_scene(parts[-1], filt)
    return parts[0] if len(parts) == 1 else Together(tuple(as_scene(one, filt) for one in parts))  # type: ignore[misc]


def _shape(kind: str, table: Table) -> Obstacles:
    def finite(key: str, default: object = REQUIRED) -> Any:
        values = table.numbers(key, default)
        if key in table and not np.isfinite(values).all():
            raise ValueError(f"{table.path(key)} must be finite, got {values.tolist()}.")
        return values

    radii = finite("radius", 0.0 if kind == "box" else REQUIRED)
    motion = {"velocities": finite("velocity", None), "speed": finite("speed", 0.0)}
    motion |= {key: finite(key, None) for key in ("acceleration", "forward")}
    with table.blamed():
        if kind == "capsule":
            return Obstacles.capsules(
                np.atleast_2d(finite("start")), finite("end"), radii, **motion
            )
        centres = np.atleast_2d(finite("centre"))
        if kind == "ball":
            return Obstacles(centres, radii, **motion)
        sizes, rotation = finite("half_sizes"), finite("rotation", None)
        return Obstacles.boxes(centres, sizes, rotation, radii=radii, **motion)


def _crowd(table: Table) -> Crowd:
    if (count := table.get("count", int)) > _MOST_PEOPLE:
        raise ValueError(f"{table.path('count')} may be {_MOST_PEOPLE:,} at most.")
    with table.blamed():
        return Crowd(
            count,
            **{key: table.numbers(key) for key in ("lower", "upper")},
            **{key: table.get(key, float) for key in ("radius", "speed")},
            known_velocity=table.get("known_velocity", bool, False),
        )
