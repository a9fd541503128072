"""Obstacles with a bound on their acceleration, as the places that they can reach by each time."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import cast
from .._barriers.base import Constraint
from .._barriers.local import Flags, LocalConstraint
from .._barriers.nearest import Shapes, along, coordinates, inner, minus, unit
from .._barriers.operating_point import OperatingPoint
from .._barriers.predicted import Predicted
from .._barriers.timed import TimedConstraint
from .._obstacles.obstacles import Obstacles
from .._refusals import Refusal
from .._status import Status
from .._stopping.stopping import FAR, Values
from .._stopping.tube import Way
from .._taylor import why_sampled
from .avoid import Avoid, with_obstacles

_HAIR = 1e-9  # It keeps the slope of a distance finite at 0.


class Accelerating(Predicted):
    """The part of an `Avoid` for these obstacles. Their entries are clean, and the rest masked."""

    avoid: Avoid
    obstacles: Obstacles
    finite: Array
    first_name: int = eqx.field(static=True)  # the place of the body's names among the safe set's
    ends_at_rest: ClassVar[bool] = True
    reads_velocity: ClassVar[bool] = False

    def values(self, way: Way, t: Array, x: Array) -> Array:
        """For each obstacle and each sphere, a lower bound on the distance between them."""
        avoid, seen, layout = self.avoid, cast(self.obstacles, x.dtype), way.stopping.layout
        assert seen.velocities is not None and seen.acceleration is not None
        q = layout.split(x)[0]
        points = avoid._points(q if avoid.body._is_footprint else layout.position(q))[avoid.free]
        each = slice(None), None
        shapes, w, a = (
            Shapes.of(seen, each),
            coordinates(seen.velocities[each]),
            seen.acceleration[each],
        )
        offset = minus(coordinates(points[None]), shapes.centre)
        gap = distance_from(shapes, along(offset, w, -t)) - a * t**2 / 2
        if seen.forward is not None:
            # It gets no farther back than if it braked to rest, and stayed there.
            forward = unit(coordinates(seen.forward[each]), [0 * part for part in w])
            speed, is_one_way = jnp.maximum(inner(forward, w), 0), inner(forward, forward) > 0
            stopped = jnp.maximum(a * t - speed, 0) ** 2 / (2 * jnp.where(a > 0, a, 1))
            behind = speed * t - a * t**2 / 2 + stopped - inner(forward, offset)
            gap = jnp.where(is_one_way, jnp.maximum(gap, behind - shapes.support(forward)), gap)
        gap -= seen.speed[each] * t + avoid.radii[avoid.free][None]
        return jnp.where(shapes.present, gap, FAR).ravel()

    def local(self, way: Way, now: OperatingPoint, x: Array) -> LocalConstraint:
        """No certificate would say that it was only sampled, since it comes with the call."""
        if operation := why_sampled(lambda t, x: self.values(way, t, x), x[0], x):
            raise ValueError(f"{Refusal.ACCELERATION_BODY.error()} It is {operation}.")
        return super().local(way, now, x)

    def named(self, values: Array) -> tuple[Array, int | None]:
        return jnp.min(values.reshape(-1, len(self.avoid.free)), axis=0), self.first_name

    def is_finite(self) -> Flags:
        return self.finite

    def status(self, x: Array) -> Status:
        return Status.OBSTRUCTED

    def spares(self) -> tuple[Values, Values]:
        """The next reading may err the other way."""
        error = 0.0 if self.avoid.obstacle_error is None else self.avoid.obstacle_error
        return error, 2 * error


def distance_from(shapes: Shapes, offset: list[Array]) -> Array:
    """From each shape, and negative inside it."""
    if shapes.half is None:
        return jnp.sqrt(inner(offset, offset) + _HAIR**2) - _HAIR - shapes.radius
    beyond = [
        jnp.abs(part) - half for part, half in zip(shapes._local(offset), shapes.half, strict=True)
    ]
    outside = [jnp.maximum(part, 0) for part in beyond]
    inside = jnp.minimum(jnp.max(jnp.stack(beyond), axis=0), 0)
    return jnp.sqrt(inner(outside, outside) + _HAIR**2) - _HAIR + inside - shapes.radius


def seeing(
    constraints: Sequence[Constraint], seen: Obstacles
) -> tuple[tuple[Constraint, ...], tuple[Accelerating, ...]]:
    """The constraints, told of the obstacles that have no such bound; and more for the others."""
    others = seen._with("acceleration", None)._with("forward", None)
    if seen.acceleration is None or not len(seen):
        return with_obstacles(constraints, others), ()
    is_bounded = seen.acceleration != 0
    told = with_obstacles(constraints, others._with("mask", jnp.where(is_bounded, 0, seen.mask)))
    own, finite = seen._with("fields", None)._with("mask", seen.mask * is_bounded)._cleaned()
    found, first_name = [], 0
    for one in constraints:
        if isinstance(one, Avoid):
            found.append(Accelerating(one, own, finite, first_name))
        first_name += 0 if isinstance(one, TimedConstraint) else len(one._names)
    return told, tuple(found)
