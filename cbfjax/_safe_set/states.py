"""A safe set taken apart into its constraints."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._barriers.base import Constraint
from .._barriers.local import LocalConstraint
from .._barriers.operating_point import OperatingPoint
from .._constraints.avoid import Avoid, with_obstacles
from .._constraints.cells import Cells
from .._constraints.speed import Speed
from .._linalg import norm
from .._obstacles.obstacles import Obstacles
from .._stopping.arcs import Arcs
from .._stopping.brake import Segment
from .._stopping.committed import Stretch
from .._stopping.stopping import Sensitivity, Stopping
from .._sweeping.swept import Swept


class States(NamedTuple):
    """Those whose stopping segment lies in one of the `cells`, and that meet all the rest."""

    cells: Cells
    speed_limits: tuple[Speed, ...]  # one, or none
    constraints: tuple[Constraint, ...]
    stopping: Stopping
    arcs: Arcs | None = None  # on wheels

    def shared(self, now: OperatingPoint, x: Array) -> tuple[Constraint | LocalConstraint, ...]:
        """All but the cells, for one call."""
        return *self.speed_limits, *self.constraints

    def stop(self, x: Array) -> Array:
        return self.whole_way(x).end

    def capsule(self, x: Array, at_start: bool = False) -> tuple[Segment, Array]:
        """A segment, and a distance from it within which the position stays as it brakes.

        Under a lag, x is the robot's own state `at_start`, and else the one that leads it.
        """
        return self.whole_way(x) if at_start else self.stopping.segment(x), jnp.zeros((), x.dtype)

    def leading(self, x: Array) -> Array:
        """The state that the filter runs on, for a robot that is not accelerating."""
        (q, v), lag = self.stopping.layout.split(x), self.stopping.lag
        return x if lag is None else self.stopping.layout.join(q + lag.total * v, v)

    def whole_way(self, x: Array) -> Segment:
        """From the robot itself to where it stops."""
        segment, q = self.stopping.segment(self.leading(x)), self.stopping.layout.split(x)[0]
        return segment._replace(start=q, reach=segment.reach + (segment.start - q))

    def _lead_in(self, x: Array) -> Segment | None:
        """Where a robot with a lag goes before its past is the filter's doing."""
        if (lag := self.stopping.lag) is None:
            return None
        q, v = self.stopping.layout.split(x)
        reach = jnp.max(lag.total) * v
        return Segment(q, reach, self.stopping.brake.gamma * reach, jnp.zeros((), x.dtype))

    def cell_levels(self, x: Array) -> Float[Array, " cells"]:
        levels = self.cells.levels(self.stopping.segment(self.leading(x)), self.stopping)
        if (first := self._lead_in(x)) is None:
            return levels
        return jnp.minimum(levels, self.cells.levels(first, self.stopping))

    def shared_level(self, x: Array) -> Float[Array, ""]:
        """The part of B(x) that is the same in every cell."""
        stopping, segment = self.stopping, self.stopping.segment(self.leading(x))
        levels = [jnp.min(one.rooms(stopping, segment.velocity)) for one in self.speed_limits]
        spares = [one._spare(segment, stopping) for one in self.constraints]
        if (first := self._lead_in(x)) is not None:
            spares += [_spare_along(one, first, stopping) for one in self.constraints]
        return _least(levels + [stopping.brake.gamma * one - stopping.epsilon for one in spares], x)

    def barrier(self, x: Array) -> Float[Array, ""]:
        level = jnp.minimum(jnp.max(self.cell_levels(x)), self.shared_level(x))
        return jnp.where(jnp.any(jnp.isnan(x)), jnp.nan, level)

    def clearance(self, q: Array, v: Array) -> Float[Array, ""]:
        """The least margin of a state itself among the constraints."""
        return _least([one._clearance(q, v) for one in self.constraints], q)

    def meets(self, stretch: Stretch, low: Array, high: Array, rests: Array) -> list[Array]:
        """Between two shares of a stretch, the least height and what its width leaves of that.

        The first pair is the region's, and each constraint's follows.
        """
        (q, v), (end, last) = map(self.stopping.layout.split, (stretch.start, stretch.end))
        bend, box, share = (last - v) * stretch.span, stretch.width(high), high - low
        q, end = (q + at * (end - q - (1 - at) * bend / 2) for at in (low, high))
        chord = Segment(q, end - q, v + low * (last - v), stretch.time_from(low))

        def along(one: Constraint) -> Array:
            if isinstance(one, Avoid) and one._sees:
                return one._passing(chord, share * stretch.span, rests, box)
            margins, sensitivity = _margins_along(one, chord)
            taken = 0.0 if self.stopping.bounds is None else sensitivity(box)
            return jnp.stack([jnp.min(margins), jnp.min(margins - taken)])

        # The arc lies in the triangle of its two ends and the point where their tangents meet.
        corners = jnp.stack([q, (q + end) / 2 - share**2 * bend / 4, end])
        sag = share**2 * norm(bend) / 8
        return [self.cells.depth(corners, box), *(along(one) - sag for one in self.constraints)]

    def lagged(self, obstacles: Obstacles | None) -> Obstacles | None:
        dodges = all(one.body._is_ball for one in self.constraints if isinstance(one, Avoid))
        dodges &= self.arcs is None
        return None if obstacles is None else self.stopping.lagged(obstacles, dodges)

    def seeing(self, obstacles: Obstacles | None) -> "States":
        """The same, with obstacles given at run time."""
        if obstacles is None:
            return self
        return self._replace(constraints=with_obstacles(self.constraints, obstacles))


def _margins_along(constraint: Constraint, chord: Segment) -> tuple[Array, Sensitivity]:
    # A swept constraint's sensitivity is for each pair, and not for each name.
    if isinstance(constraint, Swept):
        return constraint.lows(chord), constraint.sensitivity
    return constraint.margins(chord), norm


def _spare_along(constraint: Constraint, chord: Segment, stopping: Stopping) -> Array:
    """For a way that is not the brake's."""
    margins, sensitivity = _margins_along(constraint, chord)
    return jnp.min(margins - stopping.tightening(sensitivity, chord.time, 0.0))


def _least(values: list[Array], like: Array) -> Array:
    return functools.reduce(jnp.minimum, values, jnp.asarray(jnp.inf, like.dtype))
