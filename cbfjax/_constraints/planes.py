"""A ball among convex obstacles: the plane between each and the segment is a wall for one call.

An obstacle with a known velocity is met in its own frame, where the robot stops by matching it.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._barriers.culling import lowest, smoothed
from .._barriers.linearised import BarrierValues, are_kept, rests_before, rows_along, rows_of
from .._barriers.local import LocalConstraint, QpConstraint, Rows, StateCheck, Verdict
from .._barriers.nearest import (
    Plane,
    Shapes,
    along,
    coordinates,
    inner,
    minus,
    noise_in,
    ratio,
    to_the_right,
    unit,
)
from .._barriers.operating_point import Iterate, OperatingPoint
from .._kernel import if_any
from .._linalg import matmul, matvec, norm, take
from .._obstacles.obstacles import Obstacles
from .._status import Status
from .._stopping.brake import Segment
from .._stopping.stopping import FAR, Stopping

_DODGE_EARLY = 3.0  # stopping distances to spare, at which the robot starts to step aside


def _relative(obstacles: Obstacles, stopping: Stopping, q: Array, v: Array, lead: float) -> Segment:
    """The stopping segment in each obstacle's frame; just one if all stand still."""
    velocities = v[None] if obstacles.velocities is None else v[None] - obstacles.velocities
    return jax.vmap(lambda own: stopping.brake.segment(q, own, lead))(velocities)


def planes_of(obstacles: Obstacles, segments: Segment) -> Plane:
    return Shapes.of(obstacles).plane(coordinates(segments.start), coordinates(segments.reach))


def spare_among(obstacles: Obstacles, segment: Segment, stopping: Stopping) -> Array:
    """The least margin of the segment, with room for all that can move."""
    segments = _relative(obstacles, stopping, segment.start, segment.velocity, 0.0)
    plane = planes_of(obstacles, segments)
    coming = stopping.approach(obstacles.speed, segments.time, 2 / stopping.brake.gamma)
    return jnp.min(jnp.minimum(plane.start, plane.end) - coming)


class Planes(LocalConstraint):
    """`obstacles` are grown by the ball's radius."""

    obstacles: Obstacles
    segments: Segment
    plane: Plane
    chosen: Int[Array, " rows"]
    finite: Array
    status: Status = eqx.field(static=True)
    errors: Array | None
    surfaces: "Planes | None" = None  # the chosen ones, with the noise smoothed out of the normals

    @staticmethod
    def between(
        now: OperatingPoint,
        obstacles: Obstacles,
        finite: Array,
        status: Status,
        errors: Array | None,
    ) -> "Planes":
        segments = _relative(obstacles, now.stopping, now.q, now.v, 0.0)
        plane = planes_of(obstacles, segments)
        heights = plane.end - now.stopping.approach(obstacles.speed, segments.time, now.dt)
        chosen = lowest(heights, 2 * len(now.q) + 2, plane.normal)
        whole = Planes(obstacles, segments, plane, chosen, finite, status, errors)
        return whole if errors is None else whole._with_surfaces(heights, errors)

    def _with_surfaces(self, heights: Array, errors: Array) -> "Planes":
        """A push on noisy points would be turned aside now this way and now that."""
        chosen, normal = self.chosen, smoothed(self.plane.normal, heights, errors, self.chosen)
        obstacles, segments, end, errors = jax.tree.map(
            lambda field: take(field, chosen) if len(field) == len(heights) else field,
            (self.obstacles, self.segments, self.plane.end, errors),
        )
        plane = Plane(normal, end - inner(normal, coordinates(segments.reach)), end)
        each = jnp.arange(len(chosen), dtype=chosen.dtype)
        few = Planes(obstacles, segments, plane, each, self.finite, self.status, errors)
        return dataclasses.replace(self, surfaces=few)

    @property
    def can_corner(self) -> bool:
        return self.obstacles.velocities is not None

    @property
    def _moving(self) -> Array | bool:
        velocities = self.obstacles.velocities
        return False if velocities is None else jnp.any(velocities != 0, axis=1)

    def _values(self, now: Iterate) -> tuple[BarrierValues, BarrierValues]:
        """Of the stopping point; and of the position, which counts only against a speed bound."""
        stopping, speed, plane, moving = (
            now.stopping,
            self.obstacles.speed,
            self.plane,
            self._moving,
        )
        ahead = jax.tree.map(lambda part: part[None], now.ahead)
        if self.can_corner:
            ahead = _relative(self.obstacles, stopping, now.q, now.ahead.velocity, now.dt / 2)
        middle = plane.start + now.dt / 2 * inner(plane.normal, coordinates(self.segments.velocity))
        before = stopping.approach(speed, self.segments.time, now.dt)
        after = stopping.approach(speed, ahead.time, 2 * now.dt)
        end = middle + inner(plane.normal, coordinates(ahead.reach))
        start = [jnp.where(speed > 0, h, FAR) for h in (plane.start - before, middle - after)]
        return (
            BarrierValues(
                plane.end - before, end - after, 1.0, moving, self.errors, speed * now.dt
            ),
            BarrierValues(start[0], start[1], 0.0, moving),
        )

    def _rows(self, now: Iterate, values: BarrierValues, places: Array) -> list[QpConstraint]:
        few = jax.tree.map(lambda field: take(field, places) if jnp.ndim(field) else field, values)
        by_end = few.lever * jnp.stack([take(part, places) for part in self.plane.normal], axis=1)
        by_time = -take(self.obstacles.speed, places)
        if self.obstacles.velocities is None:
            return rows_along(now, norm, few, by_end, by_time)
        velocities = now.ahead.velocity[None] - take(self.obstacles.velocities, places)
        ends, times = jax.vmap(lambda v: now.stopping.brake.slopes(v, now.dt / 2))(velocities)
        slopes = jnp.sum(by_end[:, :, None] * ends, axis=1) + by_time[:, None] * times
        return [rows_of(now, norm, few, slopes)]

    def rows(self, now: Iterate) -> list[QpConstraint]:
        ends, starts = self._values(now)
        blocks = self._rows(now, ends._replace(spring=False), self.chosen)
        if (few := self.surfaces) is not None:
            blocks += few._rows(now, few._values(now)[0], few.chosen)
        blocks += self._rows(now, starts, lowest(starts.after, 1))
        return blocks + ([self._dodges(now)] if self.can_corner and len(now.q) > 1 else [])

    def _dodges(self, now: Iterate) -> Rows:
        """Wishes to step aside. The planes alone would let an obstacle herd the robot to a wall."""
        assert self.obstacles.velocities is not None
        few = jax.tree.map(lambda field: take(field, self.chosen), (self.obstacles, self.segments))
        shapes, segments = Shapes.of(few[0]), few[1]
        v = coordinates(segments.velocity)
        offset = minus(coordinates(segments.start), shapes.centre)
        across = along(offset, v, -ratio(inner(offset, v), inner(v, v)))
        side = unit(across, to_the_right(v), noise_in(offset))
        missing = shapes.support(side) + 2 * now.stopping.stand_off - inner(side, offset)
        speed = norm(segments.velocity)
        ahead = ratio(-inner(offset, v), speed) - shapes.support(unit([-part for part in v], side))
        stopping = norm(segments.reach) + now.stopping.stand_off
        urgency = jnp.clip(2 - 2 * (ahead - stopping) / (_DODGE_EARLY * stopping), 0, 1)
        moving = jnp.any(few[0].velocities != 0, axis=1)
        due = moving & (missing > 0) & (inner(offset, v) < 0)
        # The acceleration that clears the obstacle by the time that it arrives.
        wanted = urgency * 2 * missing * (speed / jnp.maximum(ahead, stopping / 4)) ** 2
        sides = jnp.stack(side, axis=1)
        constant = jnp.where(due & (wanted > 0), matvec(sides, now.drift) - wanted, jnp.inf)
        return Rows(constant, matmul(sides, now.gain), soft=True)

    def guard(self, now: Iterate) -> Verdict:
        ends, starts = (are_kept(now, norm, one) for one in self._values(now))
        kept, moving = ends & starts, jnp.asarray(self._moving)
        kept |= ~moving & rests_before(now, self.obstacles.speed)
        return Verdict(jnp.all(kept | moving), jnp.all(kept | ~moving))

    def check(self, now: OperatingPoint) -> StateCheck:
        stopping, plane, speed = now.stopping, self.plane, self.obstacles.speed
        coming = stopping.approach(speed, self.segments.time, now.dt)
        start = plane.start - coming - stopping.lowest_explained(norm, now.segment, 0.0)
        end = plane.end - coming - stopping.lowest_explained(norm, now.segment)
        blocked, still = jnp.minimum(start, end) < -now.rounding[0], ~jnp.asarray(self._moving)
        # From inside an obstacle, the robot may move out.
        heading_in = if_any(jnp.any(blocked), lambda: self._heads_in(now), blocked)
        people = (speed > 0) & still
        return StateCheck(
            ~jnp.any(blocked & ~(people & stopping.is_at_rest(now.segment.time, now.dt))),
            blocked=jnp.any(blocked & still & (heading_in | people)),
            full_braking=jnp.any(people),
            clearances=jnp.min(jnp.minimum(plane.start, plane.end))[None],
            finite=self.finite,
            status=self.status,
        )

    def _heads_in(self, now: OperatingPoint) -> Array:
        """Whether the segment starts out toward each obstacle."""
        here = jax.tree.map(lambda part: part[None], Segment.at(now.q))
        return inner(coordinates(self.segments.reach), planes_of(self.obstacles, here).normal) < 0
