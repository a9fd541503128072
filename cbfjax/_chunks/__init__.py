"""A filter for policies that send several positions at a time. It changes only the pace."""

from .follower import ChunkFilter
from .step import ChunkOutput

__all__ = ["ChunkFilter", "ChunkOutput"]
