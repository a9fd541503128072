"""A filter compiled for a control loop, and the path that a filter takes through XLA."""

from .path import which_path
from .step import compile

__all__ = ["compile", "which_path"]
