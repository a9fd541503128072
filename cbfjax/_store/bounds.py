"""The margins of a filter that was designed for an uncertainty or a tracking error, as data."""

from typing import Any

from .._arrays import UserFunction, duration, non_negative, shaped, whole_number
from .._stopping.bounds import UncertaintyBounds
from .._systems.uncertainty import Uncertainty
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


def bounds_to_data(bounds: UncertaintyBounds) -> Data:
    world = None if bounds.source is None else _world_to_data(bounds.source)
    return fields_to_data(bounds, *_BOUNDS, "acceleration", "steps", "dt") | {"uncertainty": world}


def bounds_from_data(data: Data, n: int, plant: Any) -> UncertaintyBounds:
    def bound(name: str) -> Any:
        return shaped(name, non_negative(name, data[name]), (n,))

    world = data["uncertainty"]
    return UncertaintyBounds(
        **{name: bound(name) for name in _BOUNDS},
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
    seen = ["obstacle_error"] * (world.obstacle_error is not None)
    return {"plant": plant, "spread": spread, **fields_to_data(world, *_WORLD, *seen)}


def _world_from_data(data: Data, own: Any) -> Uncertainty:
    plant = data["plant"]
    if plant is not None and plant["kind"] == "function":
        code = None if own is None else UserFunction("plant", own)
        plant = with_leaves("plant", code, plant["leaves"]).unwrap()
    elif plant is not None:
        plant = system_from_data(plant, own, "plant")
    fields = fields_from_data(data, *_WORLD, *({"obstacle_error"} & data.keys()))
    return Uncertainty(plant=plant, spread=data["spread"], **fields)
