"""A filter for a base, as its monitor uses it: velocities in NumPy, and the way that each takes."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._certify.extents import extents, longest
from .._compile.generated import program_for
from .._compile.readings import room_for
from .._compile.sightings import ObstaclesLike
from .._compile.signature import Traceable
from .._constraints.avoid import Avoid
from .._refusals import Refusal
from .._setpoint import SetpointFilter
from .._setpoint.base import acceleration_limits, mass_of
from .._sides import Sides
from .._stopping.bounds import longest_time
from .odometry import rolled, turned
from .way import Shape, Way

_TIMES = 32  # to stop, at which the margins are worked out


class State(NamedTuple):
    """Velocities are those of the filter's state."""

    pose: np.ndarray
    sent: np.ndarray
    measured: np.ndarray
    modelled: np.ndarray  # what the lag has made of the velocities that were sent


class Answer(NamedTuple):
    status: int
    filtered: np.ndarray
    nominal: np.ndarray  # the step toward the wanted velocity that the limits allow


class Drive:
    """Twists are (forward, left, turn) in the base's frame."""

    def __init__(self, guard: SetpointFilter, max_lateness: float) -> None:
        filt, layout = guard.filter, guard._layout
        self.guard, self.dt, self.n = guard, guard._dt, filt.system.n
        self.hold = self.dt + max_lateness  # the longest for which a velocity is held
        # Without a heading in its state, the base is round, and its velocity is in the world.
        self.turns = layout.size - self.n == 3
        is_planar = self.turns or self.n == 2
        if (
            not is_planar
            or getattr(layout, "steered", False)
            or guard.jerk
            or not filt.safe_set.braking
        ):
            raise Refusal.ROS_BASE.error()
        self.axes = [0, 1, 2] if self.n == 3 else [0, 2] if self.turns else [0, 1]
        self.linear, self.moves_sideways = np.array(self.axes) < 2, 1 in self.axes
        self.braking, self.speeds = (
            Sides.of(one, self.n) for one in (filt.safe_set.braking, filt.safe_set.velocity)
        )
        self.inputs = Sides.of(acceleration_limits(filt), self.n)
        self.accelerations = extents(acceleration_limits(filt), self.n)
        self.top_speed = longest(filt.safe_set.velocity, self.linear.astype(float))
        self.lags = np.zeros(self.n) if filt._lag is None else np.asarray(filt._lag.times, float)
        avoided = [one for one in filt.safe_set.constraints if isinstance(one, Avoid)]
        self.sees, self.shape = bool(avoided), Shape.of([one.body for one in avoided])
        errors = [float(one.obstacle_error) for one in avoided if one.obstacle_error is not None]
        self.error, self.reach = max(errors, default=0.0), self.shape.reach
        self._set_margins()
        self._blind = _Question(guard)

    def _set_margins(self) -> None:
        """The stand-off, and what the filter keeps for a tracking error, a lag or a push."""
        states = self.guard.filter.safe_set._states()
        stopping, corners = states.stopping, self.shape.parts.reshape(-1, 2)
        self.stand_off, self.is_exact = float(stopping.stand_off), not stopping.is_pushed
        fastest = extents(self.guard.filter.safe_set.velocity, self.n)
        most = float(longest_time(stopping.brake, jnp.minimum(fastest, 1e3)))
        self.times = most * np.linspace(0, 1, _TIMES) ** 2

        def sensitivity(box: Array) -> Array:
            if self.turns:
                return states.backup.sensitivity(corners, box)  # type: ignore[attr-defined]
            return jnp.linalg.norm(box)

        kept = jax.vmap(lambda time: 0 * time + stopping.tightening(sensitivity, time))(self.times)
        self.margins = self.error + self.stand_off + np.asarray(kept, float)

    def velocity(self, twist: np.ndarray, heading: float) -> np.ndarray:
        return (twist if self.turns else turned(twist, heading))[self.axes]

    def twist(self, velocity: np.ndarray, heading: float = 0.0) -> np.ndarray:
        twist = np.zeros(3)
        twist[self.axes] = velocity
        return twist if self.turns else turned(twist, -heading)

    def share_of_limits(self, velocity: np.ndarray) -> float:
        """A limit may be 0, as for a base with no reverse."""
        shares = self.speeds.used(velocity) / np.maximum(self.speeds.available, 1e-9)
        return float(np.max(shares, initial=0))

    def time_to_stop(self, velocity: np.ndarray) -> float:
        return float(self.braking.gauge(-velocity))

    def braked(self, velocity: np.ndarray, seconds: float) -> np.ndarray:
        """Scaling the velocity keeps the base on the way that was last found clear."""
        return velocity * (1 - seconds / max(self.time_to_stop(velocity), seconds)) + 0.0

    def step(self, sent: np.ndarray, start: np.ndarray, aim: np.ndarray) -> np.ndarray:
        """From `start` toward `aim`, as far as the limits let one hold after `sent` go."""
        by_input = self.inputs.share_within((start - sent) / self.dt, (aim - start) / self.dt)
        share = min(by_input, self.speeds.share_within(start, aim - start))
        return start + np.clip(share, 0, 1) * (aim - start)

    def margin(self, velocity: np.ndarray) -> float:
        place = np.searchsorted(self.times, self.time_to_stop(velocity))
        return float(self.margins[min(place, _TIMES - 1)])

    def start(self, state: State) -> np.ndarray:
        """The pose from which twists at a heading of 0 roll."""
        return state.pose * [1, 1, self.turns]

    def way(self, state: State, velocity: np.ndarray, look_ahead: float = 0.0) -> Way:
        """Of a base that is sent `velocity` now, and brakes at each later tick, however late."""
        twist, braking = self.twist(velocity), self.time_to_stop(velocity)
        time = max(braking, self.hold)
        span, lag = (time + self.hold) / 2 + self.hold**2 / (8 * time), self.lags.max()
        if look_ahead and (fastest := math.hypot(*twist[:2]) + abs(twist[2]) * self.reach):
            # So that the base slows early and rests short of the margin, which noise would cross.
            span += look_ahead + (2 * self.error + self.stand_off) / fastest
        coasting = [lag * self.twist(state.measured)] if lag else []
        rests = braking + self.hold + 3 * lag
        return Way.along(self.start(state), [*coasting, span * twist], self.reach, rests)

    def steer_by(self, example: ObstaclesLike) -> None:
        """Compile for scans like this one, so that `ask` can be given them."""
        self._seeing = _Question(self.guard, example)

    def ask(self, state: State, wanted: np.ndarray, seen: ObstaclesLike | None = None) -> Answer:
        """The filter plans for one hold and a smooth brake, which covers a tick that is dt late."""
        lead = max(self.hold / 2 - self.dt, 0) * self.twist(state.sent)
        q = rolled(self.start(state), lead)[: 2 + self.turns]
        moving = state.modelled if self.is_exact else state.measured
        question = self._blind if seen is None else self._seeing
        return question.answer([q, state.sent, moving, state.modelled, wanted], seen)

    def room(self, pose: np.ndarray) -> float:
        """From the region's edge and the fixed constraints, for a base that rests there."""
        return float(_room(self.guard, pose[: 2 + self.turns]))


class _Question(Traceable):
    """The arguments are a pose, four velocities, and a scan."""

    def __init__(self, guard: SetpointFilter, scan: ObstaclesLike | None = None) -> None:
        self.filt, self.dtype = guard, jnp.result_type(float)
        self.sightings = room_for(guard.filter, scan, self.dtype)
        self._program = program_for(self, "ask")

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        n = self.filt.filter.system.n
        return [(self.filt._layout.size - n,), *[(n,)] * 4, *self.seen_shapes]

    def called(self, filt: SetpointFilter, command: str, *arrays: Array) -> Answer:
        q, sent, moving, modelled, wanted, *scan = arrays
        join, split = filt._layout.join, filt._layout.split
        seen = self.seen(scan)
        step = filt._dt * filt.nominal(join(q, sent), velocity=wanted) / mass_of(filt.filter)
        if filt.filter._lag is None:
            out = filt(join(q, sent), velocity=wanted, obstacles=seen)
            return Answer._make((out.status, split(out.x)[1], sent + step))
        acting = jnp.stack([sent, modelled])
        lagged = filt(join(q, moving), velocity=wanted, obstacles=seen, acting=acting)
        return Answer._make((lagged.status, lagged.acting[0], sent + step))

    def answer(self, vectors: list[np.ndarray], seen: ObstaclesLike | None) -> Answer:
        arrays = [np.asarray(one, self.dtype) for one in vectors]
        arrays += self.sightings.arrays(seen) if self.sightings else []
        status, *found = self._program(arrays)
        return Answer(status, *(np.array(one, float) for one in found))


@jax.jit
def _room(guard: SetpointFilter, q: Array) -> Array:
    safe_set, v = guard.filter.safe_set, jnp.zeros(guard.filter.system.n)
    return jnp.minimum(safe_set.region.margin(q[:2]), safe_set._states().clearance(q, v))
