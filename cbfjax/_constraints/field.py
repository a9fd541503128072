"""A body against a grid of distances, which is read only at the knots.

The square of a distance to any set, less |p|², is concave. So it lies above its interpolation, less
that of |p|²: between the corners of a cell, and between the ends of a chord.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import all_finite
from .._barriers.local import Flags
from .._barriers.nearest import Plane, Vector, along, coordinates, inner, ratio, unit
from .._bodies.body import Body
from .._linalg import take
from .._obstacles.fields import DistanceField
from .._status import Status
from .._stopping.stopping import FAR
from .._sweeping.fit import MotionBounds
from .._sweeping.spheres import OnSpheres
from .._sweeping.swept import Chords, PointPairs

_FARTHEST = FAR / 100  # a distance, so that its square is finite
_FEW_SPHERES, _MANY_PIECES = 4, 8


class Reading(NamedTuple):
    distance: Array  # at most that to the nearest occupied cell's centre
    depth: Array  # within the grid
    away: Vector
    inward: Vector


def read(field: DistanceField, points: Vector, is_fine: Flags) -> Reading:
    """A fine reading takes off only what interpolation adds at each point, so it ripples along a
    flat wall. The other takes off the most that it can add anywhere, and suits the rows."""
    shape, size = field.distances.shape, field.resolution
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    places = [(point - field.origin[axis]) / size for axis, point in enumerate(points)]
    cells = [jnp.clip(p.astype(jnp.int32), 0, n - 2) for p, n in zip(places, shape, strict=True)]
    first = inner(cells, strides)  # type: ignore[arg-type]

    def square(corner: tuple[int, ...]) -> Array:
        distance = take(field.distances.reshape(-1), first + int(np.dot(corner, strides)))
        distance = jnp.where(distance > -_FARTHEST, jnp.minimum(distance, _FARTHEST), -_FARTHEST)
        return distance * jnp.abs(distance)

    # Each pass halves the corners, and gives each value its slope along one more axis.
    corners = [[square(corner)] for corner in itertools.product((0, 1), repeat=len(shape))]
    for place, cell in zip(places[::-1], cells[::-1], strict=True):
        share, pairs = jnp.clip(place - cell, 0, 1), zip(corners[::2], corners[1::2], strict=True)
        corners = [
            [*(a + share * (b - a) for a, b in zip(low, high, strict=True)), high[0] - low[0]]
            for low, high in pairs
        ]
    value, *slopes = corners[0]
    # Nearer than half a cell's diagonal all is blocked, and the root goes on as a line.
    half = half_diagonal(field)
    if is_fine is not False:
        shares = [jnp.clip(place - cell, 0, 1) for place, cell in zip(places, cells, strict=True)]
        value += is_fine * size**2 * sum((share - 1 / 2) ** 2 for share in shares)
    root = jnp.sqrt(jnp.maximum(value - half**2, half**2))
    distance = root + jnp.minimum(value - 2 * half**2, 0) / (2 * half)

    depths = [size * jnp.minimum(p, n - 1 - p) for p, n in zip(places, shape, strict=True)]
    depth = jnp.min(jnp.stack(depths), axis=0)
    inward = [
        jnp.where(own == depth, jnp.sign((n - 1) / 2 - p), 0)
        for own, p, n in zip(depths, places, shape, strict=True)
    ]
    inward = unit(inward, inward)
    return Reading(distance, depth + FAR * field.blind, unit(slopes[::-1], inward), inward)


def half_diagonal(field: DistanceField) -> Array:
    return field.resolution * math.sqrt(field.distances.ndim) / 2


class OnField(OnSpheres):
    """The part of an `Avoid` that one field makes. It has been grown by its `error`."""

    body: Body
    _fit: MotionBounds | None
    field: DistanceField
    error: Array | None
    is_seen: bool = eqx.field(static=True)
    is_fine: Flags = False

    def finer(self, where: Flags = True) -> "OnField":
        return dataclasses.replace(self, is_fine=where)

    @property
    def _pieces(self) -> int:  # type: ignore[override]
        """Where they cost little, more pieces let a fast robot run nearer along a wall."""
        return _MANY_PIECES if len(self.free) <= _FEW_SPHERES else 3

    def _pairs(self) -> PointPairs:
        return PointPairs(self.free)

    def _speeds(self) -> Array | None:
        return jnp.broadcast_to(self.field.speed, self.free.shape) if self.is_seen else None

    def _errors(self) -> Array | None:
        return None if self.error is None else jnp.broadcast_to(self.error, self.free.shape)

    def _report(self) -> tuple[Flags, Status]:
        field = self.field
        sizes = jnp.stack([field.resolution, field.speed, field.margin, field.blind])
        usable = all_finite(sizes) & all_finite(field.origin) & (field.resolution > 0)
        return usable & (field.speed >= 0), Status.OBSTRUCTED if self.is_seen else Status.OUTSIDE

    def _planes(self, starts: Vector, steps: Vector) -> Plane:
        return self._bulging(starts, steps)[0]

    def _bulging(self, starts: Vector, steps: Vector) -> tuple[Plane, Array]:
        """The heights at the knots, and how far below the line between them they can dip."""
        starts, steps = ([self.of_free(part)[:, 0] for part in side] for side in (starts, steps))
        ends = along(starts, steps, 1)
        knots = [jnp.concatenate([a[:1], b]) for a, b in zip(starts, ends, strict=True)]
        distance, depth, away, inward = read(self.field, knots, self.is_fine)
        grown = half_diagonal(self.field) + jnp.nan_to_num(self.field.margin)
        clear = distance - grown - self.of_free(self.radii[None])[:, 0]
        heights = jnp.minimum(clear, depth)

        a, b = distance[:-1], distance[1:]
        across = jnp.maximum(inner(steps, steps) - (a - b) ** 2, 0) / 4
        near = jnp.maximum(jnp.minimum(a, b), half_diagonal(self.field))
        dip = ratio(across, near + jnp.sqrt(jnp.maximum(near**2 - across, 1e-12 * near**2)))
        rising = heights[1:] - heights[:-1] > 4 * dip
        normal = [jnp.where(clear <= depth, *parts) for parts in zip(away, inward, strict=True)]
        normal = [jnp.where(rising, part[:-1], part[1:]) for part in normal]
        return Plane(normal, heights[:-1], heights[1:]), dip

    def chords(self, points: Array, sag: Array) -> Chords:
        plane, dip = self._bulging(coordinates(points[:-1]), coordinates(points[1:] - points[:-1]))
        return Chords.over(plane, self.of_free(sag)[:, 0] + dip)
