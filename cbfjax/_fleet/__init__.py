"""Many robots that share one filter, and keep clear of one another."""

from .fleet import Fleet

__all__ = ["Fleet"]
