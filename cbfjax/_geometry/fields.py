"""What a region holds. The code behind `Region` reads these fields, and none of its methods."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from .._arrays import Jittable
from .frame import Frame
from .grid import Grid

Cells = tuple[tuple[int, ...], ...]
# The offset of a row with no normal: further than any real wall, and finite when squared.
FAR = 1e9


class Source(NamedTuple):
    """The exact outline behind a cover.

    A cover is a little smaller than its polygon. That is safe for a region and unsafe for an
    obstacle, and it would add up over a chain of operations, so those start again from here.
    """

    # Well-known binary; empty when the region falls short of a shape that is not a prism.
    outline: bytes
    # The range of each coordinate after the first two.
    heights: tuple[tuple[float, float], ...] = ()
    # Whether the cells miss more than rounding does.
    lossy: bool = True
    pixels: bool = False
    depth: float = 0.0
    # How far the area in a file may reach past the outline, which errs inward.
    slack: float = 0.0
    # Whether the cells come from a lattice. Then they are worked on where they change, and the
    # outline serves only to subtract the region.
    coarse: bool = False
    # Whether it comes from a file, and whether it may be subtracted in another frame.
    loaded: bool = False
    movable: bool = False
    # Of the walls it was made for: it says nothing about a region whose leaves were replaced.
    digest: bytes = b""


class Fields(Jittable):
    normals: Float[Array, "rows n"]
    offsets: Float[Array, " rows"]
    cells: Cells = eqx.field(static=True)
    frame: Frame | None = eqx.field(static=True, default=None)
    _grid: Grid | None = eqx.field(static=True, default=None)
    _source: Source | None = eqx.field(static=True, default=None)
