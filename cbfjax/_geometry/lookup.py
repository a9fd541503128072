"""Traced evaluation of a region's walls."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax.extend.core import set_current_trace
from jaxtyping import Array, Bool, Float, Int32

from .fields import FAR, Cells, Fields

# Axes up to this long are unrolled: on a CPU that is about three times as fast as reducing them.
_UNROLLED = 16
# A batch tests so many faces sooner than it looks up the few that are near each position.
_FEW_FACES = 256


def unit_rows(
    normals: Float[Array, " rows n"], offsets: Float[Array, " rows"]
) -> tuple[Float[Array, " rows n"], Float[Array, " rows"]]:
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


def _rows(region: Fields) -> np.ndarray:
    rows = padded_rows(region.cells)
    if rows.max() >= len(region.offsets):
        raise ValueError("the region's cells name rows that its arrays lack; use from_halfspaces")
    return rows


def _faces(region: Fields, rows: Array | np.ndarray) -> tuple[Array, Array]:
    return jnp.asarray(region.normals)[rows], jnp.asarray(region.offsets)[rows]


def cell_faces(region: Fields) -> tuple[Float[Array, "C F n"], Float[Array, "C F"]]:
    """The faces of every cell. Short cells repeat their last row."""
    if len(region.cells) == 1 and region.cells[0] == tuple(range(len(region.offsets))):
        return jnp.asarray(region.normals)[None], jnp.asarray(region.offsets)[None]
    return _faces(region, _rows(region))


def nearby_cells(region: Fields, q: Float[Array, " n"]) -> Int32[Array, " L"] | None:
    """Every cell that can contain q, padded by repetition; None if the region has no grid.

    If the leaves were replaced, all cells are scanned for the L that hold q best.
    """
    grid = region._grid
    if grid is None:
        return None
    q = jax.lax.stop_gradient(q)
    place = (q - grid.origin.astype(q.dtype)) / grid.step.astype(q.dtype)
    index = jnp.clip(jnp.nan_to_num(place), 0, (grid.shape - 1).astype(q.dtype)).astype(jnp.int32)
    strides = (grid.shape.prod() // np.cumprod(grid.shape)).astype(np.int32)
    listed = jnp.asarray(grid.lists)[jnp.asarray(grid.tiles)[jnp.sum(index * strides)]]
    same = list(map(_is_same, (region.normals, region.offsets), grid.walls))
    if all(flag is True for flag in same):
        return listed
    return jax.lax.cond(same[0] & same[1], lambda: listed, lambda: _scan(region, q, len(listed)))


def _is_same(leaf: Array, original: np.ndarray) -> bool | Bool[Array, ""]:
    if leaf.shape != original.shape or not isinstance(leaf, jax.core.Tracer):
        return leaf.shape == original.shape and np.array_equal(np.float32(leaf), original)
    # Compared where the leaf was made, and so once, outside any loop over states that we are in.
    with set_current_trace(leaf._trace):
        return jnp.all(leaf.astype(jnp.float32) == original)


def _depths(normals: Array, offsets: Array, q: Float[Array, " n"]) -> Float[Array, " C"]:
    normals, offsets = normals.astype(q.dtype), offsets.astype(q.dtype)
    if len(q) > _UNROLLED or offsets.shape[1] > _UNROLLED:
        return jnp.min(jnp.sum(normals * q[None, None, :], axis=-1) + offsets, axis=1)
    heights = sum((normals[..., axis] * q[axis] for axis in range(len(q))), start=offsets)
    return functools.reduce(jnp.minimum, list(heights.T))


def _scan(region: Fields, q: Float[Array, " n"], count: int) -> Int32[Array, " count"]:
    """The deepest cells. XLA reserves memory even for an untaken branch, so this uses little."""
    slots = jnp.arange(count, dtype=jnp.int32)

    def keep(best: tuple, cell: tuple) -> tuple[tuple, None]:
        (listed, depths), (number, rows) = best, cell
        depth = jax.lax.stop_gradient(_depths(*_faces(region, rows[None]), q))
        taken = (slots == jnp.argmin(depths).astype(jnp.int32)) & (depth > depths)
        return (jnp.where(taken, number, listed), jnp.where(taken, depth, depths)), None

    cells = np.arange(len(region.cells), dtype=np.int32), _rows(region)
    return jax.lax.scan(keep, (slots, jnp.full(count, -jnp.inf, q.dtype)), cells)[0][0]


def margin(region: Fields, q: Float[Array, " n"]) -> Float[Array, ""]:
    few = padded_rows(region.cells).size <= _FEW_FACES
    listed, undefined = None if few else nearby_cells(region, q), jnp.isnan(q).any()

    def deepest(cells: Array) -> Array:
        return jnp.max(_depths(*_faces(region, jnp.asarray(_rows(region))[cells]), q))

    if listed is None:
        depth = jnp.max(_depths(*cell_faces(region), q))
    else:
        depth = deepest(listed)
        # Inside the region the deepest cell holds q, so it is listed. Outside, any cell may be.
        outside = unvmap_any((depth < 0) & ~undefined)
        depth = jax.lax.cond(outside, lambda: deepest(_scan(region, q, 1)), lambda: depth)
    # XLA's min and max may skip a NaN, so it is passed on by hand.
    return jnp.where(undefined, jnp.nan, depth)
