"""LeRobot's motors, and how each one's values map to an axis of a filter."""

import dataclasses
import json
import math
import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from .._filter import SafetyFilter
from .._robots.robot import Robot
from .._scenario.table import Table, advice
from .._store.files import read_text

SUFFIX = ".pos"
UNITS = "degrees", "percent", "radians"  # of a whole arm
_SCALES = {"percent": (-100.0, 100.0), "gripper": (0.0, 100.0)}
_NAMES = {"percent": "percent (-100 to 100)", "gripper": "the gripper's scale (0 to 100)"}
_GRIPS = re.compile("finger|gripper|knuckle|jaw", re.IGNORECASE)
_COUNTS = 4095  # in one turn of an STS3215 or a Dynamixel X, as LeRobot counts them
_FAR = 0.5  # of a range's width: a value so far outside it is no target that was meant
_ENDLESS = 1e3  # rad: a joint with this much range has no stops

Joints: TypeAlias = Mapping[str, Mapping[str, object]] | Sequence[str]
Calibration: TypeAlias = Mapping[str, object] | str | os.PathLike[str]


class Motor(NamedTuple):
    """The axis is at `scale * value + zero`."""

    name: str
    units: str
    scale: float
    zero: float


@dataclasses.dataclass(frozen=True)
class Motors:
    """One motor for each axis, in the filter's order."""

    guarded: tuple[Motor, ...]
    unguarded: tuple[str, ...]
    limits: np.ndarray  # the lower and the upper one of each axis, as the robot's file has them
    units: str
    joints: dict[str, dict[str, object]]  # as they were given, in plain values
    calibration: dict[str, dict[str, float]] | None
    turns: tuple[bool, ...]  # whether each axis is an angle

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(one.name for one in self.guarded)

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(one.name + SUFFIX for one in self.guarded)

    @property
    def scales(self) -> np.ndarray:
        return np.array([one.scale for one in self.guarded])

    @property
    def fine(self) -> np.ndarray:
        """A degree on each axis, or a millimetre if it slides."""
        return np.where(self.turns, math.pi / 180, 1e-3)

    @property
    def grippers(self) -> np.ndarray:
        """Which axes grip, in whatever units."""
        return np.array(
            [one.units == "gripper" or bool(_GRIPS.search(one.name)) for one in self.guarded]
        )

    def to_axes(self, values: np.ndarray) -> np.ndarray:
        return values * self.scales + [one.zero for one in self.guarded]

    def from_axes(self, q: np.ndarray) -> np.ndarray:
        return (q - [one.zero for one in self.guarded]) / self.scales

    def check_keys(self, keys: Iterable[str], what: str, *, alone: bool) -> None:
        """Every axis must be there. If `alone`, no other joint may be, unless it is unguarded."""
        found = [key for key in keys if isinstance(key, str)]
        others = [key for key in found if key.endswith(SUFFIX) and key not in self.keys]
        others = [key for key in others if key.removesuffix(SUFFIX) not in self.unguarded]
        if missing := [key for key in self.keys if key not in found]:
            has = ", ".join(others or found) or "nothing"
            raise ValueError(
                f"{what} lacks {', '.join(missing)}. It has {has}. Give a motor whose name is not "
                'its joint\'s in the mapping of joints, as MOTOR = {joint = "JOINT"}, and lock a '
                "joint that has no motor."
            )
        if alone and others:
            raise ValueError(
                f"{what} has {', '.join(others)}, which the filter does not guard: its motors are "
                f"{', '.join(self.names)}. To pass one on as it is, say so in the mapping of "
                f"joints, as {others[0].removesuffix(SUFFIX)} = {{guarded = false}}."
            )

    def are_far(self, values: np.ndarray) -> np.ndarray:
        """Which values lie far outside their ranges. A NaN does not."""
        (lower, upper), q = self.limits, self.to_axes(values)
        return np.maximum(lower - q, q - upper) > _FAR * (upper - lower)

    def mistake(self, values: np.ndarray, what: str) -> str:
        """What seems wrong with the units of these rows of values, or nothing."""
        values = np.atleast_2d(values)
        far = self.are_far(values) & np.isfinite(values)
        if not far.any():
            return ""
        row, axis = np.argwhere(far)[0]
        motor, ends = self.guarded[axis], np.sort(self.from_axes(self.limits)[:, axis])
        return (
            f"{what} has {motor.name}{SUFFIX} = {values[row, axis]:.4g}, far outside its range of "
            f"{ends[0]:.4g} to {ends[1]:.4g} in {_NAMES.get(motor.units, motor.units)}. This is "
            f"likely a mistake of units. {self._fitting(values, far.any(axis=0))}"
        )

    def _fitting(self, values: np.ndarray, far: np.ndarray) -> str:
        lower, upper = self.limits
        arm = ~self.grippers if (far & ~self.grippers).any() else far
        seen = np.where(np.isfinite(values), values, 0)[:, arm]
        offsets = [self.joints.get(name, {}).get("offset", 0.0) for name in self.names]
        signs, slack = np.sign(self.scales)[arm], (upper - lower)[arm] / 10

        def inside(scale: float) -> bool:
            q = signs * scale * seen + np.array(offsets, float)[arm]
            return bool(np.all((q >= lower[arm] - slack) & (q <= upper[arm] + slack)))

        fits = {
            "degrees": all(np.array(self.turns)[arm]) and inside(math.pi / 180),
            "percent": np.abs(seen).max() <= 100,
            "radians": inside(1.0),
        }
        used = {one.units for one, is_far in zip(self.guarded, far, strict=True) if is_far}
        if others := [repr(name) for name, fit in fits.items() if fit and name not in used]:
            return f"The values would fit the units {' or '.join(others)}."
        if seen.min() >= 0 and seen.max() <= _COUNTS:
            return "They may be raw encoder counts. If not, check the joint's sign and offset."
        return "No other units fit either, so check the joint's sign and offset."


def motors_of(
    filt: SafetyFilter, units: str, joints: Joints | None, calibration: Calibration | None
) -> Motors:
    if units not in UNITS:
        raise ValueError(f"Unknown units {units!r}. {advice(str(units), UNITS)}")
    tables, counts = _tables(joints), _calibration(calibration)
    unguarded = tuple(name for name, one in tables.items() if not one.get("guarded", bool, True))
    names, system = _names(filt, tables, unguarded), filt.system
    turns = [True] * system.n
    limits = np.array(filt.safe_set.region.bounds, float)
    if isinstance(system, Robot):
        turns = [one == "rad" for one in system.joint_units]
        limits = _file_limits(system, limits)
    guarded, assumed = [], []
    for name, is_angle, ends in zip(names, turns, limits.T, strict=True):
        table = tables.get(name, Table(f"joints.{name}", {}))
        own = table.choice("units", (*UNITS, "gripper"), "gripper" if _is_gripper(name) else units)
        if own == "percent" and "range" not in table:
            if counts is None or not is_angle:
                assumed.append(name)
            else:
                ends = _calibrated(name, counts)
        guarded.append(_motor(name, own, table, ends, is_angle))
    if assumed:
        warnings.warn(
            f"With no calibration, -100 to 100 is taken for the model's whole range of "
            f"{', '.join(assumed)}. The arm's own ranges can differ by tens of degrees: give its "
            "calibration, or each joint's range.",
            stacklevel=4,
        )
    plain = {name: dict(table.data) for name, table in tables.items()}
    return Motors(tuple(guarded), unguarded, limits, units, plain, counts, tuple(turns))


def _is_gripper(name: str) -> bool:
    return name.lower().endswith("gripper")


def _tables(joints: Joints | None) -> dict[str, Table]:
    if isinstance(joints, str) or not isinstance(joints, Mapping | Sequence | None):
        raise ValueError(f"joints must be a dict of motors or a list of names, got {joints!r}.")
    entries = joints if isinstance(joints, Mapping) else {name: {} for name in joints or ()}
    tables = {}
    for key, entry in entries.items():
        if not isinstance(key, str) or not isinstance(entry, Mapping):
            raise ValueError(
                "joints gives each motor's name its options, as in "
                f'{{"shoulder_pan": {{"joint": "Rotation", "sign": -1}}}}; got {key!r}: {entry!r}.'
            )
        plain = {option: np.asarray(value).tolist() for option, value in entry.items()}
        table = Table(f"joints.{(name := key.removesuffix(SUFFIX))}", plain)
        tables[name] = table.allow("joint", "units", "sign", "offset", "range", "guarded")
    return tables


def _names(filt: SafetyFilter, tables: dict[str, Table], unguarded: tuple[str, ...]) -> list[str]:
    """The motor of each axis."""
    listed, system = [name for name in tables if name not in unguarded], filt.system
    if not isinstance(system, Robot):
        if len(listed) != system.n or any("joint" in tables[name] for name in listed):
            raise ValueError(
                f"The filter's {system.n} axes have no names, so list their motors in order in "
                f"the mapping of joints, with no `joint`; got {listed}."
            )
        return listed
    # LeRobot calls the motors of two arms left_gripper and right_gripper.
    motors = {joint: joint.replace("/", "_") for joint in system.joint_names}
    joints, claimed = {motor: joint for joint, motor in motors.items()}, dict[str, str]()
    for name in listed:
        joint = tables[name].choice("joint", system.joint_names, joints.get(name, name))
        if claimed.setdefault(joint, name) != name:
            raise ValueError(f"Both {claimed[joint]} and {name} are mapped to the joint {joint}.")
    names = list((motors | claimed).values())
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"The motor {twice[0]} would move two joints. Name the other one's motor.")
    if both := [name for name in names if name in unguarded]:
        raise ValueError(
            f"{both[0]} is an axis of the filter, so it cannot go unguarded. Lock it in the model."
        )
    return names


def _file_limits(robot: Robot, otherwise: np.ndarray) -> np.ndarray:
    """A narrower region does not change what a motor's values mean."""
    try:
        return np.array(robot.region.bounds, float)
    except ValueError:  # The file states none.
        return otherwise


def _motor(name: str, units: str, table: Table, ends: np.ndarray, is_angle: bool) -> Motor:
    sign, offset = table.get("sign", float, 1), table.get("offset", float, 0.0)
    if sign not in (1, -1):
        raise ValueError(f"{table.path('sign')} must be 1 or -1, got {sign!r}.")
    if not math.isfinite(offset):
        raise ValueError(f"{table.path('offset')} must be finite, got {offset!r}.")
    if units not in _SCALES:
        if "range" in table:
            raise ValueError(f"{table.path('range')} is for percent or a gripper, not for {units}.")
        if units == "degrees" and not is_angle:
            raise ValueError(
                f"{name} slides, so it has no degrees. Set {table.path('units')} to 'radians' for "
                "metres, or to 'percent' or 'gripper' for a share of its range."
            )
        return Motor(name, units, sign * (math.pi / 180 if units == "degrees" else 1.0), offset)
    ends = table.numbers("range", ends)
    if ends.shape != (2,) or not 0 < ends[1] - ends[0] < _ENDLESS:
        raise ValueError(
            f"{table.path('range')} must give the joint's least and greatest position on the "
            f"motor's scale, in radians or metres; it is {ends.tolist()}."
        )
    least, most = _SCALES[units]
    scale = sign * (ends[1] - ends[0]) / (most - least)
    return Motor(name, units, scale, offset + ends.mean() - scale * (least + most) / 2)


def _calibrated(name: str, counts: dict[str, dict[str, float]]) -> np.ndarray:
    """LeRobot puts 0 in the middle of the range, in degrees as in percent."""
    if name not in counts:
        raise ValueError(f"The calibration lacks {name}. It has {', '.join(counts) or 'nothing'}.")
    half = (counts[name]["range_max"] - counts[name]["range_min"]) * math.pi / _COUNTS
    return np.array([-half, half])


def _calibration(given: Calibration | None) -> dict[str, dict[str, float]] | None:
    if given is None:
        return None
    source = "The calibration"
    if isinstance(given, str | os.PathLike):
        source = os.fspath(given)
        try:
            given = json.loads(read_text(Path(source).expanduser()))
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"{source} is not valid JSON: {error}") from None
    if not isinstance(given, Mapping):
        raise ValueError(f"{source} must be robot.calibration, or the JSON file that holds it.")
    counts = {}
    for name, entry in given.items():
        fields = entry if isinstance(entry, Mapping) else getattr(entry, "__dict__", {})
        ends = [fields.get(key) for key in ("range_min", "range_max")]
        numbers = [float(end) for end in ends if isinstance(end, int | float | np.integer)]
        if len(numbers) != 2 or not 0 < numbers[1] - numbers[0] < math.inf:
            raise ValueError(
                f"{source} must give {name} numbers with range_min below range_max; got {ends}."
            )
        counts[name] = {"range_min": numbers[0], "range_max": numbers[1]}
    return counts
