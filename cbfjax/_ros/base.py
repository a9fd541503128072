"""Velocity commands, odometry and scans in; the safe velocity out."""

from collections.abc import Callable, Sequence

import numpy as np

from .._setpoint import SetpointFilter
from .choice import Choice
from .drive import Drive, State
from .frames import Frames
from .lidars import Lidars
from .monitor import SLOWING, Decision, Inputs, Ticks, stopping
from .odometry import Odometry, turned
from .settings import BaseSettings
from .speed_mask import SpeedMask

_COMMAND, _MASK = "the command", "the speed mask"
_TOPICS = {_COMMAND: "cmd_vel_in_topic and stamped_in", "odometry": "odom_topic"}
_STANDING = 0.1  # of the command
_JUMP = "the odometry jumped (see max_jump)"


class BaseMonitor:
    """Twists are (forward, left, turn) in the base's frame. It has compiled once it is made."""

    def __init__(self, guard: SetpointFilter, **settings: object) -> None:
        self.settings = own = BaseSettings.of(settings)
        self.drive = drive = Drive(guard, own.max_lateness)
        self.dt, self.ticks = drive.dt, Ticks(drive.dt, own.max_lateness)
        self.slides = guard.slide and not own.keep_curvature
        self.inputs, self.frames = Inputs(own.source_timeout, _TOPICS), Frames()
        self.lidars = Lidars(own, drive.shape, self.frames, drive.error) if drive.sees else None
        most = drive.twist(drive.accelerations)
        self.track = Odometry(own.max_jump, np.array([np.hypot(*most[:2]), most[2]]))
        self.base_frame = self.odom_frame = ""
        self.mask: SpeedMask | str = "has not been heard (see speed_mask_topic)"
        self.state = State(np.zeros(3), *np.zeros((3, drive.n)))
        self.twist, self.decision = np.zeros(3), Decision(np.zeros(3), "")
        self.has_jumped, self.idle = False, 0.0
        if own.speed_mask_topic and own.speed_mask_in_percent and drive.top_speed == np.inf:
            raise ValueError("A speed mask in percent needs limits.velocity.")
        drive.room(self.state.pose)
        if self.lidars is not None and self.slides and drive.moves_sideways:
            drive.steer_by(self.lidars.example)

    def command(self, stamp: float, twist: Sequence[float]) -> None:
        self.inputs.hear(_COMMAND, stamp, np.array(twist, float))

    def odometry(
        self,
        stamp: float,
        pose: Sequence[float],
        twist: Sequence[float],
        base_frame: str = "",
        odom_frame: str = "",
    ) -> None:
        self.inputs.hear("odometry", stamp, both := np.array([pose, twist], float))
        if not np.isfinite(both).all():
            return
        if self.track.history and stamp < self.track.history[-1][0] - self.inputs.timeout:
            self.track.restart(stamp)  # The clock was set back.
        self.base_frame, self.odom_frame = base_frame, odom_frame
        if self.track.add(stamp, *both):
            self.has_jumped = True
            if self.lidars is not None:
                self.lidars.forget(f"came before {_JUMP}")

    def scan(
        self,
        stamp: float,
        ranges: Sequence[float] | np.ndarray,
        angles: np.ndarray,
        limits: Sequence[float],
        frame: str = "",
    ) -> None:
        """`limits` are the least and the most range."""
        if self.lidars is not None:
            self.lidars.hear(stamp, ranges, angles, limits, frame, self.track, self.base_frame)

    def speed_mask(
        self, cells: np.ndarray, resolution: float, origin: Sequence[float], frame: str = ""
    ) -> None:
        given = cells, resolution, np.array(origin, float), frame
        try:
            self.mask = SpeedMask.of(*given, self.settings, self.drive.top_speed)
        except ValueError as error:
            self.mask = f"cannot be used: {error}"

    def tick(self, now: float) -> Decision:
        """The twist to send until the next tick, or None once the base has long been left alone."""
        if not self.ticks.is_due(now):
            return self.decision
        drive, elapsed = self.drive, self.ticks.elapsed
        self.state = state = self._state_at(now)
        problems, keeps_zones = self._problems(now), self._zones()
        problems += [f"{_MASK} {keeps_zones}"] if isinstance(keeps_zones, str) else []
        if problems or isinstance(keeps_zones, str):
            # The heading may be wrong now, so a round base goes by how far it was told to turn.
            last = turned(self.twist, 0.0 if drive.turns else -elapsed * self.twist[2])
            velocity = drive.braked(drive.velocity(last, state.pose[2]), elapsed)
            turn, problem = 0.0, stopping(problems)
        else:
            command = self.inputs.values[_COMMAND]
            wanted = drive.velocity(command, state.pose[2])
            choice = Choice(drive, self.lidars, keeps_zones, state, now)
            chosen, cause = choice.of(wanted, self.slides)
            velocity = drive.braked(state.sent, elapsed) if chosen is None else chosen
            turn = 0.0 if drive.turns else command[2]
            problem = " ".join(filter(None, [self.ticks.warning, _said(cause, velocity, wanted)]))
        self.state, self.has_jumped = state._replace(sent=velocity), False
        self.twist = drive.twist(velocity, state.pose[2]) + np.array([0, 0, turn])
        is_sent = not self.inputs.fault(_COMMAND, now) and self.inputs.values[_COMMAND].any()
        self.idle = 0.0 if is_sent or self.twist.any() else self.idle + min(elapsed, drive.hold)
        is_silent = self.idle > self.settings.stop_pub_timeout + self.dt
        self.decision = Decision(None if is_silent else self.twist, problem)
        return self.decision

    def _state_at(self, now: float) -> State:
        if not self.track.history:
            return self.state
        pose, (_, sent, _, modelled) = self.track.pose_at(now), self.state
        left = np.exp(-self.ticks.elapsed / np.maximum(self.drive.lags, 1e-9))
        measured = self.drive.velocity(self.track.twist, pose[2])
        return State(pose, sent, measured, sent + left * (modelled - sent))

    def _problems(self, now: float) -> list[str]:
        found = self.inputs.problems(now) + (self.lidars.problems(now) if self.lidars else [])
        found = found or [_JUMP] * self.has_jumped
        slack = (self.settings.max_lag + self.drive.lags) * self.drive.accelerations
        if not found and np.any(np.abs(self.state.measured - self.state.sent) > slack):
            found = ["the base is not at the velocity that it was sent (see max_lag)"]
        return found + self.ticks.problems

    def _zones(self) -> Callable[[np.ndarray], bool] | str:
        """The test of a velocity against the speed mask, or why there can be none."""
        mask, drive = self.mask, self.drive
        if not self.settings.speed_mask_topic:
            return lambda velocity: True
        if isinstance(mask, str):
            return mask
        try:
            mount = self.frames.mount(self.odom_frame, mask.frame)
        except ValueError as error:
            return f"cannot be placed: {error}"
        if mount is None or mount.is_upside_down:
            return f"cannot be placed: tf does not join {mask.frame!r} to {self.odom_frame!r}"
        pose = mount.pose + turned(drive.start(self.state), mount.pose[2])
        # A base that lags is within 5% of each velocity three lags after it was sent.
        held = drive.hold + 3 * drive.lags.max()
        return lambda v: mask.allows(pose, drive.twist(v), held, drive.time_to_stop(v))

    def markers(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The outline of the way to a stop, and the nearest point that a lidar sees."""
        way = self.drive.way(self.state, self.state.sent)
        nearest = self.lidars.nearest(self.state.pose) if self.lidars else None
        return self.drive.shape.outline(way.poses), nearest


def _said(cause: str, velocity: np.ndarray, wanted: np.ndarray) -> str:
    if not cause:
        return ""
    is_moving = velocity @ wanted > _STANDING * (wanted @ wanted)
    return f"{SLOWING if is_moving else 'Holding'}: {cause}."
