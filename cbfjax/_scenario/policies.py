"""The [policy] table."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import as_float, non_negative, positive, shaped
from .._simulate.policy import as_policy
from .._simulate.stock import Hostile, Track, Waypoints
from .._systems.base import System
from .sources import Sources
from .table import Table

_KEYS = {
    "track": ("centre", "amplitude", "frequency", "kp", "kd"),
    "hostile": ("acceleration", "period"),
    "waypoints": ("points", "radius", "kp", "kd"),
    "python": ("function",),
}


def read_policy(table: Table, system: System, sources: Sources) -> Any:
    table.allow("kind", *{key for keys in _KEYS.values() for key in keys})
    kind = (
        table.choice("kind", _KEYS, "python")
        if "function" in table
        else table.choice("kind", _KEYS)
    )
    table.allow("kind", *_KEYS[kind])

    def vector(key: str) -> Array:
        return shaped(key, table.numbers(key, np.zeros(system.n)), (system.n,))

    with table.blamed():
        gains = [non_negative(key, table.get(key, float, 1.0)) for key in ("kp", "kd")]
        if kind == "track":
            return Track(system, vector("centre"), vector("amplitude"), vector("frequency"), *gains)
        if kind == "hostile":
            acceleration = positive("acceleration", table.get("acceleration", float))
            return Hostile(
                system, acceleration, positive("period", table.get("period", float, 1.0))
            )
        if kind == "waypoints":
            points = table.numbers("points")
            if points.ndim != 2 or points.shape[1] != system.n:
                raise ValueError(f"points must be a list of positions of {system.n} numbers each.")
            radius = positive("radius", table.get("radius", float))
            return Waypoints(system, as_float("points", points), radius, *gains)
        reference = table.get("function", str)
        return _tried(reference, sources.function(reference), system)


def _tried(reference: str, function: Any, system: System) -> Any:
    """The user's policy, once it has been traced without an error."""
    policy = as_policy(function)

    def first_input() -> Array:
        x, key = jnp.zeros(2 * system.n), jax.random.key(0)
        return jnp.asarray(policy._act(jnp.zeros(()), x, policy._start(key, x), key)[0])

    try:
        shape = jax.eval_shape(first_input).shape
    except Exception as error:  # the user's function can raise anything
        raise ValueError(
            f"{reference} raised {type(error).__name__}: {str(error).partition(chr(10))[0]} "
            "A policy must be written with jax.numpy, with jnp.where in place of if."
        ) from error
    if shape != (system.m,):
        raise ValueError(f"{reference} must return shape ({system.m},), got {shape}.")
    return function
