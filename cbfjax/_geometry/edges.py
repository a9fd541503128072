"""The edges of a planar region, and a look-up of those near a position."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import shapely
from jax import lax
from jaxtyping import Array, Float

from . import outline
from .cells.table import CellTable, is_bounded, table_of
from .fields import Fields
from .lookup import _is_same

_MOST_TILES = 2**16
_CRACK = 1e-6  # of the size: rounding may leave so much between cells that touch


@dataclasses.dataclass(frozen=True)
class Edges:
    """It is a static field, and compares by the walls that it was made from."""

    table: CellTable
    sight: float

    def near(self, q: Float[Array, " 2"]) -> Float[Array, "edges 2 2"]:
        """All within `sight` of q, and some others. The region is on the left of each."""
        edges, origin, step, shape, firsts, listed, count = self._lists
        if count == len(edges):
            return jnp.asarray(edges, q.dtype)
        place = jnp.nan_to_num((lax.stop_gradient(q) - origin.astype(q.dtype)) / step)
        across, up = jnp.clip(place, 0, (shape - 1).astype(q.dtype)).astype(jnp.int32)
        first = jnp.asarray(firsts)[across * int(shape[1]) + up]
        return jnp.asarray(edges, q.dtype)[lax.dynamic_slice_in_dim(listed, first, count)]

    def belong_to(self, region: Fields) -> Array | bool:
        """False if the region's arrays have been replaced since."""
        walls = (part.astype(np.float32) for part in self.table.walls)
        normals, offsets = map(_is_same, (region.normals, region.offsets), walls)
        return normals & offsets

    @property
    def excess(self) -> float:
        """How far outside the region they may lie."""
        return 3 * _CRACK * float(np.hypot(*np.ptp(self._lists[0], axis=(0, 1))))

    @property
    def _lists(self) -> tuple:
        return _lists(self.table, self.sight)


def edges_of(region: Fields, sight: float) -> Edges | None:
    """None for a convex region, whose faces serve, and for one that has no outline."""
    table = table_of(region)
    return Edges(table, sight) if len(table.cells) > 1 and is_bounded(table) else None


@functools.lru_cache(maxsize=4)
def _outline(table: CellTable) -> np.ndarray:
    shape = outline.union_of(table.polyhedra())
    crack = _CRACK * outline.size_of(shape)
    return outline.boundary_edges(shape.buffer(2 * crack, join_style="mitre").simplify(crack))


@functools.lru_cache(maxsize=8)
def _lists(table: CellTable, sight: float) -> tuple:
    """A tile's list starts at `firsts[tile]`, and runs on into the next ones to make `count`."""
    edges = _outline(table)
    origin, extent = edges.min(axis=(0, 1)), np.ptp(edges, axis=(0, 1))
    step = float(max(sight / 4, np.sqrt(extent.prod() / _MOST_TILES)))
    shape = (extent // step + 1).astype(np.int32)
    middles = shapely.points(origin + step * (np.indices(shape).reshape(2, -1).T + 0.5))
    tree = shapely.STRtree(shapely.linestrings(edges))
    tiles, listed = tree.query(middles, "dwithin", sight + 0.75 * step)
    sizes = np.bincount(tiles, minlength=len(middles))
    firsts = (np.cumsum(sizes) - sizes).astype(np.int32)
    return edges, origin, step, shape, firsts, listed.astype(np.int32), int(sizes.max())
