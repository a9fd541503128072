"""A filter for robots that take a position or a velocity, and no torques."""

from .guard import SetpointFilter
from .outputs import SetpointOutput

__all__ = ["SetpointFilter", "SetpointOutput"]
