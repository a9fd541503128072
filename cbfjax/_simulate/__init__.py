"""Closed-loop simulation of a policy, a filter and a plant."""

from .._systems.uncertainty import Uncertainty
from .plant import StatefulPlant
from .policy import StatefulPolicy
from .run import AnyRun, GuardedRun, Run, simulate

__all__ = [
    "AnyRun",
    "GuardedRun",
    "Run",
    "StatefulPlant",
    "StatefulPolicy",
    "Uncertainty",
    "simulate",
]
