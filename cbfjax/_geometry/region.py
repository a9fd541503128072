"""The allowed positions: a union of convex cells."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from .._arrays import Jittable, is_traced
from . import assembly, faces, halfspaces, operations, polytope
from .cells import Cells, cell_boxes, content, require_bounded
from .frame import Frame, as_frame
from .grid import Grid
from .source import Source


class Region(Jittable):
    """A union of convex cells, each an intersection of half-spaces a·q + b >= 0.

    Build one with `box`, `from_halfspaces`, `from_polygon` or `load`, and combine them with `|`,
    `&` and `-`. The leaves are `normals`, of unit length, and `offsets`. `cells` lists the rows of
    each cell. `frame` converts to and from longitude and latitude, and is None for a region that
    was not loaded from them.
    """

    normals: Float[Array, "rows n"]
    offsets: Float[Array, "rows"]
    cells: Cells = eqx.field(static=True)
    frame: Frame | None = eqx.field(static=True, default=None)
    _grid: Grid | None = eqx.field(static=True, default=None, repr=False)
    _source: Source | None = eqx.field(static=True, default=None, repr=False)

    @classmethod
    def from_halfspaces(
        cls,
        normals: ArrayLike,
        offsets: ArrayLike,
        cells: Iterable[Iterable[int]] | None = None,
        *,
        allow_unbounded: bool = False,
    ) -> "Region":
        """The positions q with `normals[i] @ q + offsets[i] >= 0` for every row i of some cell.

        `cells` lists the row indices of each cell; by default one cell has all rows. Rows keep
        their order, and may be traced. Concrete rows are checked: empty cells are dropped, and an
        unbounded region is refused unless `allow_unbounded` says it is meant for `&` or `-`.
        """
        a, b = halfspaces.as_floats("normals", normals), halfspaces.as_floats("offsets", offsets)
        halfspaces.check_shapes(a, b)
        rows = halfspaces.checked_cells(cells, len(b))
        if is_traced(a, b):
            return cls(*faces.unit_rows(jnp.asarray(a), jnp.asarray(b)), rows)
        walls = halfspaces.unit_walls(a, b)
        rows = halfspaces.solid_cells(walls, rows)
        if not rows:
            raise ValueError(
                "the region is empty: no position lies strictly inside all walls of a cell. "
                "Check the signs: normals point inward, and a·q + b >= 0 is allowed"
            )
        region = cls(*assembly.fields(walls, rows))
        if not allow_unbounded:
            require_bounded(content(region))
        return region

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> "Region":
        """The box `lower <= q <= upper`. Its rows are the lower walls, then the upper ones."""
        low, high = halfspaces.as_floats("lower", lower), halfspaces.as_floats("upper", upper)
        if low.ndim > 1 or low.shape != high.shape or low.size == 0:
            raise ValueError(
                f"lower and upper must both have shape (n,); got {low.shape} and {high.shape}"
            )
        low, high = low.reshape(-1), high.reshape(-1)
        cells = (tuple(range(2 * len(low))),)
        if is_traced(low, high):
            offsets = jnp.concatenate([-low, high])
            normals = polytope.box(*np.zeros((2, len(low)))).normals
            return cls(jnp.asarray(normals, offsets.dtype), offsets, cells)
        for axis in range(len(low)):
            limits = f"coordinate {axis} runs from {low[axis]:g} to {high[axis]:g}"
            if low[axis] >= high[axis]:
                raise ValueError(f"the box is empty: {limits}; lower must be below upper")
            if np.isinf(high[axis] - low[axis]):
                raise ValueError(f"the box is unbounded: {limits}; give finite limits")
        return cls(*assembly.fields(polytope.box(low, high), cells))

    @classmethod
    def from_polygon(
        cls, outline: ArrayLike, holes: Iterable[ArrayLike] = (), *, margin: float = 0.0
    ) -> "Region":
        """Overlapping convex cells inside `outline` and outside `holes`.

        Rings are lists of (x, y), open or closed and of either winding. The cells keep the area
        and the passages for any epsilon / gamma up to 1.5% of the polygon's diagonal, or up to
        `margin` if that is more.
        """
        from . import shapes, solids

        rings = [shapes.as_vertices("outline", outline)]
        rings += [shapes.as_vertices(f"holes[{i}]", hole) for i, hole in enumerate(holes)]
        depth = float(halfspaces.as_distance("margin", margin))
        return cls(*operations.built(solids.covered(shapes.with_holes(rings), depth), None))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        units: Literal["degrees", "metres"] | None = None,
        frame: tuple[float, float] | None = None,
        margin: float = 0.0,
    ) -> "Region":
        """Read GeoJSON, WKT, a CSV of vertices, a QGroundControl plan or a ROS map, in metres.

        `units` is needed when the file does not state them and could hold degrees. Degrees become
        metres east and north of the map's middle, or of `frame`: pass another region's frame to
        combine the two. `margin` is as in `from_polygon`.
        """
        from . import formats, solids

        depth = float(halfspaces.as_distance("margin", margin))
        (shape, _, pixels), origin = formats.read(Path(path), units, as_frame(frame))
        # A metre suits vehicles outdoors, but on a tight indoor map it would treble the cells.
        depth = max(depth, min(1.0, shape.area / shape.length / 4))
        return cls(*operations.built(solids.covered(shape, depth, pixels), origin))

    @property
    def dim(self) -> int:
        """The number of coordinates of a position."""
        return self.normals.shape[-1]

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The smallest box around the region, as (lower, upper). Not available under a trace."""
        lower, upper = cell_boxes(self)
        return lower.min(axis=0), upper.max(axis=0)

    def margin(self, q: ArrayLike) -> Float[Array, ""]:
        """h(q): the depth of q in the cell that holds it best, and negative outside the region."""
        position = jnp.asarray(q)
        if position.shape != (self.dim,):
            raise ValueError(
                f"q must be one position, of shape ({self.dim},); got {position.shape}. "
                "Use jax.vmap for a batch"
            )
        if not jnp.issubdtype(position.dtype, jnp.floating):
            position = position.astype(self.offsets.dtype)
        return faces.margin(self, position)

    def contains(self, q: ArrayLike) -> Bool[Array, ""]:
        """Whether q is in the region, walls included. NaN is never contained."""
        return self.margin(q) >= 0

    def extrude(self, floor: ArrayLike, ceiling: ArrayLike) -> "Region":
        """The region with one more coordinate, which runs from `floor` to `ceiling`."""
        low, high = halfspaces.as_number("floor", floor), halfspaces.as_number("ceiling", ceiling)
        if not is_traced(low, high) and low >= high:
            raise ValueError(f"the floor must be below the ceiling; got {low:g} and {high:g}")
        return Region(*operations.extruded(self, low, high))

    def shrink(self, radius: ArrayLike) -> "Region":
        """The positions at which a ball of this radius fits in the region."""
        distance = halfspaces.as_distance("radius", radius)
        if not is_traced(distance) and distance == 0:
            return self
        return Region(*operations.shrunk(self, distance))

    def __or__(self, other: "Region") -> "Region":
        """The union, with the cells of both as they are."""
        if not isinstance(other, Region):
            return NotImplemented
        return Region(*operations.union(self, other))

    def __and__(self, other: "Region") -> "Region":
        """The intersection."""
        if not isinstance(other, Region):
            return NotImplemented
        return Region(*operations.intersection(self, other))

    def __sub__(self, obstacle: "Region") -> "Region":
        """The region outside the obstacle, as overlapping cells. Not available under a trace."""
        if not isinstance(obstacle, Region):
            return NotImplemented
        return Region(*operations.difference(self, obstacle))
