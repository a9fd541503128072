"""The margins of a filter that was designed for an uncertainty or a tracking error, as data."""

from typing import Any

from jaxtyping import Array

from .._arrays import UserFunction, duration, non_negative, positive, shaped, whole_number
from .._stopping.bounds import UncertaintyBounds
from .._stopping.lag import Lag
from .._uncertainty import Uncertainty
from .plain import (
    Data,
    fields_from_data,
    fields_to_data,
    leaves_of,
    plain,
    system_from_data,
    system_to_data,
    with_leaves,
)

_BOUNDS = "push", "position_noise", "velocity_noise", "offset"
_WORLD = "disturbance", "disturbance_period", "noise", "delay", "sigmas"
_LAG = "times", "smoothing", "margin", "speed_margin", "coasting"
# Written only where they differ from these, so that other files keep their version.
_LATER = {"lag": None, "smoothing": 0.0, "missed": 0, "missed_chance": 0.5, "obstacle_error": None}


def bounds_to_data(bounds: UncertaintyBounds) -> Data:
    world = None if bounds.source is None else _world_to_data(bounds.source)
    data = fields_to_data(bounds, *_BOUNDS, "acceleration", "steps", "dt") | {"uncertainty": world}
    if bounds.lag is not None or bounds.missed:
        lag = bounds.lag and fields_to_data(bounds.lag, *_LAG)
        data |= {"lag": lag, "missed": bounds.missed}
    return data


def bounds_from_data(data: Data, n: int, plant: Any) -> UncertaintyBounds:
    def bound(name: str, source: Data = data) -> Array:
        return shaped(name, non_negative(name, source[name]), (n,))

    world, lag, missed = data["uncertainty"], None, 0
    if world is not None and world.keys() & {"lag", "smoothing", "missed"}:
        missed = whole_number("missed", data["missed"], least=0)
        if (saved := data["lag"]) is not None:
            smoothing = saved["smoothing"] and positive("smoothing", saved["smoothing"])
            lag = Lag(smoothing=smoothing, **{k: bound(k, saved) for k in _LAG if k != "smoothing"})
    pushed = any(bound(name).any() for name in _BOUNDS[:3])
    return UncertaintyBounds(
        **{name: bound(name) for name in _BOUNDS},
        lag=lag,
        missed=missed,
        is_exact=(lag is not None or missed > 0) and not pushed,
        acceleration=None if data["acceleration"] is None else bound("acceleration"),
        source=None if world is None else _world_from_data(world, plant),
        steps=whole_number("steps", data["steps"], least=0),
        dt=duration("dt", data["dt"]),
    )


def _world_to_data(world: Uncertainty) -> Data:
    plant = None
    if isinstance(world.plant, UserFunction):
        plant = {"kind": "function", "leaves": leaves_of(world.plant)}
    elif world.plant is not None:
        plant = system_to_data(world.plant)
    spread = {name: plain(share) for name, share in world.spread.items()}
    later = {k: v for k, v in fields_to_data(world, *_LATER).items() if v != _LATER[k]}
    return {"plant": plant, "spread": spread, **fields_to_data(world, *_WORLD), **later}


def _world_from_data(data: Data, own: Any) -> Uncertainty:
    plant = data["plant"]
    if plant is not None and plant["kind"] == "function":
        code = None if own is None else UserFunction("plant", own)
        plant = with_leaves("plant", code, plant["leaves"]).unwrap()
    elif plant is not None:
        plant = system_from_data(plant, own, "plant")
    stated = fields_from_data(data, *_WORLD, *(name for name in _LATER if name in data))
    return Uncertainty(plant=plant, spread=data["spread"], **stated)
