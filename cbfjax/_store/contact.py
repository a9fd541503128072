"""A `Contact` as plain data: its robot, its things as they lay at first, and its rules."""

from .._constraints.contact import Contact
from .._obstacles.obstacles import Obstacles
from .plain import Data, fields_from_data, fields_to_data, numbers, plain
from .robots import robot_from_data, robot_to_data

_SHAPES = "centres", "radii", "mask", "half_sizes", "rotations"


def contact_to_data(contact: Contact) -> Data:
    made = contact.made_of
    things = zip(made.names, made.shapes, strict=True)
    data: Data = {
        "robot": robot_to_data(contact.robot),
        "things": [{"name": name, **fields_to_data(one, *_SHAPES)} for name, one in things],
        "movable": list(contact.things.names),
        "allow": [[*pair, plain(speed)] for pair, speed in made.allow],
        "depth": [[*pair, plain(depth)] for pair, depth in made.depth],
        "stand_off": dict(made.stand_off) if isinstance(made.stand_off, tuple) else made.stand_off,
    }
    error = contact.obstacle_error
    return data if error is None else data | {"obstacle_error": plain(error)}


def contact_from_data(data: Data) -> Contact:
    allow, depth = ({(a, b): numbers(one) for a, b, one in data[key]} for key in ("allow", "depth"))
    return Contact(
        robot_from_data(data["robot"]),
        {one["name"]: Obstacles(**fields_from_data(one, *_SHAPES)) for one in data["things"]},
        data["movable"],
        allow,
        depth,
        data["stand_off"],
        data.get("obstacle_error"),
    )
