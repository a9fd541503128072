"""The tables of a first scenario for a wheeled base."""

import warnings

import numpy as np

from .._robots.mobile_base import MobileBase

_GUESS = "  # a guess"
_SPEED, _TURN_RATE, _STEERING = 1.0, 1.5, 0.5
_FASTEST = 10.0  # a wheel that the file lets go faster has a placeholder for its limit
_LENGTHS = 12  # of the robot, along the room

_TEXT = """\
[system]
{system}

# The region bounds the middle of the axle. The constraint below keeps the whole body in the room.
[region]
lower = [0, 0]{guess}
upper = {room}

[limits]
{limits}

[filter]
dt = 0.05{guess}
{tracking}
[body]
{body}

[[constraints]]
kind = "inside"
region = {{ lower = [0, 0], upper = {room} }}

[[constraints]]
kind = "avoid"  # whatever a sensor sees

[policy]
kind = "hostile"
acceleration = 2.0
period = 3.0

[run]
runs = 16
chunk = 16
t1 = 15.0
step = 0.05
"""


def wheeled_tables(base: MobileBase, setpoints: bool) -> str:
    if base.skids:
        warnings.warn(
            "The base has several fixed axles, so it skids as it turns. The scenario takes it to "
            "turn about their middle: cover the slip with filter.tracking_error.",
            stacklevel=2,
        )
    if (footprint := base.footprint) is None:
        warnings.warn(f"{base.problem}. The footprint is a guess: correct it.", stacklevel=2)
        half = 0.75 * base.track
        front = (base.wheelbase or 0) + half
        corners = np.array([[front, half], [-half, half], [-half, -half], [front, -half]])
        footprint = corners.round(3)
    note = _GUESS if base.footprint is None else "  # around the file's shapes, with joints at 0"
    side = max(6, int(np.ceil(_LENGTHS * np.ptp(footprint, axis=0).max())))
    tracking = "tracking_error = 0.0  # state how far your robot can be from its set-point\n"
    system, limits = _differential_drive(base) if base.wheelbase is None else _car(base)
    return _TEXT.format(
        system=system,
        limits=limits,
        room=[side, side],
        tracking=tracking * setpoints,
        body=f"footprint = {footprint.tolist()}{note}",
        guess=_GUESS,
    )


def _top_speed(base: MobileBase) -> tuple[float, bool]:
    """And whether the file states it."""
    if base.wheel_speed is None or base.wheel_speed > _FASTEST:
        return _SPEED, False
    return float(f"{base.wheel_speed:.4g}"), True


def _differential_drive(base: MobileBase) -> tuple[str, str]:
    (speed, is_stated), half = _top_speed(base), float(f"{base.track / 2:.4g}")
    velocity = f"{{ lower = {[-speed, -_TURN_RATE]}, upper = {[speed, _TURN_RATE]} }}{_GUESS}"
    if is_stated:
        normals = [[v, turn] for v in (1, -1) for turn in (half, -half)]
        velocity = f"{{ normals = {normals}, offsets = {[speed] * 4} }}  # each wheel's speed"
    inputs = f"{{ lower = [-1.5, -4.0], upper = [1.5, 4.0] }}{_GUESS}, in m/s² and rad/s²"
    return 'kind = "differential_drive"', f"inputs = {inputs}\nvelocity = {velocity}"


def _car(base: MobileBase) -> tuple[str, str]:
    speed, is_stated = _top_speed(base)
    steering = f"{base.max_steering:.4g}" if base.max_steering else f"{_STEERING}{_GUESS}"
    inputs = (
        f"{{ lower = [-3.0, -1.0], upper = [2.0, 1.0] }}{_GUESS}, in m/s² and rad/s of steering"
    )
    velocity = f"{{ lower = {-speed}, upper = {speed} }}" + _GUESS * (not is_stated)
    return (
        f'kind = "car"\nwheelbase = {base.wheelbase:.4g}\nmax_steering = {steering}',
        f"inputs = {inputs}\nvelocity = {velocity}",
    )
