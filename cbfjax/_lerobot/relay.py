"""One tick of a robot through a compiled filter, in the filter's own units."""

import abc
import collections
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from .._chunks import ChunkFilter
from .._compile import compile
from .._compile.sightings import ObstaclesLike
from .._filter import SafetyFilter
from .._obstacles.obstacles import Obstacles
from .._setpoint import SetpointFilter
from .._status import Status
from .pace import Pace
from .reasons import Motion, Reasons

Guard = SetpointFilter | ChunkFilter
_SLOWED = 0.9  # of a chunk's own pace
_ENDING = 3  # points from its end, within which a chunk slows by itself


class World(NamedTuple):
    obstacles: ObstaclesLike | None = None
    given: PyTree = None


class Tick(NamedTuple):
    q: np.ndarray  # to send
    change: np.ndarray  # from what was asked for the same moment
    reasons: list[str]  # for each axis, were it changed; "" where nothing held it back
    motion: Motion
    remaining: float = 0.0


def as_guard(filt: object) -> Guard:
    guard = SetpointFilter(filt) if isinstance(filt, SafetyFilter) else filt
    if not isinstance(guard, Guard):
        raise ValueError(
            f"LeRobot's actions need a SetpointFilter or a ChunkFilter, got {type(filt).__name__}."
        )
    own = guard.filter
    if not own.safe_set._backup.is_straight or own._lag is not None:
        raise ValueError(
            "LeRobot's actions are positions, and a filter on wheels or for a lag takes velocities "
            "alone. Cover an arm's lag with tracking_error."
        )
    if isinstance(guard, SetpointFilter) and any(guard.continuous):
        raise ValueError(
            "A LeRobot motor does not go the short way round. Give each joint its limits, or "
            "build the SetpointFilter with continuous=False."
        )
    return guard


class Relay(abc.ABC):
    """`start` comes first. `example` has the most obstacles that a tick will bring."""

    def __init__(self, guard: Guard, fps: float, motors: tuple[str, ...]) -> None:
        assert guard.filter.dt is not None
        self.pace, self.reasons = Pace.of(fps, guard.filter.dt), Reasons(guard.filter, motors)
        self.names = guard.filter.safe_set.names

    def start(self, q: np.ndarray) -> None:
        """At rest at `q`."""
        self.x, self.ticks = np.concatenate([q, np.zeros_like(q)]), 0
        self.state = self._started(self.x)

    @abc.abstractmethod
    def _started(self, x: np.ndarray) -> np.ndarray: ...

    def _holds(self, world: World) -> Iterator[tuple[float, World]]:
        """The share of the tick at which each hold ends, and the world as that hold starts."""
        pace, seen = self.pace, world.obstacles
        for end in pace.ends(self.ticks):
            since = end - pace.tick * self.ticks
            if seen is not None and (age := (since - 1 + pace.lag) * pace.dt) > 0:
                seen = seen if isinstance(seen, Obstacles) else Obstacles(**seen)
                world = world._replace(obstacles=seen.aged(age))
            yield min(since / pace.tick, 1), world

    def _advance(self, world: World, hold: Callable[[float, World], PyTree]) -> tuple[Motion, list]:
        outs, first = [], self.x
        for share, seen in self._holds(world):
            outs.append(out := hold(share, seen))
            before, self.x, self.state = self.x, np.array(out.x, float), np.array(out.state)
        q, (_, v) = self.pace.sent(self.ticks, before, self.x), self.x.reshape(2, -1)
        self.ticks += 1
        acceleration = (v - first[len(v) :]) / (len(outs) * self.pace.dt)
        worst = next((out for out in outs if not out.ok), min(outs, key=lambda out: out.clearance))
        found = Status(worst.status), float(worst.clearance), self.names[worst.nearest]
        return Motion(q, v, acceleration, *found), outs


class TargetRelay(Relay):
    """For one action in each tick. Between two of them, the target moves evenly."""

    def __init__(
        self, guard: SetpointFilter, fps: float, motors: tuple[str, ...], example: World
    ) -> None:
        super().__init__(guard, fps, motors)
        self.guard, self.step = (
            guard,
            compile(guard, obstacles=example.obstacles, given=example.given),
        )
        self.delay = guard.delay + self.pace.lag * self.pace.dt
        self._ticks_late = self.delay / (self.pace.tick * self.pace.dt)

    def _started(self, x: np.ndarray) -> np.ndarray:
        count = math.ceil(self._ticks_late) + 1
        self.asked = collections.deque([x[: len(x) // 2]] * count, count)  # the newest first
        return np.array(self.guard.start(x))

    def tick(self, target: np.ndarray, world: World) -> Tick:
        """A target that is not finite brakes."""
        last = np.where(np.isfinite(self.asked[0]), self.asked[0], target)

        def hold(share: float, seen: World) -> PyTree:
            wanted = target if share == 1 else last + share * (target - last)
            if self.guard.slide:  # It would do the same, but count that as an intervention.
                wanted = np.clip(wanted, self.reasons.lower, self.reasons.upper)
            return self.step(
                self.state, position=wanted, obstacles=seen.obstacles, given=seen.given
            )

        target = np.where(np.isfinite(target), target, np.nan)
        now, outs = self._advance(world, hold)
        self.asked.appendleft(target)
        wanted = _between(np.array(self.asked), self._ticks_late)
        if now.status != Status.SOLVED:
            reasons = [self.reasons.of_failure(now)] * len(target)
        else:
            intervened = any(out.intervened for out in outs)
            reasons = self.reasons.of_target(now, wanted, intervened, self.guard.slide)
        return Tick(now.q, now.q - wanted, reasons, now)


class ChunkRelay(Relay):
    def __init__(
        self, follower: ChunkFilter, fps: float, motors: tuple[str, ...], example: World
    ) -> None:
        super().__init__(follower, fps, motors)
        self.step = compile(follower, obstacles=example.obstacles, given=example.given)
        self.rate, self.longest, self.clip = (
            follower.rate,
            follower.longest,
            np.array(follower.clip),
        )
        self.delay = self.pace.lag * self.pace.dt

    def _started(self, x: np.ndarray) -> np.ndarray:
        self.chunk, self.age = x[None, : len(x) // 2], 0.0
        return self.step.start(x)

    def submit(self, chunk: np.ndarray, age: float) -> None:
        self.state = self.step.submit(self.state, chunk, age)
        self.chunk, self.age = chunk, age

    def tick(self, world: World) -> Tick:
        now, outs = self._advance(
            world, lambda _, seen: self.step(self.state, seen.obstacles, given=seen.given)
        )
        self.age += self.pace.tick * self.pace.dt
        wanted, last = _between(self.chunk, (self.age - self.delay) * self.rate), outs[-1]
        allowed = np.where(
            self.clip, np.clip(wanted, self.reasons.lower, self.reasons.upper), wanted
        )
        # A chunk that was slowed stays behind its clock, so only the slowing itself has a reason.
        is_ending = last.remaining * self.rate <= _ENDING and last.speed > 0
        reason = ""
        if now.status != Status.SOLVED:
            reason = self.reasons.of_failure(now)
        elif last.speed < _SLOWED and last.remaining > 0 and not is_ending:
            reason = self.reasons.of_slowing(now, allowed)
        is_clipped = np.abs(wanted - allowed) > np.abs(now.q - allowed)
        is_clipped &= now.status == Status.SOLVED
        reasons = np.where(is_clipped, self.reasons.limits, reason).tolist()
        return Tick(now.q, now.q - wanted, reasons, now, float(last.remaining))


def relay_for(
    guard: Guard, fps: float, motors: tuple[str, ...], example: World
) -> TargetRelay | ChunkRelay:
    if isinstance(guard, ChunkFilter):
        return ChunkRelay(guard, fps, motors, example)
    return TargetRelay(guard, fps, motors, example)


def _between(rows: np.ndarray, place: float) -> np.ndarray:
    place = min(max(place, 0), len(rows) - 1)
    first, share = int(place), place % 1
    return rows[first] + share * (rows[first + 1] - rows[first]) if share else rows[first]
