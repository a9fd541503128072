"""Closed-loop simulation of a policy, a filter and a plant."""

from .policy import StatefulPolicy
from .run import Run, simulate
from .uncertainty import Uncertainty

__all__ = ["Run", "StatefulPolicy", "Uncertainty", "simulate"]
