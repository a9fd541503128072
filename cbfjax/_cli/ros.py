"""`cbfjax ros`: a scenario's filter, or a saved one, as a ROS 2 node."""

import argparse
from typing import Any

from .._extras import import_extra
from .._ros.node import spin
from .._scenario import load_scenario
from .._setpoint import SetpointFilter
from .._store import load_filter


def ros(args: argparse.Namespace) -> int:
    import_extra("rclpy", "ros")
    filt: Any  # `SetpointFilter` refuses a fleet.
    stated: dict[str, object] = {}
    if args.scenario.lower().endswith(".json"):
        filt = load_filter(args.scenario)
    else:
        filt = (scenario := load_scenario(args.scenario)).setpoints or scenario._subject
        stated = scenario._ros
    guard = filt if isinstance(filt, SetpointFilter) else SetpointFilter(filt)
    if joints := getattr(guard.filter.system, "joint_names", ()):
        stated = {"joints": joints} | stated
    spin(guard, stated, ["--ros-args", *args.ros_args])
    return 0
