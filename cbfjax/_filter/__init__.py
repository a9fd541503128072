"""The safety filter: its program, the choice of a cell, and the fallback."""

from .filter import FilterOutput, SafetyFilter
from .gains import Gains

__all__ = ["FilterOutput", "Gains", "SafetyFilter"]
