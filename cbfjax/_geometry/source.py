"""The exact outline behind a cover.

A cover is a little smaller than its polygon. That is safe for a region and unsafe for an obstacle,
and it would add up over a chain of operations, so those start again from the outline.
"""

from typing import NamedTuple


class Source(NamedTuple):
    # Well-known binary; empty when the region falls short of a shape that is not a prism.
    outline: bytes
    # The range of each coordinate after the first two.
    heights: tuple[tuple[float, float], ...] = ()
    # Whether the cells miss more than rounding does.
    lossy: bool = True
    pixels: bool = False
    depth: float = 0.0
    # Of the walls it was made for: it says nothing about a region whose leaves were replaced.
    digest: bytes = b""


def untraceable(*sources: Source | None) -> Source | None:
    """The source of a combination that has no outline of its own."""
    return Source(b"") if any(source and source.lossy for source in sources) else None
