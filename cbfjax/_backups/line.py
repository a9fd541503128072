"""The brake along a line, for a robot that can accelerate along every axis."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._barriers.base import Constraint
from .._barriers.local import LocalConstraint
from .._barriers.nearest import Vector, coordinates, inner
from .._barriers.operating_point import OperatingPoint
from .._constraints.avoid import Avoid
from .._constraints.cells import Cells
from .._constraints.neighbours import Neighbours
from .._constraints.speed import Speed
from .._geometry import Region
from .._limits import Limits, gauge
from .._linalg import norm, outer
from .._stopping.brake import Segment
from .._stopping.committed import Stretch
from .._stopping.lag import Lag, lead
from .._stopping.stopping import FAR, Sensitivity, Stopping
from .._sweeping.swept import Swept
from .._systems.base import System
from .._systems.layout import Layout, PoseLayout
from .base import Backup, States, check_stoppable, least


class Line(Backup):
    is_straight: ClassVar[bool] = True
    name: ClassVar[str] = "segment"

    def suits(self, system: System) -> bool:
        return not isinstance(system.layout, PoseLayout)

    def layout(self, region: Region) -> Layout:
        return Layout(region.dim)

    def limits(
        self, region: Region, velocity: Limits | None, braking: Limits | None
    ) -> tuple[Limits | None, Limits | None]:
        check_stoppable("velocity", velocity, region.dim)
        check_stoppable("braking", braking, region.dim)
        return velocity, braking

    def states(
        self,
        cells: Cells,
        velocity: Limits | None,
        constraints: tuple[Constraint, ...],
        stopping: Stopping,
    ) -> States:
        speed_limits = () if velocity is None else (Speed(velocity),)
        return LineStates(cells, speed_limits, constraints, stopping, self)


class LineStates(States):
    backup: Line

    @property
    def dodges(self) -> bool:
        return all(one.body._is_ball for one in self.constraints if isinstance(one, Avoid))

    def shared(self, now: OperatingPoint, x: Array) -> tuple[Constraint | LocalConstraint, ...]:
        return *self.speed_limits, *self.constraints, *self.timed_at(now, x)

    def _led(self, x: Array) -> Segment:
        """The way from the state that leads a robot which is not accelerating."""
        (q, v), lag = self.stopping.layout.split(x), self.stopping.lag
        return self.stopping.brake.segment(q if lag is None else q + lag.total * v, v)

    def _lead_in(self, x: Array) -> Segment | None:
        """Where a robot with a lag goes before its past is the filter's doing."""
        if (lag := self.stopping.lag) is None:
            return None
        q, v = self.stopping.layout.split(x)
        reach = jnp.max(lag.total) * v
        return Segment(q, reach, self.stopping.brake.gamma * reach, jnp.zeros((), x.dtype))

    def cell_levels(self, x: Array) -> Float[Array, " cells"]:
        levels = self.cells.levels(self._led(x), self.stopping)
        if (first := self._lead_in(x)) is None:
            return levels
        return jnp.minimum(levels, self.cells.levels(first, self.stopping))

    def shared_level(self, x: Array) -> Float[Array, ""]:
        stopping, segment = self.stopping, self._led(x)
        levels = [jnp.min(one.rooms(stopping, segment.velocity)) for one in self.speed_limits]
        levels += self.timed_levels(x)
        spares = [one._spare(segment, stopping) for one in self.constraints]
        if (first := self._lead_in(x)) is not None:
            spares += [_spare_along(one, first, stopping) for one in self.constraints]
        return least(levels + [stopping.brake.gamma * one - stopping.epsilon for one in spares], x)

    def clearance(self, q: Array, v: Array) -> Float[Array, ""]:
        found = [one._clearance(q, v) for one in self.constraints]
        return least(found + list(map(jnp.min, self.timed_heights(q, v))), q)

    def clearances(self, q: Array, v: Array) -> list[Array]:
        found = []
        for one in self.constraints:
            if isinstance(one, Avoid):
                found += [part.heights(q) for part in one._wider(-1)._swept()]
            elif isinstance(one, Swept):
                found.append(one.heights(q))
            else:
                found.append(jnp.ravel(one.margins(Segment.at(q)._replace(velocity=v))))
        return found + self.timed_heights(q, v)

    def stop(self, x: Array) -> Array:
        return self.capsule(x, at_start=True)[0].end

    def places(self, x: Array, shares: Array) -> Float[Array, "shares d"]:
        segment = self._led(x)
        return segment.start[None] + outer(shares, segment.reach)

    def lead(self, system: System, x: Array, acting: Array, lag: Lag) -> Array:
        return lead(system, x, acting.reshape(-1, system.m)[0], lag.times)

    def lead_line(self, stretch: Stretch, shares: Array) -> tuple[Array, Array, Array]:
        q, end = (self.stopping.layout.split(x)[0] for x in (stretch.start, stretch.end))
        widths = jax.vmap(stretch.width)(shares)
        return q[None] + outer(shares, end - q), widths, jnp.zeros((), q.dtype)

    def meets(self, stretch: Stretch, low: Array, high: Array, rests: Array) -> list[Array]:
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
        found = [self.cells.depth(corners, box), *(along(one) - sag for one in self.constraints)]
        return found + self.timed_meets(stretch, low, high, rests)

    def capsule(self, x: Array, at_start: bool = False) -> tuple[Segment, Array]:
        segment, q = self.stopping.segment(x), self.stopping.layout.split(x)[0]
        if at_start:
            segment = self._led(x)
            segment = segment._replace(start=q, reach=segment.reach + (segment.start - q))
        return segment, jnp.zeros((), x.dtype)

    def among(self, near: Neighbours, x: Array) -> tuple[LocalConstraint, ...]:
        return (near,)

    def taken(self, normal: Vector, boxes: Array) -> Array:
        return inner([jnp.abs(part) for part in normal], coordinates(boxes))

    def stride(self, velocities: Array, inputs: Limits | None, dt: float) -> Array:
        stopping, brake = self.stopping, self.stopping.brake
        axes = jnp.eye(velocities.shape[1], dtype=velocities.dtype)
        weakest = jnp.min(jax.vmap(lambda axis: gauge(brake.limits or inputs, axis)[0])(axes))
        push = jnp.where(weakest > 0, 1 / jnp.where(weakest > 0, weakest, 1), FAR)
        time = jnp.max(jax.vmap(brake.time)(velocities))
        stride = dt * (jnp.max(norm(velocities)) + 2 * push * (brake.look_ahead(time) + dt))
        if stopping.bounds is not None:
            stride += norm(stopping.bounds.at_end(brake, time + dt))
        return jnp.minimum(stride + stopping.stand_off, FAR)


def _margins_along(constraint: Constraint, chord: Segment) -> tuple[Array, Sensitivity]:
    # A swept constraint's sensitivity is for each pair, and not for each name.
    if isinstance(constraint, Swept):
        return constraint.lows(chord), constraint.sensitivity
    return constraint.margins(chord), norm


def _spare_along(constraint: Constraint, chord: Segment, stopping: Stopping) -> Array:
    """For a way that is not the brake's."""
    margins, sensitivity = _margins_along(constraint, chord)
    return jnp.min(margins - stopping.tightening(sensitivity, chord.time, 0.0))
