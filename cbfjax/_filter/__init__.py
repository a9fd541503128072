"""The safety filter: its program, the choice of a cell, the guard and the fallback."""

from .filter import SafetyFilter
from .gains import Gains
from .outputs import FilterOutput, GuardedOutput

__all__ = ["FilterOutput", "Gains", "GuardedOutput", "SafetyFilter"]
