"""Second-order systems: q̇ = v, v̇ = f₂(x) + G₂(x)u, with the state x = (q, v)."""

from ._systems.base import from_functions, from_mass_matrix
from ._systems.builtin import DoubleIntegrator, TwoLinkArm

__all__ = ["DoubleIntegrator", "TwoLinkArm", "from_functions", "from_mass_matrix"]
