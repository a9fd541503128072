"""The allowed positions: a union of convex cells."""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from . import faces, halfspaces
from .cells import Cells, cell_boxes, content, host_walls, is_traced, require_bounded
from .polytope import Polytope, intersect


class Region(eqx.Module):
    """A union of convex cells, each an intersection of half-spaces a·q + b >= 0."""

    normals: Float[Array, "rows n"]
    offsets: Float[Array, "rows"]
    cells: Cells = eqx.field(static=True)

    @classmethod
    def from_halfspaces(
        cls,
        normals: ArrayLike,
        offsets: ArrayLike,
        cells: Iterable[Iterable[int]] | None = None,
        *,
        allow_unbounded: bool = False,
    ) -> "Region":
        """The positions q with `normals[i] @ q + offsets[i] >= 0` for every row i of some cell."""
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
        region = _from_walls(walls, rows)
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
        normals = np.r_[np.eye(len(low)), -np.eye(len(low))] + 0.0
        cells = (tuple(range(len(normals))),)
        if is_traced(low, high):
            offsets = jnp.concatenate([-low, high])
            return cls(jnp.asarray(normals, offsets.dtype), offsets, cells)
        for axis in range(len(low)):
            limits = f"coordinate {axis} runs from {low[axis]:g} to {high[axis]:g}"
            if low[axis] >= high[axis]:
                raise ValueError(f"the box is empty: {limits}; lower must be below upper")
            if np.isinf(high[axis] - low[axis]):
                raise ValueError(f"the box is unbounded: {limits}; give finite limits")
        return _from_walls(Polytope(normals, np.r_[-low, high]), cells)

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

    def __or__(self, other: "Region") -> "Region":
        """The union, with the cells of both as they are."""
        if not isinstance(other, Region):
            return NotImplemented
        return _joined(self, other, self.cells + _renumbered(other, self))

    def __and__(self, other: "Region") -> "Region":
        """The intersection."""
        if not isinstance(other, Region):
            return NotImplemented
        theirs = _renumbered(other, self)
        cells = tuple(a + b for a in self.cells for b in theirs)
        if not is_traced(self, other):
            cells = halfspaces.solid_cells(intersect(host_walls(self), host_walls(other)), cells)
            if not cells:
                raise ValueError("the intersection is empty; the two regions must overlap")
        return _joined(self, other, cells)


def _from_walls(walls: Polytope, cells: Cells) -> Region:
    # Concrete walls stay concrete inside jit, so that host checks and `bounds` still work there.
    with jax.ensure_compile_time_eval():
        return Region(jnp.asarray(walls.normals), jnp.asarray(walls.offsets), cells)


def _renumbered(region: Region, after: Region) -> Cells:
    if region.dim != after.dim:
        raise ValueError(f"cannot combine regions of dimension {after.dim} and {region.dim}")
    return tuple(tuple(row + len(after.offsets) for row in cell) for cell in region.cells)


def _joined(a: Region, b: Region, cells: Cells) -> Region:
    if is_traced(a, b):
        normals = jnp.concatenate([a.normals, b.normals])
        return Region(normals, jnp.concatenate([a.offsets, b.offsets]), cells)
    return _from_walls(intersect(host_walls(a), host_walls(b)), cells)
