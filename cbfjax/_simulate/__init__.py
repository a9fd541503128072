"""Closed-loop simulation of a policy, a filter and a plant."""

from .._systems.uncertainty import Uncertainty
from .policy import StatefulPolicy
from .run import AnyRun, GuardedRun, Run, simulate

__all__ = ["AnyRun", "GuardedRun", "Run", "StatefulPolicy", "Uncertainty", "simulate"]
