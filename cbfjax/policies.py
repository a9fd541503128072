"""Ready-made policies. They see only the state, and leave safety to the filter."""

from ._simulate.chunks import Chunks
from ._simulate.go_to import GoTo

__all__ = ["Chunks", "GoTo"]
