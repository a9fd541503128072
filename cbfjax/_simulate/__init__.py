"""Closed-loop simulation of a policy, a filter and a plant."""

from .._systems.uncertainty import Uncertainty
from .policy import StatefulPolicy
from .run import Run, simulate

__all__ = ["Run", "StatefulPolicy", "Uncertainty", "simulate"]
