"""Traced evaluation of a region's walls."""

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, Float, Int32

from .cells import Cells

if TYPE_CHECKING:
    from .region import Region

# The offset of a row with no normal: further than any real wall, and finite when squared.
FAR = 1e9
# Axes up to this long are unrolled: on a CPU that is about three times as fast as reducing them.
_UNROLLED = 16
_BLOCK = 8


def unit_rows(
    normals: Float[Array, "rows n"], offsets: Float[Array, "rows"]
) -> tuple[Float[Array, "rows n"], Float[Array, "rows"]]:
    """Scale rows to unit normals, with finite gradients where a normal is zero."""
    squares = jnp.sum(normals * normals, axis=1)
    zero = squares == 0
    lengths = jnp.sqrt(jnp.where(zero, 1, squares))
    return (
        jnp.where(zero[:, None], 0, normals / lengths[:, None]),
        jnp.where(zero, jnp.where(offsets >= 0, FAR, -FAR), offsets / lengths),
    )


@functools.lru_cache(maxsize=32)
def padded_rows(cells: Cells) -> np.ndarray:
    width = max(map(len, cells))
    return np.array([cell + cell[-1:] * (width - len(cell)) for cell in cells], dtype=np.int32)


def cell_faces(region: "Region") -> tuple[Float[Array, "C F n"], Float[Array, "C F"]]:
    """The faces of every cell. Short cells repeat their last row."""
    normals, offsets = jnp.asarray(region.normals), jnp.asarray(region.offsets)
    if region.cells == (tuple(range(len(offsets))),):
        return normals[None], offsets[None]
    rows = padded_rows(region.cells)
    return normals[rows], offsets[rows]


def nearby_cells(region: "Region", q: Float[Array, "n"]) -> Int32[Array, "L"] | None:
    """Every cell that can contain q, padded by repetition; None if the region has no grid.

    The grid is that of the walls at construction, and does not follow leaves replaced later.
    """
    grid = region._grid
    if grid is None:
        return None
    place = (jax.lax.stop_gradient(q) - grid.origin.astype(q.dtype)) / grid.step.astype(q.dtype)
    index = jnp.clip(jnp.nan_to_num(place), 0, (grid.shape - 1).astype(q.dtype)).astype(jnp.int32)
    strides = (grid.shape.prod() // np.cumprod(grid.shape)).astype(np.int32)
    return jnp.asarray(grid.lists)[jnp.asarray(grid.tiles)[jnp.sum(index * strides)]]


def _deepest(
    normals: Float[Array, "C F n"], offsets: Float[Array, "C F"], q: Float[Array, "n"]
) -> Float[Array, ""]:
    if len(q) > _UNROLLED or offsets.shape[1] > _UNROLLED:
        return jnp.max(jnp.min(jnp.sum(normals * q[None, None, :], axis=-1) + offsets, axis=1))
    heights = sum((normals[..., axis] * q[axis] for axis in range(len(q))), start=offsets)
    return jnp.max(functools.reduce(jnp.minimum, list(heights.T)))


def _deepest_in_blocks(
    normals: Float[Array, "C F n"], offsets: Float[Array, "C F"], q: Float[Array, "n"]
) -> Float[Array, ""]:
    """XLA reserves memory for a branch even when it is not taken, so this one uses little."""
    blocks = np.resize(np.arange(len(offsets)), (-(-len(offsets) // _BLOCK), _BLOCK))

    def deepen(depth: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.maximum(depth, _deepest(*block, q)), None

    lowest = jnp.array(-jnp.inf, q.dtype)
    return jax.lax.scan(deepen, lowest, (normals[blocks], offsets[blocks]))[0]


def margin(region: "Region", q: Float[Array, "n"]) -> Float[Array, ""]:
    normals, offsets = (faces.astype(q.dtype) for faces in cell_faces(region))
    listed, undefined = nearby_cells(region, q), jnp.isnan(q).any()
    if listed is None:
        depth = _deepest(normals, offsets, q)
    else:
        # Inside the region the deepest cell holds q, so it is listed. Outside, any cell may be.
        near = _deepest(normals[listed], offsets[listed], q)
        scan = unvmap_any((near < 0) & ~undefined)
        depth = jax.lax.cond(scan, lambda: _deepest_in_blocks(normals, offsets, q), lambda: near)
    # XLA's min and max may skip a NaN, so it is passed on by hand.
    return jnp.where(undefined, jnp.nan, depth)
