"""What a backup's trajectory must keep, one chord at a time."""

import abc
import functools
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._barriers.base import Constraint
from .._constraints.avoid import Avoid
from .._constraints.state import State
from .._geometry import Region, cell_faces, nearby_cells
from .._limits import Ball, Box, Limits, balls, halfspaces, parts_of
from .._linalg import matvec, norm, take
from .._refusals import Refusal
from .._stopping.brake import Segment
from .._sweeping.swept import Swept
from .._systems.base import System
from .._systems.layout import Layout
from .._taylor import Taylor, bounded, why_sampled
from .flow import Chord, larger, smaller

ABSENT = 1e12  # the margin of what is not there
_MOST_FACES = 12  # of a convex region, for each to have rows of its own


class Condition(eqx.Module):
    """A few margins, of which each gets rows and a stand-off of its own."""

    is_length: ClassVar[bool] = True  # whether `stand_off=` applies to it

    @abc.abstractmethod
    def margins(self, chord: Chord) -> Float[Array, " kinds"]:
        """All are at least 0 only if every state of the chord is allowed."""

    @property
    def is_seen(self) -> bool:
        """Whether it holds things that were given at the call, and so may have come too late."""
        return False

    def assumptions(self, x: Array) -> dict[str, str]:
        """What its margins rest on, as in `Constraint`. `x` is any state."""
        return {}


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


class OnPositions(Condition):
    """A `Constraint`, for which the chord is a segment."""

    constraint: Constraint
    layout: Layout

    def margins(self, chord: Chord) -> Array:
        start, end, error = (self.layout.position(self.layout.split(part)[0]) for part in chord)
        one = self.constraint
        segment = Segment.at(start)._replace(reach=end - start)
        taken = jnp.max(one.sensitivity(error)) if isinstance(one, Swept) else norm(error)
        least = jnp.min(one.margins(segment)) - taken
        return (jnp.where(one._report()[0], least, jnp.nan) if self.is_seen else least)[None]

    @property
    def is_seen(self) -> bool:
        return isinstance(self.constraint, Avoid) and self.constraint._sees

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
    layout = system.layout
    limits = [] if velocity is None else [StateLimits(velocity, layout)]
    own = map(functools.partial(_condition_for, layout), constraints)
    return Walls(region, layout), *limits, *own


def _condition_for(layout: Layout, one: Constraint) -> Condition:
    return OnStates(one) if isinstance(one, State) else OnPositions(one, layout)


def check_constraints(system: System, constraints: Sequence[Constraint], timed: Sequence) -> None:
    x = jnp.zeros(system.layout.size)
    for one in timed:
        if not isinstance(one, State) or any(one.reads(x)):
            raise Refusal.POLICY_TIME.error()
        one.check(x)
    if any(hasattr(one, "body") and one.body._is_footprint for one in constraints):
        raise ValueError("A footprint turns with a heading, so it needs a robot on wheels.")
