"""What a backup's trajectory must keep, one chord at a time."""

import functools
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backups.arc import offsets_in
from .._barriers.base import Constraint
from .._constraints.state import State
from .._geometry import Region, cell_faces, nearby_cells
from .._limits import Ball, Box, Limits, balls, halfspaces, parts_of
from .._linalg import matvec, norm, take
from .._refusals import Refusal
from .._stopping.brake import Segment
from .._sweeping.spheres import OnSpheres
from .._sweeping.swept import Swept, any_limits_speed
from .._systems.base import System
from .._systems.layout import Layout
from .._systems.wheels import Wheeled
from .._taylor import Taylor, bounded, why_sampled
from .condition import ABSENT, Condition, OfConstraint
from .flow import Chord, larger, smaller
from .wheels import Drivetrain, Grip, OnDiscs, own_rooms, without_zeros

__all__ = ["ABSENT", "Condition", "check_constraints", "conditions_of", "depths"]

_MOST_FACES = 12  # of a convex region, for each to have rows of its own


class Walls(Condition):
    """One cell holds the chord. In a union, the faces that look the same way share a margin."""

    region: Region
    layout: Layout

    def margins(self, chord: Chord) -> Array:
        start, end, error = (self.layout.position(self.layout.split(part)[0]) for part in chord)
        return depths(self.region, start, end, error)


def depths(region: Region, start: Array, end: Array, error: Array) -> Float[Array, " kinds"]:
    """Over the faces of the cell that best holds the line between two positions, ±`error`."""
    normals, offsets = cell_faces(region)
    if (near := nearby_cells(region, start)) is not None:
        normals, offsets = take(normals, near), take(offsets, near)

    def along(weights: Array, point: Array) -> Array:
        first, *rest = (weights[..., axis] * point[axis] for axis in range(len(point)))
        return sum(rest, first)

    heights = smaller(along(normals, start), along(normals, end)) + offsets
    heights -= along(jnp.abs(normals), error)
    if len(heights) == 1 and heights.shape[1] <= _MOST_FACES:
        return heights[0]
    best = jnp.argmax(jnp.min(heights, axis=1))
    heights, normals = heights[best], normals[best]
    leans = jnp.concatenate([normals, -normals], axis=1)
    is_own = jnp.argmax(leans, axis=1)[None, :] == np.arange(leans.shape[1])[:, None]
    return jnp.min(jnp.where(is_own, heights[None, :], ABSENT), axis=1)


class StateLimits(Condition):
    """Convex limits on all of the state that is not the position. 0 need not be inside them."""

    is_length: ClassVar[bool] = False
    limits: Limits
    layout: Layout

    def margins(self, chord: Chord) -> Array:
        start, end, error = (self.layout.split(part)[1] for part in chord)
        found = []
        for part in parts_of(self.limits):
            if isinstance(part, Box):
                found.append(smaller(start, end) - error - larger(part.lower, -ABSENT))
                found.append(smaller(part.upper, ABSENT) - larger(start, end) - error)
            elif isinstance(part, Ball):
                [(weights, radius)] = balls(part, len(start))
                farthest = larger(norm(weights * start), norm(weights * end))
                found.append((radius - farthest - norm(weights * error))[None])
            else:
                c, d = halfspaces(part, len(start))
                used = larger(matvec(c, start), matvec(c, end)) + matvec(jnp.abs(c), error)
                found.append(smaller(d, ABSENT) - used)
        return jnp.concatenate(found)


class OnPositions(OfConstraint):
    """A `Constraint`, for which the chord is a segment."""

    layout: Layout

    def margins(self, chord: Chord) -> Array:
        start, end, error = (self.layout.position(self.layout.split(part)[0]) for part in chord)
        one = self.constraint
        # A chord has no velocity, and margins that read one must not pass for safe.
        unknown = jnp.full_like(start, jnp.nan)
        segment = Segment(start, end - start, unknown, unknown[0])
        taken = jnp.max(one.sensitivity(error)) if isinstance(one, Swept) else norm(error)
        return self._if_usable(jnp.min(one.margins(segment)) - taken)[None]

    def assumptions(self, x: Array) -> dict[str, str]:
        one = self.constraint
        is_ball = hasattr(one, "body") and one.body._is_ball
        slopes = {f"the slopes of {type(one).__name__}": "sampled"}
        return one.assumptions | (slopes if isinstance(one, Swept) and not is_ball else {})


class OnStates(Condition):
    """A `State`, bounded over the chord by a Taylor model."""

    is_length: ClassVar[bool] = False
    constraint: State

    def margins(self, chord: Chord) -> Array:
        start, end, error = chord
        line = Taylor.of((start + end) / 2, (end - start) / 2, jnp.zeros_like(start), error)
        return bounded(self._heights, line).range()[0] - self.constraint.margin

    def _heights(self, x: Array) -> Array:
        return self.constraint.at(jnp.zeros((), x.dtype), x)

    def assumptions(self, x: Array) -> dict[str, str]:
        if (operation := why_sampled(self._heights, x)) is None:
            return self.constraint.assumptions
        return {f"h between samples, since {operation} has no bound": "sampled"}


def conditions_of(
    system: System, region: Region, velocity: Limits | None, constraints: Sequence[Constraint]
) -> tuple[Condition, ...]:
    """The region's comes first, and one for each constraint comes last."""
    own = map(functools.partial(_condition_for, system), constraints)
    return Walls(region, system.layout), *_limits_of(system, velocity), *own


def _limits_of(system: System, velocity: Limits | None) -> list[Condition]:
    """The user's, and all that the robot has of its own."""
    if not isinstance(system, Wheeled):
        return [] if velocity is None else [StateLimits(velocity, system.layout)]
    velocity = system._speed_limits(Box(None, None) if velocity is None else velocity)
    found = [StateLimits(without_zeros(velocity), system.layout), Drivetrain(system, velocity)]
    v = jnp.zeros(system.n)
    return found + [Grip(system)] * bool(jax.eval_shape(own_rooms, system, v, v))


def _condition_for(system: System, one: Constraint) -> Condition:
    if isinstance(one, State):
        return OnStates(one)
    if isinstance(system, Wheeled) and isinstance(one, OnSpheres):
        return OnDiscs(one)
    return OnPositions(one, system.layout)


def check_constraints(system: System, constraints: Sequence[Constraint], timed: Sequence) -> None:
    x = jnp.zeros(system.layout.size)
    if any_limits_speed(constraints):
        raise Refusal.POLICY_TIME.error()
    for one in timed:
        if not isinstance(one, State) or any(one.reads(x)):
            raise Refusal.POLICY_TIME.error()
        one.check(x)
    if isinstance(system, Wheeled):
        offsets_in(constraints)  # It refuses a body that is not one rigid piece.
    elif any(hasattr(one, "body") and one.body._is_footprint for one in constraints):
        raise ValueError("A footprint turns with a heading, so it needs a robot on wheels.")
