"""Choose the velocity to send. It is the brake, or one whose own way to a stop was found clear."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._status import Status
from .drive import Answer, Drive, State
from .lidars import Lidars
from .monitor import said_of
from .way import Way

# Seconds past its stop for which a way must be clear: to keep its speed, and not to be steered.
_LOOK_AHEAD, _STEER_AHEAD = 0.3, 0.8
_BENDS = [side * size for size in (0.06, 0.15, 0.3, 0.6) for side in (1, -1)]  # of a path, in 1/m
_HALVINGS = 4  # of a range of velocities
_SAME = 1e-3  # of what a hold can change

_REGION = "the way nears the edge of the region, or a fixed constraint (see region)"
_OUTSIDE = "the base is outside the scenario's safe set, and may only drive back in (see region)"
_STEERED = "it steers round something in the way (see keep_curvature)"
_ZONE = "the speed mask limits the speed (see speed_mask_topic)"
_LIMITS = "the command is near or past the speed limits (see limits.velocity)"


@dataclasses.dataclass(frozen=True)
class Choice:
    drive: Drive
    lidars: Lidars | None
    keeps_zones: Callable[[np.ndarray], bool]
    state: State
    now: float

    def of(self, wanted: np.ndarray, slides: bool) -> tuple[np.ndarray | None, str]:
        """The velocity, or None for the brake; and why it is not the wanted one."""
        drive = self.drive
        slides &= bool(wanted[drive.linear].any())  # A spin must not turn into travel.
        beyond = _LIMITS * bool(drive.share_of_limits(wanted) > 1 + _SAME)
        ahead = self._ahead(wanted, _STEER_AHEAD) if slides else ""
        if ahead and not drive.moves_sideways:
            wanted, beyond = self._steered(wanted) or (wanted, beyond)
            ahead = ""
        answer = drive.ask(self.state, wanted)
        if not wanted.any():
            return None, _cause_of(answer.status)
        cause, nominal = self._objection(answer.nominal, _LOOK_AHEAD, answer), answer.nominal
        if slides and (cause or ahead) and cause not in (_ZONE, _OUTSIDE):
            slid = self._slid(answer, wanted, bool(ahead))
            if slid is not None and (cause or self._apart(slid, nominal) > _SAME):
                return slid, cause or ahead
        if cause:
            return self._between(drive.braked(self.state.sent, drive.dt), nominal), cause
        return nominal, _cause_of(answer.status) or beyond

    def _ahead(self, wanted: np.ndarray, look_ahead: float) -> str:
        """What the lidars see on the way that the command itself leads."""
        v = wanted / max(self.drive.share_of_limits(wanted), 1)
        return self._seen_on(self.drive.way(self.state, v, look_ahead), v)

    def _seen_on(self, way: Way, v: np.ndarray) -> str:
        if self.lidars is None:
            return ""
        return self.lidars.objection(way, self.state.pose[2], self.drive.margin(v), self.now)

    def _steered(self, wanted: np.ndarray) -> tuple[np.ndarray, str] | None:
        """A command for a differential drive, bent by the least that leads past what is ahead.

        The filter's own answer would mostly brake, and leave the base facing a wall.
        """
        wanted = wanted / max(self.drive.share_of_limits(wanted), 1)
        for bend in _BENDS:
            if not self._ahead(bent := wanted + np.array([0, bend * wanted[0]]), 2 * _STEER_AHEAD):
                return bent, _STEERED
        return None

    def _slid(self, answer: Answer, wanted: np.ndarray, heeds_scans: bool) -> np.ndarray | None:
        """Where the filter steers, and as near the commanded speed as is clear."""
        drive, linear = self.drive, self.drive.linear
        if self.lidars is not None and heeds_scans:
            answer = drive.ask(self.state, wanted, self.lidars.around(self.state.pose, self.now))
        if answer.status:
            return None
        slid = _no_faster(answer.filtered, answer.nominal, wanted, linear)
        if self._objection(slid, 0.0 if heeds_scans else _LOOK_AHEAD):
            return None
        if not heeds_scans:
            return slid
        # Among noisy readings, the filter slows even for what it would pass.
        heading = slid[linear] if slid[linear] @ wanted[linear] > _SAME**2 else wanted[linear]
        aim = slid.copy()
        aim[linear] = heading * (heading @ wanted[linear]) / (heading @ heading)
        quick = drive.step(self.state.sent, slid, aim)
        if not self._objection(quick, _LOOK_AHEAD):
            return quick
        return slid if (found := self._between(slid, quick)) is None else found

    def _apart(self, one: np.ndarray, other: np.ndarray) -> float:
        return float(np.linalg.norm((one - other) / self.drive.accelerations)) / self.drive.dt

    def _objection(self, v: np.ndarray, look_ahead: float, answer: Answer | None = None) -> str:
        """`answer` is the filter's to v, without the scans."""
        if not self.keeps_zones(v):
            return _ZONE
        drive, way = self.drive, self.drive.way(self.state, v, look_ahead)
        if cause := self._seen_on(way, v):
            return cause
        answer = answer or drive.ask(self.state, v)
        if answer.status == Status.OUTSIDE and self._apart(answer.nominal, v) <= _SAME:
            here, there = drive.room(way.poses[0]), drive.room(way.poses[-1])
            return "" if here < min(there, drive.margin(0 * v) - drive.error) else _OUTSIDE
        if answer.status or self._apart(answer.filtered, v) <= _SAME:
            return _cause_of(answer.status)
        is_near = drive.room(way.poses[-1]) < np.linalg.norm(way.travel) + drive.margin(v)
        return _REGION if is_near or drive.share_of_limits(v) < 1 / 2 else _LIMITS

    def _between(self, slow: np.ndarray, quick: np.ndarray) -> np.ndarray | None:
        """The velocity nearest `quick`, on the line from `slow`, to which nothing objects."""
        low, high, found = 0.0, 1.0, None
        for _ in range(_HALVINGS):
            v = slow + (share := (low + high) / 2) * (quick - slow)
            if self._objection(v, _LOOK_AHEAD):
                high = share
            else:
                low, found = share, v
        return found


def _no_faster(
    v: np.ndarray, nominal: np.ndarray, wanted: np.ndarray, linear: np.ndarray
) -> np.ndarray:
    """`v`, with no travel that is faster than the command, or against it."""
    v, speed = v.copy(), np.linalg.norm(wanted[linear])
    ahead, most = wanted[linear] / speed, max(speed, np.linalg.norm(nominal[linear]))
    v[linear] += ahead * max(min(nominal[linear] @ ahead, 0) - v[linear] @ ahead, 0)
    v[linear] *= most / max(most, np.linalg.norm(v[linear]))
    return v


def _cause_of(status: int) -> str:
    return _OUTSIDE if status == Status.OUTSIDE else said_of(status).rstrip(".")
