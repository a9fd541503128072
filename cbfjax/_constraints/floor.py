"""The forms that constraints take for a robot whose discs move along chords on a floor."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._barriers.base import Constraint
from .._barriers.culling import lowest
from .._barriers.local import Flags
from .._barriers.nearest import (
    Plane,
    Vector,
    along,
    between_segments,
    coordinates,
    inner,
    minus,
    ratio,
    unit,
)
from .._bodies.body import Body
from .._geometry.edges import Edges
from .._linalg import norm, take
from .._status import Status
from .._stopping.brake import Segment
from .._stopping.stopping import FAR
from .._sweeping.fit import MotionBounds
from .._sweeping.spheres import OnSpheres
from .._sweeping.swept import Chords, PointPairs
from .inside import Inside
from .walls import Walls

_MOST_EDGES = 12  # that may get rows


class WithinEdges(OnSpheres):
    """`Inside` a union, as the distance to the edges in sight. Seams between cells are no walls."""

    body: Body
    _fit: MotionBounds | None
    starts: Vector  # of the edges, with shape (1, edges, 1)
    steps: Vector
    here: Array
    edges: Edges = eqx.field(static=True)
    outside: Array  # whether each disc's centre is
    back: Plane  # for those, the way back: the height at a point p is normal·p + start
    fresh: Flags

    @staticmethod
    def at(inside: Inside, edges: Edges, here: Array, centres: Array) -> "WithinEdges":
        near, fresh = edges.near(here), edges.belong_to(inside.region)
        starts, steps = (
            coordinates(part[None, :, None]) for part in (near[:, 0], near[:, 1] - near[:, 0])
        )
        rounding = 8 * float(jnp.finfo(here.dtype).eps) * jnp.sum(jnp.abs(here))
        outside = lax.map(inside.region.margin, lax.stop_gradient(centres)) < -rounding
        gaps = minus(starts, coordinates(centres[None, None]))
        gaps = along(gaps, steps, jnp.clip(ratio(-inner(gaps, steps), inner(steps, steps)), 0, 1))
        nearest = np.arange(len(near))[None, :, None] == jnp.argmin(inner(gaps, gaps), 1)[:, None]
        gap, step = (
            [jnp.sum(jnp.where(nearest, part, 0), axis=1, keepdims=True) for part in side]
            for side in (gaps, steps)
        )
        # Edges have two sides, so a centre that lies on one could cross it and seem to be clear.
        inward = unit([-step[1], step[0]], step)
        on_edge = inner(gap, gap) <= (edges.excess + 2 * rounding) ** 2
        on_edge &= inner(gap, inward) >= -edges.excess - rounding / 2
        outside |= on_edge[0, 0]
        normal = [jnp.where(on_edge, *parts) for parts in zip(inward, unit(gap, gap), strict=True)]
        offset = -inner(normal, along(coordinates(centres[None, None]), gap, 1))
        back = Plane(normal, offset, offset)
        return WithinEdges(
            inside.body, inside._fit, starts, steps, here, edges, outside, back, fresh
        )

    def nearest(self, heights: Array) -> "tuple[WithinEdges, Array] | None":
        if (count := self.starts[0].size) <= _MOST_EDGES:
            return None
        edges = lowest(jnp.min(heights.reshape(count + 1, -1)[:-1], axis=1), _MOST_EDGES)
        starts, steps = (
            [take(part[0], edges)[None] for part in side] for side in (self.starts, self.steps)
        )
        discs = np.arange(len(self.free), dtype=np.int32)
        places = jnp.append(edges, np.int32(count))[:, None] * len(discs) + discs[None]
        return dataclasses.replace(self, starts=starts, steps=steps), places.ravel()

    def _report(self) -> tuple[Flags, Status]:
        return self.fresh, Status.OUTSIDE

    def _pairs(self) -> PointPairs:
        return PointPairs(np.tile(self.free, self.starts[0].size + 1))

    def _planes(self, starts: Vector, steps: Vector) -> Plane:
        # A loop over the pieces keeps generated C small enough to build.
        sides = [[self.of_free(part)[:, None] for part in side] for side in (starts, steps)]
        # A short way leaves its first pieces with no length, and the last one has their point.
        # The very first may be a hold that goes out and comes back.
        counts = jnp.any((steps[0] != 0) | (steps[1] != 0), axis=1).at[0].set(True).at[-1].set(True)
        clear = jnp.full((1, len(self._pairs().first)), FAR, starts[0].dtype)

        def heights(piece: tuple) -> tuple[Array, Array]:
            return lax.cond(piece[0], lambda: self._heights(*piece[1]), lambda: (clear, clear))

        start, end = lax.map(heights, (counts, sides))
        return Plane([], start[:, 0], end[:, 0])

    def _heights(self, starts: Vector, steps: Vector) -> tuple[Array, Array]:
        gap, outside = minus(starts, self.starts), self.outside[None, None]

        def heights(normal: Vector) -> tuple[Array, Array]:
            start = inner(normal, gap) - jnp.maximum(inner(normal, self.steps), 0)
            return start, start + inner(normal, steps)

        # The edge's own line is exact, and gives the depth of a chord that crosses it.
        inward = unit([-self.steps[1], self.steps[0]], self.steps)
        flat, nearest = (
            heights(inward),
            heights(unit(between_segments(gap, steps, self.steps), inward)),
        )
        behind = jnp.maximum(*flat) < 0
        flat = jnp.where(behind, -flat[0], flat[0]), jnp.where(behind, -flat[1], flat[1])
        rounded = jnp.minimum(*nearest) > 1.0001 * jnp.maximum(jnp.minimum(*flat), 0)

        def all_heights(end: int, point: Vector) -> Array:
            own = jnp.where(outside, FAR, jnp.where(rounded, nearest[end], flat[end]))
            unseen = self.edges.sight - norm(jnp.stack(minus(point, list(self.here)), axis=-1))
            last = jnp.where(outside, inner(self.back.normal, point) + self.back.start, unseen)
            radii = self.radii[None, None] + self.edges.excess
            return (jnp.concatenate([own, last], axis=1) - radii).reshape(len(own), -1)

        return all_heights(0, starts), all_heights(1, along(starts, steps, 1))


class OnChords(OnSpheres):
    """A constraint on the position, which must hold on each chord with its sag to spare.

    The sag is a length, so this rests on the slope of the margins. `certify` declares that.
    """

    body: Body
    _fit: MotionBounds | None
    constraint: Constraint

    @property
    def _names(self) -> tuple[str, ...]:
        return self.constraint._names

    def _pairs(self) -> PointPairs:
        shape = jax.eval_shape(self.constraint.margins, Segment.at(self.body._offsets[0])).shape
        return PointPairs(np.zeros(shape, np.int32))

    def _planes(self, starts: Vector, steps: Vector) -> Plane:
        def margins(start: Array, reach: Array) -> Array:
            # A chord has no velocity, and margins that read one must not pass for safe.
            unknown = jnp.full_like(start, jnp.nan)
            return self.constraint.margins(Segment(start, reach, unknown, unknown[0]))

        least = jax.vmap(margins)(*(jnp.concatenate(side, axis=1) for side in (starts, steps)))
        return Plane([], least, least)


class BetweenRobots(OnSpheres):
    """A robot's side of the planes in a fleet. Its arc counts as one chord with twice the sag all
    round, since the brake only shrinks that capsule. From all others it keeps within `room`."""

    body: Body
    _fit: MotionBounds | None
    sides: Walls
    chord: Segment
    room: Array
    finite: Array

    def _report(self) -> tuple[Flags, Status]:
        return self.finite, Status.OBSTRUCTED

    def _pairs(self) -> PointPairs:
        return PointPairs(np.zeros(len(self.sides.offsets) + 1, np.int32))

    def _planes(self, starts: Vector, steps: Vector) -> Plane:
        def heights(point: Vector) -> Array:
            own = inner(coordinates(self.sides.normals[None]), point) + self.sides.offsets[None]
            gap, reach = minus(point, list(self.chord.start)), list(self.chord.reach)
            gap = along(gap, reach, -jnp.clip(ratio(inner(gap, reach), inner(reach, reach)), 0, 1))
            return jnp.concatenate([own, self.room - norm(jnp.stack(gap, axis=-1))], axis=1)

        return Plane([], heights(starts), heights(along(starts, steps, 1)))

    def chords(self, points: Array, sag: Array) -> Chords:
        plane = super().chords(points, 0 * sag).plane
        return Chords.over(Plane([], plane.start - 2 * sag, plane.end - 2 * sag), 0 * sag)
