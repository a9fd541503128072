"""The cubic B-spline of a list of points. Segment j, for s from j to j + 1, rests on j to j + 3."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._barriers.pieces import Pieces

Extent = tuple[Array, Array, Array]  # of each piece: its lower and upper corner, and the most |q″|


class Cubic(NamedTuple):
    """The path at one place: q, and its three derivatives by s."""

    position: Array
    tangent: Array
    bend: Array
    jerk: Array

    def later(self, s: Array) -> "Cubic":
        q, tangent, bend, jerk = self
        q += s * (tangent + s * (bend + s * jerk / 3) / 2)
        return Cubic(q, tangent + s * (bend + s * jerk / 2), bend + s * jerk, jerk)

    def tangents(self, length: Array | float) -> Float[Array, "3 n"]:
        """Their convex hull holds dq/ds over the next `length`."""
        _, tangent, bend, jerk = self
        middle = tangent + length * bend / 2
        return jnp.stack([tangent, middle, middle + length * (bend + length * jerk) / 2])

    def extent(self, length: Array) -> Extent:
        end = self.later(length)
        inner = self.position + length * self.tangent / 3, end.position - length * end.tangent / 3
        lower, upper = (
            pick(pick(self.position, end.position), pick(*inner))
            for pick in (jnp.minimum, jnp.maximum)
        )
        return lower, upper, jnp.maximum(jnp.abs(self.bend), jnp.abs(end.bend))


class Spline(NamedTuple):
    """s is counted from the segment `first`, so that float32 resolves it finely."""

    points: Float[Array, "count n"]
    first: Int[Array, ""]

    def segment(self, number: Int[Array, ""]) -> Cubic:
        """At its start. Past the last segment, the path stays on that one."""
        own = lax.dynamic_slice_in_dim(self.points, self.first + number, 4)
        steps = own[1:] - own[:-1]
        before, after = steps[1] - steps[0], steps[2] - steps[1]
        return Cubic(own[1] + before / 6, (steps[0] + steps[1]) / 2, before, after - before)

    def at(self, s: Array) -> Cubic:
        whole = jnp.floor(s)
        return self.segment(whole.astype(jnp.int32)).later(s - whole)

    def pieces(self, places: Float[Array, " knots"], error: Array, horizon: Array) -> Pieces:
        """Between these places, which rise."""
        knots = jax.vmap(self.at)(places).position

        def widened(carry: tuple[Array, Extent]) -> tuple[Array, Extent]:
            number, (lower, upper, bend) = carry
            cubic, within = self.segment(number), jnp.clip(places - number, 0, 1)
            lengths = within[1:] - within[:-1]
            own = jax.vmap(lambda s, length: cubic.later(s).extent(length))(within[:-1], lengths)
            counts = lengths[:, None] > 0
            return number + 1, (
                jnp.where(counts, jnp.minimum(lower, own[0]), lower),
                jnp.where(counts, jnp.maximum(upper, own[1]), upper),
                jnp.where(counts, jnp.maximum(bend, own[2]), bend),
            )

        def goes_on(carry: tuple[Array, Extent]) -> Array:
            return (carry[0] < places[-1]) & (carry[0] < len(self.points))

        none = knots[:-1], knots[:-1], jnp.zeros_like(knots[:-1])
        extent = lax.while_loop(goes_on, widened, (jnp.zeros((), jnp.int32), none))[1]
        return self._pieces(places, knots, extent, error, horizon)

    def short_pieces(self, places: Float[Array, " knots"], error: Array) -> Pieces:
        """The same with a gradient, where no piece passes the end of a segment."""
        cubics = jax.vmap(self.at)(places)
        starts = jax.tree.map(lambda rows: rows[:-1], cubics)
        extent = jax.vmap(Cubic.extent)(starts, places[1:] - places[:-1])
        return self._pieces(places, cubics.position, extent, error, jnp.zeros((), error.dtype))

    def _pieces(
        self, places: Array, knots: Array, extent: Extent, error: Array, horizon: Array
    ) -> Pieces:
        lower, upper, bend = extent
        lengths = (places[1:] - places[:-1])[:, None]
        tangents = jax.vmap(self.at)((places[1:] + places[:-1]) / 2).tangent
        # The chord lies in the box too, which is the tighter bound just before a spike.
        widths, turns = jnp.minimum(bend * lengths**2 / 8, upper - lower), bend * lengths / 2
        return Pieces(knots, widths, lower, upper, tangents, turns, error, horizon)
