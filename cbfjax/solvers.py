"""Solvers for small dense quadratic programs, interchangeable in a `SafetyFilter`."""

from ._solvers.active_set import ActiveSet
from ._solvers.interior_point import Qpax

__all__ = ["ActiveSet", "Qpax"]
