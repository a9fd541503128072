"""The probability of a rare unsafe run, by subset simulation."""

from .estimate import Risk, estimate_risk

__all__ = ["Risk", "estimate_risk"]
