"""A union of convex cells: one of them must hold the whole segment."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._barriers.local import QpConstraint
from .._barriers.operating_point import OperatingPoint
from .._geometry import Region, cell_faces, nearby_cells
from .._kernel import if_any
from .._linalg import matmul, norm
from .._solvers.basis import pick
from .._stopping.brake import Segment
from .._stopping.lag import Lag
from .._stopping.stopping import Stopping
from .walls import Walls


class Cells(eqx.Module):
    """The filter either picks a `choice`, or takes the paper's blend of them all."""

    region: Region
    normals: Float[Array, "cells faces n"]
    offsets: Float[Array, "cells faces"]

    @staticmethod
    def of(region: Region, lag: Lag | None = None) -> "Cells":
        normals, offsets = cell_faces(region)
        if lag is not None and len(offsets) == 1:
            offsets += lag.spared(normals)
        return Cells(region, normals, offsets)

    def in_units(self, units: Float[Array, " n"]) -> "Cells":
        """The same walls, with heights measured in these units along each axis."""
        lengths = norm(self.normals * units[None, None])
        return Cells(self.region, self.normals / lengths[..., None], self.offsets / lengths)

    def __len__(self) -> int:
        return len(self.offsets)

    def choice(self, cell: Int[Array, ""]) -> Walls:
        if len(self) == 1:
            return Walls(self.normals[0], self.offsets[0])
        return Walls(pick(self.normals, cell), pick(self.offsets, cell))

    def _all(self) -> Walls:
        return Walls(self.normals.reshape(-1, self.normals.shape[-1]), self.offsets.reshape(-1))

    def depth(self, points: Float[Array, "count n"], box: Array) -> Float[Array, " 2"]:
        """At least 0 if one cell holds all the points; and if it holds them with ±box to spare."""

        def depth_in(cell: Array) -> Array:
            walls = self.choice(cell)
            heights = jnp.min(matmul(walls.normals, points.T), axis=1) + walls.offsets
            return jnp.stack([jnp.min(heights), jnp.min(heights - walls.sensitivity(box))])

        nearby = nearby_cells(self.region, points[0])
        listed = jnp.arange(len(self), dtype=jnp.int32) if nearby is None else nearby
        return jnp.max(lax.map(depth_in, listed), axis=0)

    def levels(self, segment: Segment, stopping: Stopping) -> Float[Array, " cells"]:
        """Bˡ of every cell, without the constraints that all cells share."""
        barriers = jnp.minimum(*self._all().barriers(segment, stopping))
        return jnp.min(barriers.reshape(self.offsets.shape), axis=1)

    def _by_face(self, values: Float[Array, " cells"]) -> Array:
        return jnp.broadcast_to(values[:, None], self.offsets.shape).reshape(-1)

    def exact_rows(self, now: OperatingPoint) -> list[QpConstraint]:
        levels = self.levels(now.segment, now.stopping)
        return list(self._all().barrier_rows(now, self._by_face(jnp.max(levels) - levels)))

    def blended(self, now: OperatingPoint, m: Array, best: Int[Array, ""]) -> Walls:
        """The blend for a fixed M ≥ α: the walls of every cell, each moved out by its gap B − Bˡ.

        Gaps count from the cell that `rank` found `best`, since the status is judged in that one.
        """
        levels, scale = (
            self.levels(now.segment, now.stopping),
            m / now.alpha / now.stopping.brake.gamma,
        )
        walls, gaps = self._all(), jnp.maximum(pick(levels, best) - levels, 0)
        return Walls(walls.normals, walls.offsets + scale * self._by_face(gaps))

    def _rank_level(self, now: OperatingPoint, cell: Int[Array, ""]) -> Float[Array, ""]:
        """Bˡ, lowered for a cell that misses q. Cells tie on a dip at a wall that they share."""
        walls, stopping = self.choice(cell), now.stopping
        heights, look_ahead = walls.barriers(now.segment, stopping)
        missed = heights - stopping.epsilon
        if stopping.bounds is not None:
            noise = walls.sensitivity(stopping.bounds.noise_at_start)
            dip = stopping.bounds.deepest_dip(stopping.brake, now.segment)
            heights, missed = heights + noise, missed - stopping.brake.gamma * jnp.sum(dip)
        heights = jnp.where(heights < -now.rounding[0], missed, heights)
        return jnp.min(jnp.minimum(heights, look_ahead))

    def rank(self, now: OperatingPoint) -> tuple[Array, Array]:
        """Cells and their levels Bˡ, with -inf for repeats. The best cell is always among them."""
        nearby, dtype = nearby_cells(self.region, now.q), now.q.dtype
        listed = jnp.arange(len(self), dtype=jnp.int32) if nearby is None else nearby

        def is_new(carry: tuple) -> Array:
            # A list is padded with its first cell.
            place = carry[0]
            return (place == 0) | ((place < len(listed)) & (pick(listed, place) != listed[0]))

        def measure(carry: tuple) -> tuple:
            place, levels = carry
            level = self._rank_level(now, pick(listed, place))
            return place + 1, lax.dynamic_update_index_in_dim(levels, level, place, 0)

        unmeasured = jnp.full(len(listed), -jnp.inf, dtype)
        levels = lax.while_loop(is_new, measure, (jnp.zeros((), jnp.int32), unmeasured))[1]
        if nearby is None:
            return listed, levels

        def best_of_all() -> tuple[Array, Array]:
            # One cell at a time: the native loop holds no operation on thousands of elements.
            def better(cell: Array, best: tuple) -> tuple:
                level = self._rank_level(now, cell)
                return jnp.where(level > best[1], cell, best[0]), jnp.maximum(level, best[1])

            zero, lowest = jnp.zeros((), jnp.int32), jnp.array(-jnp.inf, dtype)
            cell, level = lax.fori_loop(zero, zero + len(self), better, (zero, lowest))
            first = jnp.arange(len(listed)) == 0
            return jnp.full_like(listed, cell), jnp.where(first, level, -jnp.inf)

        return if_any(~(jnp.max(levels) >= -now.stopping.epsilon), best_of_all, (listed, levels))
