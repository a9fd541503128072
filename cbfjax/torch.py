"""A safety filter as a PyTorch layer. It needs the `torch` extra."""

from ._torch import SafetyLayer

__all__ = ["SafetyLayer"]
