"""The pairs of link and thing, and of two things, with the planes between them.

A movable shape is a box between its corners, so a held cube lies flat on a table. Any normal gives
true heights, since each corner stays within its sag of its own chord.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._barriers.nearest import Plane, Shapes, Vector, along, coordinates, inner, minus
from .._obstacles.obstacles import Obstacles
from .._sweeping.swept import PointPairs
from .carried import BOX_POINTS, FIRST_CORNER

Block = TypeVar("Block")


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
    """Pairs in which a box's centre stands for all of it, and takes its corners' largest value."""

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


class _Moving(NamedTuple):
    """Shapes at the starts and at the ends of the pieces."""

    before: Shapes
    after: Shapes


class _Passing(NamedTuple):
    """Balls that go along chords past some shapes. Arrays are (pieces, shapes, balls)."""

    shapes: _Moving
    start: Vector
    end: Vector
    radii: Array | float = 0.0

    def heights(self, normal: Vector) -> Plane:
        first, last = (
            inner(normal, minus(point, then.centre)) - then.support(normal) - self.radii
            for point, then in zip((self.start, self.end), self.shapes, strict=True)
        )
        return Plane(normal, first, last)


class Geometry(eqx.Module):
    """The sizes of the things, and the places of those that are fixed."""

    fixed: Obstacles | None
    half_sizes: Float[Array, "boxes 3"]
    rounding: Float[Array, " boxes"]

    @jax.jit  # A call asks several times, and this is traced once.
    def planes(self, layout: Layout, radii: Array, starts: Vector, steps: Vector) -> Plane:
        """From the points' chords, of shape (pieces, k), the plane of each pair."""
        ends, numbers = along(starts, steps, 1), range(len(layout.boxes))
        boxes = [_Moving(*(self._box(layout, i, side) for side in (starts, ends))) for i in numbers]

        def passing(shapes: _Moving, points: Sequence[int]) -> _Passing:
            gapless = points[-1] - points[0] + 1 == len(points)
            index = slice(points[0], points[-1] + 1) if gapless else np.array(points)
            start, end = ([part[:, None, index] for part in side] for side in (starts, ends))
            return _Passing(shapes, start, end, radii[None, None, index])

        still = []
        if self.fixed is not None:
            still.append(_Moving(*[Shapes.of(self.fixed, (None, slice(None), None))] * 2))
        spheres = [passing(shapes, layout.free) for shapes in still]
        spheres += [passing(box, range(len(layout.links))) for box in boxes]
        meetings = [(a, shapes) for a in numbers for shapes in still]
        meetings += [(a, boxes[b]) for a, b in layout.box_pairs]
        asked = [one for a, shapes in meetings for one in _sightlines(boxes[a], shapes)]
        normals = iter(_normals(spheres + asked))
        found = [one.heights(next(normals)) for one in spheres]
        for a, shapes in meetings:
            corners = passing(shapes, layout.corners(a))._replace(radii=self.rounding[a])
            normal = _best(boxes[a], shapes, next(normals), next(normals))
            found.append(corners.heights(normal))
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


def side_by_side(blocks: Sequence[Block]) -> Block:
    """Trees of arrays that broadcast to (pieces, ...), as one of shape (pieces, all)."""

    def flat(block: Block) -> Block:
        full = _shape(block)
        return jax.tree.map(lambda part: jnp.broadcast_to(part, full).reshape(full[0], -1), block)

    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *map(flat, blocks))


def _shape(block: object) -> tuple[int, ...]:
    return np.broadcast_shapes(*(part.shape for part in jax.tree.leaves(block)))


def _normals(asked: list[_Passing]) -> list[Vector]:
    """From each shape toward each chord. One search serves all, since it is slow to compile."""
    blocks = []
    for (before, after), start, end, _ in asked:
        first, last = minus(start, before.centre), minus(end, after.centre)
        half = before.half or [jnp.zeros_like(before.radius)] * 3
        blocks.append((before._local(first), before._local(minus(last, first)), half))
    start, step, half = side_by_side(blocks)
    zero = jnp.zeros((), start[0].dtype)
    normal = Shapes([zero] * 3, zero, jnp.asarray(True), half, None, False).plane(start, step)[0]
    found, place = [], 0
    for one, full in zip(asked, map(_shape, blocks), strict=True):
        count, axes = math.prod(full[1:]), one.shapes.before.axes
        own = [part[:, place : place + count].reshape(full) for part in normal]
        found.append(
            own if axes is None else [inner([*row], own) for row in zip(*axes, strict=True)]
        )
        place += count
    return found


def _sightlines(box: _Moving, shapes: _Moving) -> list[_Passing]:
    """The chords from which three planes between a box and a shape are found.

    One faces the box's centre, which suits a box on a table. One faces its point that is nearest to
    the shape's centre, which suits a long box. The last is the box's own, for a small shape.
    """

    def points(own: Shapes, other: Shapes) -> Vector:
        assert own.axes is not None and own.half is not None
        nearest, offset = own.centre, minus(other.centre, own.centre)
        for axis, half in zip(own.axes, own.half, strict=True):
            nearest = along(nearest, axis, jnp.clip(inner(axis, offset), -half, half))
        both = zip(own.centre, nearest, strict=True)
        return [jnp.concatenate(jnp.broadcast_arrays(*parts), axis=2) for parts in both]

    toward = _Passing(shapes, points(box.before, shapes.before), points(box.after, shapes.after))
    return [toward, _Passing(box, shapes.before.centre, shapes.after.centre)]


def _best(box: _Moving, shapes: _Moving, toward: Vector, back: Vector) -> Vector:
    """Of the three normals, that which leaves the box highest. Its eight corners share it."""
    normals = [jnp.concatenate([a, -b], axis=2) for a, b in zip(toward, back, strict=True)]
    _, first, last = _Passing(shapes, box.before.centre, box.after.centre).heights(normals)
    low = jnp.minimum(first - box.before.support(normals), last - box.after.support(normals))
    best, *others = ([part[:, :, i : i + 1] for part in (low, *normals)] for i in range(3))
    for other in others:
        best = [jnp.where(other[0] > best[0], a, b) for a, b in zip(other, best, strict=True)]
    return best[1:]
