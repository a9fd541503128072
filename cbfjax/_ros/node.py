"""The node's life, from its start to the last stop that it sends."""

import signal
from collections.abc import Mapping

from .._extras import import_extra
from .._setpoint import SetpointFilter
from .arm_link import ArmLink
from .base_link import BaseLink
from .link import parameter


def spin(guard: SetpointFilter, stated: Mapping[str, object], arguments: list[str]) -> None:
    """Until SIGINT or SIGTERM. rclpy would shut down before the last stop could be sent."""
    rclpy, signals = (import_extra(name, "ros") for name in ("rclpy", "rclpy.signals"))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        rclpy.init(args=arguments, signal_handler_options=signals.SignalHandlerOptions.NO)
        node = rclpy.create_node("cbfjax")
        is_arm = "joints" in stated or parameter(node, "joints") not in (None, [""])
        link = (ArmLink if is_arm else BaseLink)(node, guard, stated)
    except (RuntimeError, rclpy.exceptions.ParameterException) as error:
        raise ValueError(str(error)) from None
    try:
        while True:
            rclpy.spin_once(node, timeout_sec=0.1)
    except KeyboardInterrupt:
        pass
    finally:
        link.close()
        node.destroy_node()
        rclpy.shutdown()
