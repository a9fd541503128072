"""The `cbfjax` command. JAX is imported only once a command needs it."""

from .entry import main

__all__ = ["main"]
