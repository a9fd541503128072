"""Bounds on a JAX function along a piece of a curve, with no notion of a barrier."""

from .interpreter import bounded, why_sampled
from .model import Taylor

__all__ = ["Taylor", "bounded", "why_sampled"]
