"""A ball among convex obstacles: the plane between each and the segment is a wall for one call.

An obstacle with a known velocity is met in its own frame, where the robot stops by matching it.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._kernel import if_any
from .._linalg import matmul, matvec, norm
from .._status import Status
from .base import Constraint
from .brake import Segment
from .culling import lowest, take
from .linearised import are_kept, excused, rows_along, rows_of
from .nearest import (
    FAR,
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
from .obstacles import Obstacles
from .people import is_at_rest, travel
from .situation import Demand, Heights, Rows, Rules, Situation, Standing, Verdict

_DODGE_EARLY = 3.0  # stopping distances to spare, at which the robot starts to step aside


def _relative(obstacles: Obstacles, rules: Rules, q: Array, v: Array, lead: float) -> Segment:
    """The stopping segment in each obstacle's frame; just one if all stand still."""
    velocities = v[None] if obstacles.velocities is None else v[None] - obstacles.velocities
    return jax.vmap(lambda own: rules.brake.segment(q, own, lead))(velocities)


def planes_of(obstacles: Obstacles, segments: Segment) -> Plane:
    return Shapes.of(obstacles).plane(coordinates(segments.start), coordinates(segments.reach))


def level_among(obstacles: Obstacles, segment: Segment, rules: Rules, doubt: Array) -> Array:
    """The least margin of the segment, with room for all that can move."""
    segments = _relative(obstacles, rules, segment.start, segment.velocity, 0.0)
    plane = planes_of(obstacles, segments)
    coming = travel(rules, obstacles.speed, segments.time, 2 / rules.brake.gamma)
    return jnp.min(jnp.minimum(plane.start, plane.end) - coming) - doubt


class Planes(Constraint):
    """`obstacles` are grown by the ball's radius."""

    obstacles: Obstacles
    segments: Segment
    plane: Plane
    chosen: Int[Array, " rows"]
    sound: Array
    trouble: Status = eqx.field(static=True)

    @staticmethod
    def between(now: Situation, obstacles: Obstacles, sound: Array, trouble: Status) -> "Planes":
        segments = _relative(obstacles, now.rules, now.q, now.v, 0.0)
        plane = planes_of(obstacles, segments)
        heights = plane.end - travel(now.rules, obstacles.speed, segments.time, now.dt)
        chosen = lowest(heights, 2 * len(now.q) + 2, plane.normal)
        return Planes(obstacles, segments, plane, chosen, sound, trouble)

    def margins(self, segment: Segment) -> Array:
        return jnp.minimum(self.plane.start, self.plane.end)

    @property
    def _can_corner(self) -> bool:
        return self.obstacles.velocities is not None

    @property
    def _moving(self) -> Array | bool:
        velocities = self.obstacles.velocities
        return False if velocities is None else jnp.any(velocities != 0, axis=1)

    def _heights(self, now: Situation) -> tuple[Heights, Heights]:
        """Of the stopping point; and of the position, which counts only against a speed bound."""
        assert now.trial is not None
        rules, speed, plane, moving = now.rules, self.obstacles.speed, self.plane, self._moving
        ahead = jax.tree.map(lambda part: part[None], now.trial.segment)
        if self._can_corner:
            ahead = _relative(self.obstacles, rules, now.q, now.trial.segment.velocity, now.dt / 2)
        middle = plane.start + now.dt / 2 * inner(plane.normal, coordinates(self.segments.velocity))
        before = travel(rules, speed, self.segments.time, now.dt)
        after = travel(rules, speed, ahead.time, 2 * now.dt)
        end = middle + inner(plane.normal, coordinates(ahead.reach))
        start = [jnp.where(speed > 0, h, FAR) for h in (plane.start - before, middle - after)]
        return (
            Heights(plane.end - before, end - after, 1.0, moving, moving),
            Heights(*start, 0.0, moving, moving),  # type: ignore[call-arg]
        )

    def _rows(self, now: Situation, heights: Heights, places: Array) -> list[Demand]:
        assert now.trial is not None
        few = Heights(*(take(field, places) if jnp.ndim(field) else field for field in heights))
        by_end = few.lever * jnp.stack([take(part, places) for part in self.plane.normal], axis=1)
        by_time = -take(self.obstacles.speed, places)
        if self.obstacles.velocities is None:
            return rows_along(now, self._sensitivity, few, by_end, by_time)
        velocities = now.trial.segment.velocity[None] - take(self.obstacles.velocities, places)
        ends, times = jax.vmap(lambda v: now.rules.brake.slopes(v, now.dt / 2))(velocities)
        slopes = jnp.sum(by_end[:, :, None] * ends, axis=1) + by_time[:, None] * times
        return [rows_of(now, self._sensitivity, few, slopes)]

    def rows(self, now: Situation) -> list[Demand]:
        ends, starts = self._heights(now)
        demands = self._rows(now, ends, self.chosen) + self._rows(
            now, starts, lowest(starts.after, 1)
        )
        return demands + ([self._dodges(now)] if self._can_corner and len(now.q) > 1 else [])

    def _dodges(self, now: Situation) -> Rows:
        """Wishes to step aside. The planes alone would let an obstacle herd the robot to a wall."""
        assert now.trial is not None and self.obstacles.velocities is not None
        few = jax.tree.map(lambda field: take(field, self.chosen), (self.obstacles, self.segments))
        shapes, segments = Shapes.of(few[0]), few[1]
        v, offset = (
            coordinates(segments.velocity),
            minus(coordinates(segments.start), shapes.centre),
        )
        across = along(offset, v, -ratio(inner(offset, v), inner(v, v)))
        side = unit(across, to_the_right(v), noise_in(offset))
        missing = shapes.support(side) + 2 * now.rules.stand_off - inner(side, offset)
        speed = norm(segments.velocity)
        ahead = ratio(-inner(offset, v), speed) - shapes.support(unit([-part for part in v], side))
        stopping = norm(segments.reach) + now.rules.stand_off
        urgency = jnp.clip(2 - 2 * (ahead - stopping) / (_DODGE_EARLY * stopping), 0, 1)
        moving = jnp.any(few[0].velocities != 0, axis=1)
        due = moving & (missing > 0) & (inner(offset, v) < 0)
        # The acceleration that clears the obstacle by the time that it arrives.
        wanted = urgency * 2 * missing * (speed / jnp.maximum(ahead, stopping / 4)) ** 2
        sides = jnp.stack(side, axis=1)
        constant = jnp.where(due & (wanted > 0), matvec(sides, now.drift) - wanted, jnp.inf)
        return Rows(constant, matmul(sides, now.gain))

    def _guard(self, now: Situation) -> Verdict:
        ends, starts = (are_kept(now, self._sensitivity, one) for one in self._heights(now))
        kept, moving = ends & starts, jnp.asarray(self._moving)
        return Verdict(jnp.all(kept | moving), jnp.all(kept | ~moving))

    def _standing(self, now: Situation) -> Standing:
        rules, plane, speed = now.rules, self.plane, self.obstacles.speed
        coming = travel(rules, speed, self.segments.time, now.dt)
        start, end = (
            height
            - coming
            - excused(rules, self._sensitivity, now.segment, lever)
            + now.rounding[0]
            for height, lever in ((plane.start, 0.0), (plane.end, 1.0))
        )
        blocked, still = jnp.minimum(start, end) < 0, ~jnp.asarray(self._moving)
        # From inside an obstacle, the robot may move out.
        heading_in = if_any(jnp.any(blocked), lambda: self._heads_in(now), blocked)
        people = (speed > 0) & still
        return Standing(
            ~jnp.any(blocked & ~(people & is_at_rest(rules, now.segment.time, now.dt))),
            halts=jnp.any(blocked & still & (heading_in | people)),
            hurried=jnp.any(people),
            clearances=jnp.min(self.margins(now.segment))[None],
            sound=self.sound,
            trouble=self.trouble,
        )

    def _heads_in(self, now: Situation) -> Array:
        """Whether the segment starts out toward each obstacle."""
        here = jax.tree.map(lambda part: part[None], Segment.at(now.q))
        return inner(coordinates(self.segments.reach), planes_of(self.obstacles, here).normal) < 0
