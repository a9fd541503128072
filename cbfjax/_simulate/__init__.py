"""Closed-loop simulation of a policy, a filter and a plant."""

from .._uncertainty import Uncertainty
from .plant import StatefulPlant
from .policy import StatefulPolicy
from .run import simulate
from .trajectory import AnyRun, GuardedRun, Run

__all__ = [
    "AnyRun",
    "GuardedRun",
    "Run",
    "StatefulPlant",
    "StatefulPolicy",
    "Uncertainty",
    "simulate",
]
