"""The names that files use for the library's classes."""

import inspect

from .._limits import Ball, Box, Polytope
from .._rollout.lqr import LQR
from .._rollout.swerve import Swerve
from .._solvers.active_set import ActiveSet
from .._solvers.interior_point import Qpax
from .._systems.builtin import DoubleIntegrator, TwoLinkArm
from .._systems.fixed_wing import FixedWing
from .._systems.multirotor import Multirotor
from .._systems.omnidirectional import Omnidirectional
from .._systems.underactuated import CartPole, SprungLoad
from .._systems.wheels import Car, DifferentialDrive

SYSTEMS: dict[str, type] = {
    "double_integrator": DoubleIntegrator,
    "two_link_arm": TwoLinkArm,
    "cart_pole": CartPole,
    "sprung_load": SprungLoad,
    "multirotor": Multirotor,
    "differential_drive": DifferentialDrive,
    "car": Car,
    "omnidirectional": Omnidirectional,
    "fixed_wing": FixedWing,
}
BACKUPS: dict[str, type] = {"lqr": LQR, "swerve": Swerve}
LIMITS: dict[str, type] = {"box": Box, "ball": Ball, "polytope": Polytope}
SOLVERS: dict[str, type] = {"active_set": ActiveSet, "qpax": Qpax}


def arguments(kind: type) -> list[str]:
    """The constructor's arguments, each of which reads back as an attribute."""
    return list(inspect.signature(kind.__init__).parameters)[1:]  # type: ignore[misc]
