"""No travel toward what a scan did not see.

What is unseen may touch the body, so this is a cone of directions and has no stand-off. With no
stand-off, nothing absorbs a push: beside a lost beam, only a robot that is moving away is `ok`.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._barriers.local import Flags, LocalConstraint, QpConstraint, Rows, StateCheck, Verdict
from .._barriers.operating_point import Iterate, OperatingPoint
from .._linalg import matmul, matvec, norm, outer
from .._obstacles.obstacles import Obstacles
from .._status import Status
from .._stopping.brake import Segment
from .._stopping.stopping import Stopping, Values

_SLIP = 0.01  # of the stopping point's step: what the guard leaves for the rows' linearisation
_EXCUSED = 0.25  # of the stand-off, for what those slips add up to

# From the next velocity and its time to stop, to the way on from the middle of the hold.
Travel = Callable[[Array, Array], Float[Array, " 2"]]


def extremes(directions: Float[Array, "k 2"]) -> Float[Array, "3 2"]:
    """Three directions that bar all the travel that these do. Zeros bar none."""
    there, total = jnp.any(directions != 0, axis=1), jnp.sum(directions, axis=0)
    east = jnp.array([1, 0], directions.dtype)
    middle = jnp.where(norm(total) > 1e-3, total / jnp.maximum(norm(total), 1e-3), east)
    left = jnp.stack([-middle[1], middle[0]])
    angles = jnp.arctan2(matvec(directions, left), jnp.where(there, matvec(directions, middle), 1))
    low, high = jnp.min(angles), jnp.max(angles)
    # Directions on every side leave no way to go, and nor do three that are evenly spread.
    around = jnp.array([-2, 0, 2], directions.dtype) * jnp.pi / 3
    angles = jnp.where(high - low > jnp.pi, around, jnp.stack([low, (low + high) / 2, high]))
    return jnp.any(there) * (outer(jnp.cos(angles), middle) + outer(jnp.sin(angles), left))


def lost_in(obstacles: Obstacles) -> Float[Array, "k 2"]:
    """The directions of lost beams. They lie behind edges, and the gap in a view behind points."""
    assert obstacles.unseen is not None and obstacles.half_sizes is not None
    return jnp.where(obstacles.half_sizes[:, :1] > 0, obstacles.unseen, 0)


def may_drift(lost: Float[Array, "k 2"], ways: Float[Array, "ways 2"], pushed: Values) -> Flags:
    """Whether any of the `ways`, moved by up to `pushed`, leads toward a lost beam."""
    toward = jnp.max(matmul(lost, ways.T), axis=1)
    return jnp.any(jnp.any(lost != 0, axis=1) & (toward > -pushed))


def pushed_by(stopping: Stopping, segment: Segment) -> Values:
    """How far the speed that the world can add between two calls carries the robot."""
    if (bounds := stopping.bounds) is None or not bounds.pushes:
        return 0.0
    look_ahead = stopping.brake.look_ahead(segment.time) + bounds.dt * bounds.steps
    return norm(bounds.in_speed) * (look_ahead + (0 if bounds.lag is None else bounds.lag.longest))


def excused(stopping: Stopping, segment: Segment) -> Array:
    """The travel toward the unseen beyond which the command is set aside."""
    return _EXCUSED * stopping.stand_off + pushed_by(stopping, segment)


class Unseen(LocalConstraint):
    directions: Float[Array, "3 2"]
    braked: Float[Array, " 2"]  # the travel under the brake
    travel: Travel = eqx.field(static=True)
    drifts: Flags  # whether a push can carry the robot toward a lost beam

    @staticmethod
    def at(now: OperatingPoint, seen: Obstacles, braked: Array, travel: Travel) -> "Unseen":
        assert seen.unseen is not None
        pushed = pushed_by(now.stopping, now.segment)
        drifts = now.stopping.is_pushed and may_drift(lost_in(seen), braked[None], pushed)
        return Unseen(extremes(seen.unseen), braked, travel, drifts)

    def _room(self, travel: Array, undone: Values = 0.0) -> Array:
        """A stop that lies toward the unseen already may stay, less what must be `undone`."""
        most = jnp.maximum(matvec(self.directions, self.braked) - undone, 0)
        return most - matvec(self.directions, travel)

    def rows(self, now: Iterate) -> list[QpConstraint]:
        ahead = now.ahead.velocity, now.ahead.time
        by_v, by_time = jax.jacfwd(self.travel, (0, 1))(*ahead)
        slopes = -matmul(self.directions, by_v + outer(by_time, now.time_slope))
        on_input = now.dt * matmul(slopes, now.gain)
        room = self._room(self.travel(*ahead), pushed_by(now.stopping, now.segment))
        constant = room - matvec(on_input, now.u)
        return [Rows(jnp.where(jnp.any(self.directions != 0), constant, jnp.inf), on_input)]

    def guard(self, now: Iterate) -> Verdict:
        travel = self.travel(now.ahead.velocity, now.ahead.time)
        rounding = now.rounding[0] + now.rounding[1] / now.stopping.brake.gamma
        slip = _SLIP * norm(travel - self.braked) + rounding
        return Verdict(jnp.all(self._room(travel) >= -slip))

    def check(self, now: OperatingPoint) -> StateCheck:
        blocked = jnp.any(matvec(self.directions, self.braked) > excused(now.stopping, now.segment))
        return StateCheck(~(blocked | self.drifts), blocked=blocked, status=Status.OBSTRUCTED)
