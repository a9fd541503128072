"""A scenario for the ROS node, from the parameter file that a Nav2 user already has."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from .._store.files import read_text
from .starter import checked_text, in_toml

Parameters = dict[str, Any]  # of one node, by their dotted names

_MOST_BYTES, _MOST_VALUES = 2**20, 100_000
_GUESS = "  # a guess"
_ERROR = 0.03  # m, three deviations of a cheap lidar's noise
# For each limit: the smoother's list, and then what DWB, MPPI and pure pursuit call each axis.
_SOURCES = {
    "max_velocity": [
        ("max_vel_x", "vx_max", "desired_linear_vel"),
        ("max_vel_y", "vy_max"),
        ("max_vel_theta", "wz_max", "rotate_to_heading_angular_vel"),
    ],
    "min_velocity": [("vx_min",), ("min_vel_y",), ()],
    "max_decel": [
        ("decel_lim_x", "ax_min"),
        ("decel_lim_y", "ay_min", "ay_max"),
        ("decel_lim_theta", "az_max", "max_angular_accel"),
    ],
}
_GUESSES = {"max_velocity": (0.5, 0.5, 1.0), "max_decel": (1.0, 1.0, 2.0)}

_TEXT = """\
# A base for `cbfjax ros`, from a Nav2 parameter file. Check it with `cbfjax certify`.
version = 1

[system]
kind = "{kind}"

# In the frame of the odometry. It is so large that only the lidars limit where the base goes.
[region]
lower = [-10000, -10000]
upper = [10000, 10000]

[limits]
velocity = {velocity}
inputs = {inputs}

[filter]
dt = {dt:.6g}

[body]
{body}

[[constraints]]
kind = "avoid"

[uncertainty]
obstacle_error = {error:g}  # a guess at the lidars' error
design = true

[policy]  # only for `cbfjax run`
kind = "hostile"
acceleration = 2.0

# The node's parameters. Those on the command line come first.
# From Kilted on, Nav2 sends TwistStamped unless it is told not to: set enable_stamped_cmd_vel.
[ros]
{ros}
"""


def scenario_for_nav2(source: Path, path: Path) -> str:
    """The text of a scenario at `path`."""
    text = read_text(source, _MOST_BYTES)
    try:
        text = _text(_nodes(yaml.safe_load(text)))
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        syntax = "It is not valid YAML: " * isinstance(error, yaml.YAMLError)
        raise ValueError(f"{source.name}: {syntax}{error}") from None
    return checked_text(path, text)


def _nodes(data: object) -> dict[str, Parameters]:
    """By name, without a namespace. What is given for /** is in each, and under ""."""
    found: dict[str, Parameters] = {"": {}}
    for count, (path, value) in enumerate(_leaves(data, ())):
        if count > _MOST_VALUES:
            raise ValueError(f"It has over {_MOST_VALUES:,} values.")
        if "ros__parameters" in path[1:]:
            place = path.index("ros__parameters", 1)
            own = found.setdefault(path[place - 1].rpartition("/")[2].strip("*"), {})
            if own.setdefault(name := ".".join(path[place + 1 :]), value) is not value:
                raise ValueError(f"It sets {name} for two robots. Keep the part for one of them.")
    return {name: found[""] | own for name, own in found.items()}


def _leaves(data: object, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], object]]:
    if not isinstance(data, dict) or not data:
        yield path, data
        return
    for key, value in data.items():
        yield from _leaves(value, (*path, str(key)))


def _text(nodes: dict[str, Parameters]) -> str:
    costmaps = (nodes.get(name, {}) for name in ("local_costmap", "global_costmap"))
    shaped = next((one for one in costmaps if _has_footprint(one) or "robot_radius" in one), None)
    if shaped is None:
        raise ValueError("No costmap in it has a footprint or a robot_radius. Is it Nav2's file?")
    smoother, server = (nodes.get(name, {}) for name in ("velocity_smoother", "controller_server"))
    plugin = next(iter(_names(server.get("controller_plugins"))), "FollowPath")
    controller = {k.partition(".")[2]: v for k, v in server.items() if k.startswith(f"{plugin}.")}
    model = str(controller.get("motion_model", "")).lower()
    if "ackermann" in model:
        raise ValueError("Its controller steers like a car, which the node does not drive.")
    limits = {name: _limit(name, smoother, controller) for name in _SOURCES}
    sideways = limits["max_velocity"][1] > 0 and ("max_velocity" in smoother or "diff" not in model)
    axes = [0, 1, 2] if sideways else [0, 2]
    upper, braking = (np.where(limits[n] > 0, limits[n], _GUESSES[n]) for n in _GUESSES)
    # Nav2's recoveries back up, whatever the controller does.
    lower = np.where(np.isnan(limits["min_velocity"]), upper, limits["min_velocity"])
    lower[1:] = np.where(lower[1:] > 0, lower[1:], upper[1:])

    def box(low: np.ndarray, high: np.ndarray, *stated: bool) -> str:
        text = f"{{ lower = {(0 - low[axes]).tolist()}, upper = {high[axes].tolist()} }}"
        return text + f"{_GUESS}, in part" * (not all(stated))

    known = {name: bool(np.all(limits[name][axes] > 0)) for name in _GUESSES}
    rates = smoother.get("smoothing_frequency"), server.get("controller_frequency"), 20.0
    rate = _number("the frequency", next(one for one in rates if one is not None))
    if rate <= 0:
        raise ValueError(f"The frequency must be positive, got {rate:g}.")
    return _TEXT.format(
        kind="omnidirectional" if sideways else "differential_drive",
        velocity=box(lower, upper, known["max_velocity"], limits["min_velocity"][0] >= 0),
        inputs=box(braking, braking, known["max_decel"]),
        dt=1 / rate,
        body=_body(shaped),
        error=max(_ERROR, _number("footprint_padding", shaped.get("footprint_padding", 0))),
        ros="\n".join(f"{k} = {in_toml(v)}" for k, v in _ros(nodes).items()),
    )


def _number(name: str, value: Any) -> float:
    try:
        if math.isfinite(number := float(value)) and not isinstance(value, bool):
            return number
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be a number, got {_brief(value)}.")


def _brief(value: object) -> str:
    return "a list" if isinstance(value, list) else f"{value!r:.60}"


def _names(value: object) -> list[str]:
    """Nav2 has both lists of names, and names with spaces between them."""
    words = value.split() if isinstance(value, str) else value if isinstance(value, list) else []
    return [word for word in words if isinstance(word, str)]


def _limit(name: str, smoother: Parameters, controller: Parameters) -> np.ndarray:
    """Its size along x, y and θ, or NaN where the file has none."""
    if (stated := smoother.get(name)) is None:
        keys = [next((key for key in axis if key in controller), None) for axis in _SOURCES[name]]
        return np.abs([_number(key, controller[key]) if key else np.nan for key in keys])
    if not isinstance(stated, list) or len(stated) not in (3, 6):
        raise ValueError(f"{name} must be a list of 3 or 6 numbers, got {_brief(stated)}.")
    return np.abs([_number(name, stated[axis]) for axis in (0, 1, -1)])


def _has_footprint(costmap: Parameters) -> bool:
    return costmap.get("footprint") not in (None, "", "[]", [])


def _body(costmap: Parameters) -> str:
    """As in Nav2, a footprint comes before a radius."""
    if not _has_footprint(costmap):
        return f"radius = {_number('robot_radius', costmap['robot_radius'])}"
    points = costmap["footprint"]
    points = yaml.safe_load(points) if isinstance(points, str) else points
    if not isinstance(points, list) or any(not isinstance(p, list) or len(p) != 2 for p in points):
        raise ValueError('footprint must be points, as in "[[0.2, 0.1], [-0.2, 0.1], [0, -0.1]]".')
    return f"footprint = {[[_number('footprint', one) for one in point] for point in points]}"


def _topic(name: str, value: object) -> str:
    if not isinstance(value, str) or "$(" in value:
        raise ValueError(f"{name} must be the name of a topic, got {_brief(value)}.")
    return value.removeprefix("<robot_namespace>/")  # Nav2's launch files fill that in.


def _ros(nodes: dict[str, Parameters]) -> Parameters:
    monitor, found = nodes.get("collision_monitor", {}), Parameters()
    found["cmd_vel_in_topic"] = monitor.get("cmd_vel_in_topic", "cmd_vel_smoothed")
    found["cmd_vel_out_topic"] = monitor.get("cmd_vel_out_topic", "cmd_vel")
    if not monitor:
        warnings.warn(
            "The file has no collision_monitor, so Nav2 may send cmd_vel to the base itself. "
            "Remap its output to cmd_vel_smoothed, or the node guards nothing.",
            stacklevel=2,
        )
    users = [nodes.get(n, {}) for n in ("velocity_smoother", "controller_server", "bt_navigator")]
    found["odom_topic"] = next((one["odom_topic"] for one in users if "odom_topic" in one), "odom")
    found = {name: _topic(name, value) for name, value in found.items()}
    found["scan_topics"] = _scan_topics(monitor, nodes.get("local_costmap", {}))
    stamped = (one.get("enable_stamped_cmd_vel") for one in (monitor, *nodes.values()))
    found["enable_stamped_cmd_vel"] = next((one for one in stamped if one is not None), 0) is True
    if "stop_pub_timeout" in monitor:
        found["stop_pub_timeout"] = _number("stop_pub_timeout", monitor["stop_pub_timeout"])
    for server in nodes.values():
        if "mask_topic" in server and server.get("type") in (1, 2):  # in percent, or in m/s
            found["speed_mask_topic"] = _topic("mask_topic", server["mask_topic"])
            found["speed_mask_base"] = _number("base", server.get("base", 0))
            found["speed_mask_multiplier"] = _number("multiplier", server.get("multiplier", 1))
            found["speed_mask_in_percent"] = server["type"] == 1
    return found


def _scan_topics(monitor: Parameters, costmap: Parameters) -> list[str]:
    topics, others = list[str](), list[str]()
    for node, key, scan in (monitor, "type", "scan"), (costmap, "data_type", "LaserScan"):
        for name, sources in node.items():
            layer = name.removesuffix("observation_sources")
            for source in _names(sources) if layer != name else ():
                own = f"{layer}{source}."
                if False in (node.get(f"{own}enabled"), node.get(f"{layer}enabled")):
                    continue
                topic = _topic(f"{own}topic", node.get(f"{own}topic", source))
                (topics if node.get(own + key, scan) == scan else others).append(topic)
    if others:
        left = ", ".join(dict.fromkeys(others))
        warnings.warn(f"The node reads only laser scans, so it ignores {left}.", stacklevel=2)
    if not topics:
        warnings.warn("The file names no laser scan. Check ros.scan_topics.", stacklevel=2)
    # With no namespace, "scan" and "/scan" are one topic.
    return list({topic.lstrip("/"): topic for topic in reversed(topics)}.values())[::-1] or ["scan"]
