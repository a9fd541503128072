"""The plane between a segment and a convex shape.

BarrierValues come from the shape's support along the normal, so they are true for any normal. The
nearest points only make them as large as they can be. A vector is a list of its coordinates, each
an array over many segments and shapes: XLA is slow to sum along a short axis.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._obstacles.obstacles import Obstacles
from .._stopping.stopping import FAR

Vector = list[Array]


class Plane(NamedTuple):
    normal: Vector  # from the shape toward the segment
    start: Array  # the heights of the segment's ends
    end: Array


def coordinates(points: Array) -> Vector:
    return [points[..., axis] for axis in range(points.shape[-1])]


def inner(a: Vector, b: Vector) -> Array:
    return functools.reduce(operator.add, map(operator.mul, a, b))


def minus(a: Vector, b: Vector) -> Vector:
    return list(map(operator.sub, a, b))


def along(start: Vector, step: Vector, share: Any) -> Vector:
    return [a + share * e for a, e in zip(start, step, strict=True)]


def ratio(top: Array, bottom: Array) -> Array:
    """top/bottom for a positive bottom, and otherwise 0."""
    usable = bottom > float(jnp.finfo(bottom.dtype).tiny) ** 0.4
    return jnp.where(usable, top / jnp.where(usable, bottom, 1), 0)


def unit(vector: Vector, otherwise: Vector, least: Any = 0.0) -> Vector:
    """`vector` at unit length, unless its square is `least` or less."""
    square = inner(vector, vector)
    usable = square > least + float(jnp.finfo(square.dtype).tiny) ** 0.4
    scale = 1 / jnp.sqrt(jnp.where(usable, square, 1))
    return [jnp.where(usable, v * scale, o) for v, o in zip(vector, otherwise, strict=True)]


def to_the_right(step: Vector) -> Vector:
    """A unit vector across `step`, or the first axis if there is none."""
    zero = jnp.zeros_like(step[0])
    first_axis = [zero + 1] + [zero] * (len(step) - 1)
    if len(step) == 1:
        return unit([-step[0]], first_axis)
    return unit([step[1], -step[0], *first_axis[2:]], first_axis)


def noise_in(*vectors: Vector) -> Array:
    """The square of the rounding error in a sum of these."""
    parts = [part for vector in vectors for part in vector]
    return (64 * float(jnp.finfo(parts[0].dtype).eps)) ** 2 * inner(parts, parts)


def from_origin(start: Vector, step: Vector) -> Plane:
    """The plane through the origin that leaves the segment highest."""
    share = jnp.clip(ratio(-inner(start, step), inner(step, step)), 0, 1)
    normal = unit(along(start, step, share), to_the_right(step), noise_in(start))
    height = inner(normal, start)
    return Plane(normal, height, height + inner(normal, step))


def _from_box(start: Vector, step: Vector, half: Vector) -> Vector:
    """The normal from a box about the origin. The distance's slope is piecewise linear."""

    def offset(share: Array) -> Vector:
        return [
            p - jnp.clip(p, -h, h) for p, h in zip(along(start, step, share), half, strict=True)
        ]

    low, high = jnp.zeros_like(start[0] + step[0]), jnp.ones_like(start[0] + step[0])
    at_low, at_high = (inner(step, offset(share)) for share in (low, high))
    for a, e, h in zip(start, step, half, strict=True):
        for face in (h, -h):
            share = jnp.clip(ratio((face - a) * e, e * e), low, high)
            slope = inner(step, offset(share))
            low, at_low = jnp.where(slope < 0, share, low), jnp.where(slope < 0, slope, at_low)
            high, at_high = jnp.where(slope < 0, high, share), jnp.where(slope < 0, at_high, slope)
    root = low + (high - low) * jnp.clip(ratio(-at_low, at_high - at_low), 0, 1)
    nearest = offset(jnp.where(at_high < 0, high, root))

    # A segment that enters the box leaves soonest by the face that it is least behind.
    best, way_out = jnp.full_like(low, -jnp.inf), [jnp.zeros_like(low)] * len(start)
    for axis, (a, e, h) in enumerate(zip(start, step, half, strict=True)):
        side = jnp.where(2 * a + e < 0, -jnp.ones_like(low), 1)
        height = jnp.minimum(side * a, side * (a + e)) - h
        way_out = [
            jnp.where(height > best, side * float(i == axis), o) for i, o in enumerate(way_out)
        ]
        best = jnp.maximum(best, height)
    return unit(nearest, way_out, noise_in(start, step))


def _from_edge(start: Vector, step: Vector, half: Array) -> Vector:
    """The same for a box in a plane that has no width, at a fraction of the cost."""
    zero = jnp.zeros_like(start[0] + step[0])
    nearest = between_segments([start[0] + half, start[1]], step, [2 * half, jnp.zeros_like(half)])
    way_out = [zero, jnp.where(start[1] < 0, zero - 1, zero + 1)]
    return unit(nearest, way_out, noise_in([*start, *step, half]))


class Shapes(NamedTuple):
    """Obstacles by coordinate, indexed so as to broadcast against the segments."""

    centre: Vector
    radius: Array
    present: Array
    half: Vector | None
    axes: list[Vector] | None
    are_edges: bool

    @staticmethod
    def of(obstacles: Obstacles, index: Any = slice(None)) -> "Shapes":
        sizes, turns = obstacles.half_sizes, obstacles.rotations
        return Shapes(
            coordinates(obstacles.centres[index]),
            obstacles.radii[index],
            obstacles.mask[index] != 0,
            None if sizes is None else coordinates(sizes[index]),
            None if turns is None else [coordinates(axis) for axis in coordinates(turns[index])],
            obstacles._are_edges,
        )

    def _local(self, vector: Vector) -> Vector:
        return vector if self.axes is None else [inner(axis, vector) for axis in self.axes]

    def support(self, normal: Vector) -> Array:
        """How far each shape reaches from its centre along `normal`."""
        if self.half is None:
            return self.radius
        return self.radius + inner([jnp.abs(part) for part in self._local(normal)], self.half)

    def plane(self, start: Vector, step: Vector) -> Plane:
        start = minus(start, self.centre)
        if self.half is None:
            normal = from_origin(start, step).normal
        else:
            way = self._local(start), self._local(step)
            normal = (
                _from_edge(*way, self.half[0]) if self.are_edges else _from_box(*way, self.half)
            )
            if self.axes is not None:
                normal = [inner(list(row), normal) for row in zip(*self.axes, strict=True)]
        height = jnp.where(self.present, inner(normal, start) - self.support(normal), FAR)
        return Plane(normal, height, height + inner(normal, step))


def between_segments(gap: Vector, first: Vector, second: Vector) -> Vector:
    """From the nearest point of the second segment to that of the first, which starts `gap` on."""
    aa, bb, ab = inner(first, first), inner(second, second), inner(first, second)
    ag, bg = inner(first, gap), inner(second, gap)
    s = jnp.clip(ratio(ab * bg - bb * ag, aa * bb - ab * ab), 0, 1)
    t = jnp.clip(ratio(bg + s * ab, bb), 0, 1)
    s = jnp.clip(ratio(t * ab - ag, aa), 0, 1)
    t = jnp.clip(ratio(bg + s * ab, bb), 0, 1)
    return along(along(gap, first, s), second, -t)
