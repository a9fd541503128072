"""Traced evaluation of a region's walls."""

import functools
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .cells import Cells

if TYPE_CHECKING:
    from .region import Region

# The offset of a row with no normal: further than any real wall, and finite when squared.
FAR = 1e9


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


def _deepest(
    normals: Float[Array, "C F n"], offsets: Float[Array, "C F"], q: Float[Array, "n"]
) -> Float[Array, ""]:
    heights = jnp.sum(normals * q[None, None, :], axis=-1) + offsets
    return jnp.max(jnp.min(heights, axis=1))


def margin(region: "Region", q: Float[Array, "n"]) -> Float[Array, ""]:
    normals, offsets = (faces.astype(q.dtype) for faces in cell_faces(region))
    # XLA's min and max may skip a NaN, so it is passed on by hand.
    return jnp.where(jnp.isnan(q).any(), jnp.nan, _deepest(normals, offsets, q))
