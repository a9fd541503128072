"""A filter for robots that take a position or a velocity, and no torques."""

from .guard import SetpointFilter
from .step import SetpointOutput

__all__ = ["SetpointFilter", "SetpointOutput"]
