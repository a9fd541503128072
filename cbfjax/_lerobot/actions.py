"""LeRobot's dicts of actions and observations, through a relay. This needs no LeRobot."""

import collections
import math
import time
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arrays import non_negative
from .._chunks import ChunkFilter
from .._status import Status
from .motors import SUFFIX, Calibration, Joints, motors_of
from .pace import Pace
from .relay import ChunkRelay, TargetRelay, Tick, World, as_guard, relay_for

Values: TypeAlias = Mapping[str, object]
Sense: TypeAlias = Callable[[Values], Mapping[str, object]]

TOLERANCE = 1.0  # in degrees, or millimetres for a joint that slides
_PAUSE, _PAUSE_TICKS = 0.25, 3  # A gap longer than both, in seconds and ticks, is a pause.
_STAYED = 3.0  # degrees or millimetres: an arm so near its set-point has only sagged
_COUNTED, _HURRIED = 30, 1.25  # So many ticks at so many times the rate are too quick.


class Report(NamedTuple):
    """What became of one action. The dicts have its keys, and its units.

    Attributes:
        ok: whether the guarantee holds for this tick. If not, `problem` says why.
        change: what was sent less what was asked, for each guarded joint.
        reasons: for each joint that was changed by more than 1° or 1 mm, what held it back.
        clearance: the least margin on the way to a stop, and `nearest` says whose it is.
        remaining: the seconds of the chunk that are still to be played.
    """

    ok: bool
    status: Status
    problem: str
    change: dict[str, float]
    reasons: dict[str, str]
    clearance: float
    nearest: str
    remaining: float


class _Chunk(NamedTuple):
    points: np.ndarray
    age: float
    unguarded: dict[str, np.ndarray]
    problem: str


class ActionGuard:
    """`SafetyStep` explains the arguments."""

    def __init__(
        self,
        guard: object,
        *,
        fps: float,
        units: str,
        joints: Joints | None = None,
        calibration: Calibration | None = None,
        sense: Sense | None = None,
        realtime: bool = True,
    ) -> None:
        self.guard = as_guard(guard)
        self.motors = motors = motors_of(self.guard.filter, units, joints, calibration)
        if sense is not None and not callable(sense):
            raise ValueError(f"sense must be a function of the observation, got {sense!r}.")
        Pace.of(fps, self.guard.filter.dt or 0.0)
        self.fps, self.sense, self.realtime = float(fps), sense, bool(realtime)
        covered = np.asarray(self.guard.tracking_error, float)
        # A gripper that holds something is far from its set-point.
        self._allowed = np.where((covered > 1e-6) & ~motors.grippers, covered, np.inf)
        self._relay: TargetRelay | ChunkRelay | None = None
        self.reset()
        if sense is None:
            self.prepare({})

    def prepare(self, observation: Values) -> TargetRelay | ChunkRelay:
        if self._relay is None:
            world, names = self._world(observation), self.motors.names
            self._relay = relay = relay_for(self.guard, self.fps, names, world)
            relay.start(self.motors.limits.mean(axis=0))  # Each first call is slow.
            self._tick(relay, self.motors.limits.mean(axis=0), world)
        return self._relay

    def reset(self) -> None:
        self.report: Report | None = None
        self._sent: np.ndarray | None = None
        self._waiting: collections.deque[_Chunk] = collections.deque(maxlen=1)
        self._playing: _Chunk | None = None
        self._times: collections.deque[float] = collections.deque(maxlen=_COUNTED + 1)
        self._said: set[str] = set()

    def submit(self, chunk: Values, age: float = 0.0) -> None:
        if not isinstance(self.guard, ChunkFilter):
            raise ValueError("A SetpointFilter takes one action in each tick. Use a ChunkFilter.")
        if not isinstance(chunk, Mapping):
            raise ValueError(
                "A chunk is a dict with a column for each joint. From an array of shape (points, "
                "joints), make one with dict(zip(robot.action_features, array.T))."
            )
        self.motors.check_keys(chunk, "The chunk", alone=True)
        columns = {key: _numbers(key, chunk[key]) for key in chunk if _is_joint(key)}
        shapes = {columns[key].shape for key in columns}
        if len(shapes) > 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
            found = ", ".join(f"{key} {column.shape}" for key, column in columns.items())
            raise ValueError(
                f"A ChunkFilter needs a column of one length for each joint, but got {found}. "
                "For one action in each tick, use a SetpointFilter."
            )
        if shape[0] > self.guard.longest:
            raise ValueError(f"The chunk has {shape[0]} points: give ChunkFilter that longest=.")
        if np.shape(age) or not math.isfinite(non_negative("age", age)):
            raise ValueError(f"age must be a finite number of seconds, got {age!r}.")
        values = np.stack([columns.pop(key) for key in self.motors.keys], axis=1)
        points, problem = self._checked(values, "The chunk")
        self._waiting.append(_Chunk(points, float(age), {} if problem else columns, problem))

    def __call__(self, action: Values, observation: Values | None) -> dict[str, object]:
        if not isinstance(observation, Mapping):
            raise ValueError(
                "The step needs the robot's observation. Call the pipeline with (action, "
                "observation), and build it with robot_action_observation_to_transition."
            )
        motors, target, problem, passed = self.motors, None, "", dict(action)
        observed = self._row(observation, "The observation", alone=False)
        if not isinstance(self.guard, ChunkFilter):
            values = self._row(action, "The action", alone=True)
            target, problem = self._checked(values, "The action")
        elif any(key in action for key in motors.keys):
            self.submit(action)
            passed = {key: value for key, value in passed.items() if not _is_joint(key)}
        else:
            motors.check_keys([*action, *motors.keys], "The action", alone=True)
        self._warn_of_bypass(action)
        relay, world = self.prepare(observation), self._world(observation)
        if self._has_paused() or self._sent is None:
            self._restart(relay, observed)
        if isinstance(relay, ChunkRelay) and self._waiting:
            self._playing = self._waiting.pop()
            relay.submit(self._playing.points, self._playing.age)
        problem = problem or (self._playing.problem if self._playing else "")
        tick, lagging = self._with_the_arm(relay, self._tick(relay, target, world), observed)
        self._sent, self.report = tick.q, self._report(tick, problem, lagging)
        sent = dict(zip(motors.keys, motors.from_axes(tick.q).tolist(), strict=True))
        return self._unguarded(tick) | passed | sent

    def _row(self, values: Values, what: str, *, alone: bool) -> np.ndarray:
        self.motors.check_keys(values, what, alone=alone)
        row = [_numbers(key, values[key]) for key in self.motors.keys]
        for key, value in zip(self.motors.keys, row, strict=True):
            if value.size != 1:
                advice = " For chunks, use a ChunkFilter." * alone
                raise ValueError(f"{what} needs one number as {key}, got {value.shape}.{advice}")
        return np.array([value.item() for value in row])

    def _checked(self, values: np.ndarray, what: str) -> tuple[np.ndarray, str]:
        """Targets for the filter, and what is wrong with them. It brakes for a NaN."""
        problem = self.motors.mistake(values, what)
        if not (is_finite := np.isfinite(np.atleast_2d(values)).all(axis=0)).all():
            problem = f"{what} has a NaN or an infinity as {self.motors.keys[is_finite.argmin()]}."
        if problem:
            return np.full(values.shape, np.nan), f"{problem} The arm brakes."
        return self.motors.to_axes(values), ""

    def _world(self, observation: Values) -> World:
        if self.sense is None:
            return World()
        found = self.sense(observation)
        if not isinstance(found, Mapping) or not found or not found.keys() <= set(World._fields):
            raise ValueError(
                f"sense must return a dict with obstacles, given or both; got {found!r:.80}."
            )
        return World._make(found.get(name) for name in World._fields)

    def _tick(
        self, relay: TargetRelay | ChunkRelay, target: np.ndarray | None, world: World
    ) -> Tick:
        if isinstance(relay, ChunkRelay):
            return relay.tick(world)
        assert target is not None
        return relay.tick(target, world)

    def _has_paused(self) -> bool:
        """LeRobot's loops never reset this pipeline, and move the arm without it in between."""
        if not self.realtime:
            return False
        now, times = time.monotonic(), self._times
        if has_paused := bool(times) and now - times[-1] > max(_PAUSE, _PAUSE_TICKS / self.fps):
            times.clear()
        times.append(now)
        if len(times) > _COUNTED and (now - times[0]) * self.fps * _HURRIED < _COUNTED:
            self._warn(
                "rate",
                f"The step is called more often than its fps of {self.fps:g}, so a real arm would "
                "break its limits on speed. Give the loop's true rate, with any interpolation. In "
                "a simulator, pass realtime=False.",
            )
        return has_paused

    def _restart(self, relay: TargetRelay | ChunkRelay, observed: np.ndarray) -> None:
        motors = self.motors
        if not np.isfinite(observed).all():
            key = motors.keys[np.isfinite(observed).argmin()]
            raise ValueError(f"The step starts from the observation, whose {key} is not finite.")
        if mistake := motors.mistake(observed, "The observation"):
            raise ValueError(mistake)
        q = motors.to_axes(observed)
        if self._sent is not None:
            near = np.where(np.isfinite(self._allowed), self._allowed, _STAYED * motors.fine)
            if np.all((np.abs(q - self._sent) <= near) | motors.grippers):
                q = self._sent  # So the arm does not sink at each pause, nor lose its grip.
        relay.start(q)
        self._sent, self._playing = q, None

    def _with_the_arm(
        self, relay: TargetRelay | ChunkRelay, tick: Tick, observed: np.ndarray
    ) -> tuple[Tick, str]:
        """A set-point that ran on from a stalled arm would later drag it along an untested way.

        To go to the observed position instead would let a sagging arm sink, so it waits.
        """
        assert self._sent is not None
        q = self.motors.to_axes(observed)
        error = np.abs(q - self._sent)
        if not (is_off := ~(error <= self._allowed)).any():
            return tick, ""
        if not np.all((np.abs(q - tick.q) <= error)[is_off]):
            relay.start(self._sent)
            reasons = ["tracking error"] * len(q)
            change = tick.change + self._sent - tick.q
            tick = tick._replace(q=self._sent, change=change, reasons=reasons, remaining=0.0)
            self._playing = None
        axis = is_off.argmax()
        key, scale = self.motors.keys[axis], abs(self.motors.scales[axis])
        if not np.isfinite(error[axis]):
            return tick, f"The observation's {key} is not finite. The set-point waits."
        return tick, (
            f"{key} is {error[axis] / scale:.3g} from its set-point, and tracking_error covers "
            f"{self._allowed[axis] / scale:.3g}. The set-point waits for the arm. Raise "
            "tracking_error, or lower the speed limits."
        )

    def _unguarded(self, tick: Tick) -> dict[str, object]:
        """A chunk's other joints keep pace with the guarded ones."""
        if self._playing is None or not isinstance(self.guard, ChunkFilter):
            return {}
        count = len(self._playing.points)
        place = count - 1 - tick.remaining * self.guard.rate
        columns = self._playing.unguarded.items()
        return {key: float(np.interp(place, np.arange(count), one)) for key, one in columns}

    def _report(self, tick: Tick, problem: str, lagging: str) -> Report:
        motors, now = self.motors, tick.motion
        failure = ""
        if now.status != Status.SOLVED and not problem:
            assert self._relay is not None
            failure = (
                f"The filter says: {self._relay.reasons.of_failure(now)}. {now.status.message}"
            )
        kind = "units" if "units" in problem else "action"
        problems = {kind: problem, "tracking": lagging, now.status.name: failure}
        for kind, text in problems.items():
            if text:
                self._warn(kind, text)
        is_changed = ~(np.abs(tick.change) <= TOLERANCE * motors.fine)
        reasons = zip(motors.keys, tick.reasons, is_changed, strict=True)
        return Report(
            ok=not any(problems.values()),
            status=now.status,
            problem=" ".join(filter(None, problems.values())),
            change=dict(zip(motors.keys, (tick.change / motors.scales).tolist(), strict=True)),
            reasons={key: reason for key, reason, changed in reasons if changed and reason},
            clearance=now.clearance,
            nearest=now.nearest,
            remaining=tick.remaining,
        )

    def _warn_of_bypass(self, action: Values) -> None:
        for key in action:
            if not _is_joint(key) and str(key).rpartition(".")[0] in self.motors.names:
                self._warn(key, f"{key} is passed on as it is: only positions are guarded.")

    def _warn(self, kind: str, text: str) -> None:
        """Once for each kind in an episode. `report` has it in every tick."""
        if kind not in self._said:
            self._said.add(kind)
            warnings.warn(text, stacklevel=2)


def _is_joint(key: object) -> bool:
    return isinstance(key, str) and key.endswith(SUFFIX)


def _numbers(key: str, value: object) -> np.ndarray:
    try:
        if value is None or isinstance(value, str):
            raise TypeError
        # A tensor may be on a GPU, or have a gradient.
        return np.asarray(value.tolist() if hasattr(value, "tolist") else value, float)
    except (TypeError, ValueError):
        raise ValueError(f"{key} must be made of numbers, got {value!r:.80}.") from None
