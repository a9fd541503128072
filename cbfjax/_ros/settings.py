"""The node's parameters. docs/ros.md says what each means."""

import dataclasses
import math
import typing
from collections.abc import Mapping
from typing import Self

from .._obstacles.beams import Conventions, check_meaning
from .._scenario.table import advice

# What each driver writes for a beam that did not come back. All but a simulator write the same
# for a dark surface as for open space.
LIDARS = {
    "default": Conventions(inf="checked"),
    "simulated": Conventions(inf="free"),
    "rplidar": Conventions(inf="checked"),
    "hokuyo": Conventions(zero="checked", nan="checked", inf="checked", beyond="checked"),
    "ldlidar": Conventions(nan="checked", inf="checked"),
    "turtlebot3": Conventions(zero="checked", nan="checked", inf="checked"),
    "ydlidar": Conventions(zero="checked", inf="checked"),
}
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
_SIGNED = "scan_pose", "scan_poses", "speed_mask_base", "speed_mask_multiplier"


@dataclasses.dataclass(frozen=True)
class Settings:
    source_timeout: float = 0.5
    max_lateness: float = 0.06

    @classmethod
    def of(cls, given: Mapping[str, object]) -> Self:
        kinds = typing.get_type_hints(cls)
        for name in given.keys() - kinds.keys():
            raise ValueError(f"The node has no parameter {name!r}. {advice(name, kinds)}")
        checked: dict = {name: _checked(name, one, kinds[name]) for name, one in given.items()}
        return cls(**checked)


@dataclasses.dataclass(frozen=True)
class ArmSettings(Settings):
    joints: tuple[str, ...] = ()
    grippers: tuple[str, ...] | None = None
    max_tracking_error: float = 0.1


@dataclasses.dataclass(frozen=True)
class BaseSettings(Settings):
    cmd_vel_in_topic: str = "cmd_vel_smoothed"
    cmd_vel_out_topic: str = "cmd_vel"
    odom_topic: str = "odom"
    scan_topics: tuple[str, ...] = ("scan",)
    enable_stamped_cmd_vel: bool = False
    stamped_in: bool | None = None
    stamped_out: bool | None = None
    stop_pub_timeout: float = 2.0

    keep_curvature: bool = False
    max_lag: float = 0.3
    max_jump: float = 0.05
    obstacle_speed: float = 0.0

    scan_pose: tuple[float, ...] = ()
    scan_frames: tuple[str, ...] = ()
    scan_poses: tuple[float, ...] = ()
    upside_down: tuple[str, ...] = ()
    lidar: str = "default"
    zero_means: str | None = None
    nan_means: str | None = None
    inf_means: str | None = None
    beyond_means: str | None = None
    allow_empty_scans: bool = False
    blind: bool = False
    bridge: int = 0

    speed_mask_topic: str = ""
    speed_mask_base: float = 0.0
    speed_mask_multiplier: float = 1.0
    speed_mask_in_percent: bool = True

    def __post_init__(self) -> None:
        if self.lidar not in LIDARS:
            raise ValueError(f"There is no lidar {self.lidar!r}. {advice(self.lidar, LIDARS)}")
        for name, meaning in zip(Conventions._fields[:4], self.conventions, strict=False):
            check_meaning(f"{name}_means", meaning)
        if len(self.scan_pose) not in (0, 3):
            raise ValueError(f"scan_pose must be (x, y, yaw), got {list(self.scan_pose)}.")
        if len(self.scan_poses) not in (0, 3 * len(self.scan_frames)):
            raise ValueError("scan_poses must hold x, y and yaw for each of scan_frames, in order.")
        if not self.scan_topics:
            raise ValueError("scan_topics must name a topic.")

    @property
    def conventions(self) -> Conventions:
        stated = {name: getattr(self, f"{name}_means") for name in Conventions._fields[:4]}
        stated = {name: meaning for name, meaning in stated.items() if meaning is not None}
        return LIDARS[self.lidar]._replace(**stated, bridge=self.bridge)


def _checked(name: str, value: object, kind: typing.Any) -> object:
    if type(None) in typing.get_args(kind):
        kind = typing.get_args(kind)[0]
    if typing.get_origin(kind) is tuple:
        if isinstance(value, str) or not isinstance(value, typing.Iterable):
            raise ValueError(f"{name} must be a list, such as [a, b]; got {value!r}.")
        # ROS has no empty list, so [""] stands for one.
        return tuple(_checked(name, one, typing.get_args(kind)[0]) for one in value if one != "")
    if not isinstance(value, kind | int if kind is float else kind) or (
        isinstance(value, bool) and kind is not bool
    ):
        raise ValueError(f"{name} must be {_KINDS[kind]}, got {value!r}.")
    if kind in (int, float) and not (math.isfinite(value) and (value >= 0 or name in _SIGNED)):
        least = "" if name in _SIGNED else " and at least 0"
        raise ValueError(f"{name} must be finite{least}, got {value!r}.")
    return kind(value)
