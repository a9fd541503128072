"""The safety filter: its program, the choice of a cell, and the fallback."""

from .call import FilterOutput
from .filter import SafetyFilter
from .gains import Gains

__all__ = ["FilterOutput", "Gains", "SafetyFilter"]
