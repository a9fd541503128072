"""Systems. Most are of second order: q̇ = v, v̇ = f₂(x) + G₂(x)u, with the state x = (q, v)."""

from ._robots.joining import join
from ._robots.mjcf import from_mjcf
from ._robots.urdf import from_urdf
from ._systems.base import from_functions, from_mass_matrix
from ._systems.builtin import DoubleIntegrator, TwoLinkArm
from ._systems.fixed_wing import FixedWing
from ._systems.multirotor import Multirotor
from ._systems.ode import from_ode
from ._systems.omnidirectional import Omnidirectional
from ._systems.underactuated import CartPole, SprungLoad
from ._systems.wheels import Car, DifferentialDrive

__all__ = [
    "Car",
    "CartPole",
    "DifferentialDrive",
    "DoubleIntegrator",
    "FixedWing",
    "Multirotor",
    "Omnidirectional",
    "SprungLoad",
    "TwoLinkArm",
    "from_functions",
    "from_mass_matrix",
    "from_mjcf",
    "from_ode",
    "from_urdf",
    "join",
]
