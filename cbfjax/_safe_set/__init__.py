"""The invariant set of states, uniform samples of it, and steps that stay in it."""

from .safe_set import SafeSet

__all__ = ["SafeSet"]
