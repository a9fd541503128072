"""The pairs of link and thing, and of two things, with the planes between them.

A movable shape is a box between its corners, so a held cube lies flat on a table. Any normal gives
true heights, since each corner stays within its sag of its own chord.
"""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._barriers.nearest import Plane, Shapes, Vector, along, coordinates, inner, minus
from .._obstacles.obstacles import Obstacles
from .._sweeping.swept import PointPairs
from .carried import BOX_POINTS, FIRST_CORNER

_CORNERS = BOX_POINTS - FIRST_CORNER


class Layout(eqx.Module):
    """Which point is which. They are the spheres, the covers, the boxes' points and the origin."""

    links: tuple[str, ...] = eqx.field(static=True)  # of each of the robot's spheres
    free: tuple[int, ...] = eqx.field(static=True)  # those of them that can move
    covers: tuple[int, ...] = eqx.field(static=True)  # the box that each encloses a part of
    boxes: tuple[str, ...] = eqx.field(static=True)  # the thing of each movable shape
    fixed: tuple[str, ...] = eqx.field(static=True)  # and of each other one

    @property
    def things(self) -> tuple[str, ...]:
        return self.fixed + self.boxes

    @property
    def first_box(self) -> int:
        return len(self.links) + len(self.covers)

    @property
    def origin(self) -> int:
        return self.first_box + BOX_POINTS * len(self.boxes)

    @property
    def box_of(self) -> np.ndarray:
        """For each point of a thing, its box."""
        return np.r_[self.covers, np.repeat(range(len(self.boxes)), BOX_POINTS)].astype(int)

    @property
    def names(self) -> tuple[str, ...]:
        return *self.links, *(self.boxes[box] for box in self.box_of), "world"

    def centre(self, box: int) -> int:
        return self.first_box + BOX_POINTS * box

    def corners(self, box: int) -> range:
        return range(self.centre(box) + FIRST_CORNER, self.centre(box + 1))

    @property
    def box_pairs(self) -> list[tuple[int, int]]:
        both = itertools.combinations(range(len(self.boxes)), 2)
        return [(a, b) for a, b in both if self.boxes[a] != self.boxes[b]]

    @property
    def pairs(self) -> np.ndarray:
        """Each pair's point, the point that its shape moves with, and that shape's number."""
        return _listed(self)

    @property
    def pair_names(self) -> list[tuple[str, str]]:
        points, shapes = self.names, self.things
        return [(points[first], shapes[shape]) for first, _, shape in self.pairs]


@functools.lru_cache(maxsize=16)
def _listed(layout: Layout) -> np.ndarray:
    """In the order of `planes`."""
    fixed, boxes, origin = range(len(layout.fixed)), range(len(layout.boxes)), layout.origin
    found = [(i, origin, shape) for shape in fixed for i in layout.free]
    found += [
        (i, layout.centre(b), len(fixed) + b) for b in boxes for i in range(len(layout.links))
    ]
    found += [(i, origin, shape) for a in boxes for shape in fixed for i in layout.corners(a)]
    for a, b in layout.box_pairs:
        found += [(i, layout.centre(b), len(fixed) + b) for i in layout.corners(a)]
    return np.array(found, np.int32)


class BoxPairs(PointPairs):
    """Pairs in which a box's centre stands for all of it, so it takes its corners' largest value."""

    layout: Layout

    @staticmethod
    def of(layout: Layout, first: np.ndarray, second: np.ndarray) -> "BoxPairs":
        pairs = BoxPairs(first.astype(np.int32), second.astype(np.int32))
        pairs.layout = layout
        return pairs

    def total(self, values: Array) -> Array:
        layout, parts = self.layout, [values[: self.layout.first_box]]
        for box in range(len(layout.boxes)):
            corners = layout.corners(box)
            most = jnp.max(values[corners.start : corners.stop], axis=0, keepdims=True)
            parts.append(jnp.broadcast_to(most, (BOX_POINTS, *most.shape[1:])))
        return super().total(jnp.concatenate([*parts, values[layout.origin :]]))


class Geometry(eqx.Module):
    """The sizes of the things, and the places of those that are fixed."""

    fixed: Obstacles | None
    half_sizes: Float[Array, "boxes 3"]
    rounding: Float[Array, " boxes"]

    def planes(self, layout: Layout, radii: Array, starts: Vector, steps: Vector) -> Plane:
        """From the points' chords, of shape (pieces, k), the plane of each pair."""
        ends, boxes, found = along(starts, steps, 1), range(len(layout.boxes)), []

        def of(points: range | tuple[int, ...]) -> tuple[Vector, Vector, Array]:
            gapless = points[-1] - points[0] + 1 == len(points)
            index = slice(points[0], points[-1] + 1) if gapless else np.array(points)
            start, end = ([part[:, None, index] for part in side] for side in (starts, ends))
            return start, end, radii[None, None, index]

        def moving(box: int) -> tuple[Shapes, Shapes]:
            return self._box(layout, box, starts), self._box(layout, box, ends)

        def corners_over(box: int, other: tuple[Shapes, Shapes]) -> Plane:
            return _box_over(moving(box), other, *of(layout.corners(box))[:2])

        still = None if self.fixed is None else Shapes.of(self.fixed, (None, slice(None), None))
        if still is not None:
            found.append(_balls_over((still, still), *of(layout.free)))
        found += [_balls_over(moving(box), *of(range(len(layout.links)))) for box in boxes]
        if still is not None:
            found += [corners_over(box, (still, still)) for box in boxes]
        found += [corners_over(a, moving(b)) for a, b in layout.box_pairs]
        return side_by_side(found)

    def _box(self, layout: Layout, box: int, points: Vector) -> Shapes:
        """At each knot, of shape (pieces, 1, 1)."""
        first = layout.centre(box)
        centre, *tips = (
            [part[:, None, i : i + 1] for part in points]
            for i in range(first, first + FIRST_CORNER)
        )
        axes, half = [minus(tip, centre) for tip in tips], coordinates(self.half_sizes[box])
        return Shapes(centre, self.rounding[box], jnp.asarray(True), half, axes, False)


def side_by_side(planes: list[Plane]) -> Plane:
    """Planes of shape (pieces, ...) as one of shape (pieces, pairs)."""

    def flat(plane: Plane) -> Plane:
        full = plane.start.shape
        return jax.tree.map(lambda part: jnp.broadcast_to(part, full).reshape(full[0], -1), plane)

    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *map(flat, planes))


def _normal(shape: tuple[Shapes, Shapes], start: Vector, end: Vector) -> Vector:
    """Toward a point's chord, as the shape sees it go by."""
    before, after = shape
    step = minus(end, start)
    return before.plane(
        start, step if after is before else minus(step, minus(after.centre, before.centre))
    ).normal


def _heights(
    normal: Vector, shape: tuple[Shapes, Shapes], start: Vector, end: Vector, radii: Array
) -> Plane:
    first, last = (
        inner(normal, minus(point, then.centre)) - then.support(normal) - radii
        for point, then in zip((start, end), shape, strict=True)
    )
    return Plane(normal, first, last)


def _balls_over(shape: tuple[Shapes, Shapes], start: Vector, end: Vector, radii: Array) -> Plane:
    return _heights(_normal(shape, start, end), shape, start, end, radii)


def _box_over(
    box: tuple[Shapes, Shapes], shape: tuple[Shapes, Shapes], start: Vector, end: Vector
) -> Plane:
    """The corners over the best of three planes, which all eight share.

    One faces the box's centre, which suits a box on a table. One faces its point that is nearest to
    the shape's centre, which suits a long box. The last is the box's own, for a small shape.
    """
    nearest = [_nearest_in(own, other.centre) for own, other in zip(box, shape, strict=True)]
    normals = (
        _normal(shape, box[0].centre, box[1].centre),
        _normal(shape, *nearest),
        [-part for part in _normal(box, shape[0].centre, shape[1].centre)],
    )
    planes = [_heights(normal, shape, start, end, box[0].radius) for normal in normals]

    def better(a: Plane, b: Plane) -> Plane:
        first, second = (
            jnp.min(jnp.minimum(one.start, one.end), axis=2, keepdims=True) for one in (a, b)
        )
        return jax.tree.map(functools.partial(jnp.where, second > first), b, a)

    return functools.reduce(better, planes)


def _nearest_in(box: Shapes, point: Vector) -> Vector:
    assert box.axes is not None and box.half is not None
    found, offset = box.centre, minus(point, box.centre)
    for axis, half in zip(box.axes, box.half, strict=True):
        found = along(found, axis, jnp.clip(inner(axis, offset), -half, half))
    return found
