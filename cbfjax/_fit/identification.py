"""Fit v̇ = a − drag·v and ȧ = (u(t − delay) − a)/lag, along each axis, by least squares."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from .._arrays import duration
from .._uncertainty import Uncertainty
from .log import Log, read_columns

_WINDOW = 0.1  # seconds over which accelerations are compared, since a measured velocity is noisy
_SETTLING = 1.0  # seconds at the start that are left out: what acted before the log is unknown
_SHORTEST, _LONGEST_GAP, _MOST_DELAY, _LAGS = 5.0, 0.5, 0.3, (1e-3, 3.0)  # seconds
_FINEST = 0.002  # seconds between the samples that are fitted
_SLOWEST = 0.06  # seconds between rows, beyond which a log is likely slower than its loop
_UNSEEN = 0.01  # seconds by which a command may be older than its row
_GRAVITY = 9.81
_SPARE = 1.2  # on top of the largest error in the log
# A log is refused unless twice the lag fits this much worse, and the model explains most of it.
_SHARPNESS, _UNEXPLAINED = 1.2, 0.6


@dataclasses.dataclass(frozen=True, eq=False)
class Identification:
    """What `fit` found. Arrays have one entry for each axis.

    Attributes:
        lag: in seconds.
        delay: in seconds, a whole number of holds.
        drag: in 1/s, for `systems.Multirotor(drag=...)`.
        disturbance: a bound on the acceleration that the model leaves unexplained, wind included.
            It is 1.2 times the largest in the log, so it is no proof.
        ts: the times of `measured` and `modelled`, which are accelerations.
    """

    lag: np.ndarray
    delay: float
    drag: np.ndarray
    disturbance: np.ndarray
    smoothing: float
    dt: float
    names: tuple[str, ...]
    ts: np.ndarray = dataclasses.field(repr=False)
    measured: np.ndarray = dataclasses.field(repr=False)
    modelled: np.ndarray = dataclasses.field(repr=False)

    @property
    def uncertainty(self) -> Uncertainty:
        """For `design`, with the same `dt` and a system that has this drag."""
        return Uncertainty(
            lag=self.lag, delay=self.delay, smoothing=self.smoothing, disturbance=self.disturbance
        )

    def __str__(self) -> str:
        """The tables of a scenario."""
        lag, drag, bound = (
            np.round(one, 4).tolist() for one in (self.lag, self.drag, self.disturbance)
        )
        return (
            f"[system]\ndrag = {drag}\n\n[filter]\ndt = {self.dt:.9g}\n\n"
            f"[uncertainty]\ndesign = true\nlag = {{ lower = {lag}, upper = {lag} }}\n"
            f"delay = {self.delay:.9g}\nsmoothing = {self.smoothing:g}\ndisturbance = {bound}"
        )


def fit(
    log: Log,
    *,
    commands: Sequence[str],
    velocities: Sequence[str] | None = None,
    positions: Sequence[str] | None = None,
    time: str = "t",
    time_unit: float = 1.0,
    dt: float | None = None,
    smoothing: float = 0.0,
    drag: bool = True,
) -> Identification:
    """The lag, the delay and the drag of a robot that takes accelerations, and a bound on the rest.

    Times may be uneven, and a cell may be empty. Each command stays on until the next.

    Args:
        log: a CSV file, or columns by name, such as a dict or a data frame.
        commands: the columns of commanded acceleration, without gravity: one for each axis.
        velocities: those of the measured velocity, in the same frame and order.
        positions: or those of the position, which is noisier.
        time: the column of times, each `time_unit` seconds.
        dt: the filter's hold. By default, the usual time between two commands, up to 0.06 s. The
            log must hold every command, so one that is much slower than `dt` is refused.
        smoothing: for `Uncertainty(smoothing=...)`. Log commands that are as smooth. If they are
            not, the errors are smoothed in their place, which gives a rougher bound.
        drag: if false, any drag counts as a disturbance, as a `DoubleIntegrator` needs.

    ```python
    import numpy as np
    import cbfjax as cj

    t = np.arange(0, 20, 0.01)
    u, a, v = np.sign(np.sin(t**1.5)), np.zeros_like(t), np.zeros_like(t)
    for k in range(len(t) - 1):
        a[k + 1] = u[k] + (a[k] - u[k]) * np.exp(-0.01 / 0.2)
        v[k + 1] = v[k] + 0.01 * (a[k] + a[k + 1]) / 2
    found = cj.fit({"t": t, "u": u, "v": v}, commands=["u"], velocities=["v"])
    assert abs(found.lag[0] - 0.2) < 0.01 and found.disturbance[0] < 0.1
    ```
    """
    motion = positions if velocities is None else velocities
    if motion is None or (positions is not None and velocities is not None):
        raise ValueError("Name the measured columns as either velocities or positions.")
    if isinstance(commands, str) or isinstance(motion, str) or not 0 < len(commands) == len(motion):
        raise ValueError("Give lists of columns: one command and one measurement for each axis.")
    times, *columns = read_columns(log, [time, *commands, *motion])
    times = times * duration("time_unit", time_unit)
    if not (len(times) and np.isfinite(times).all() and np.all(np.diff(times) >= 0)):
        raise ValueError(f"Every row needs a time in {time!r}, and none may be before the last.")
    signals = [
        _signal(*one, times - times[0]) for one in zip([*commands, *motion], columns, strict=True)
    ]
    usual = float(f"{np.median(np.diff(signals[0][0])):.2g}")
    dt, smoothing = _hold(usual, dt), Uncertainty(smoothing=smoothing).smoothing
    for name, (sampled, _) in zip([*commands, *motion], signals, strict=True):
        _check_rate(name, float(np.median(np.diff(sampled))), dt, name in commands)
    step = max(min(dt, np.median(np.diff(signals[-1][0]))), _FINEST)
    grid = np.arange(max(t[0] for t, _ in signals), min(t[-1] for t, _ in signals), step)
    if len(grid) * step < _SHORTEST:
        raise ValueError(
            f"The columns share {len(grid) * step:.3g} s, and {_SHORTEST:g} s are needed."
        )
    axes = [
        _Axis(grid, *sent, np.interp(grid, t, np.gradient(y, t) if velocities is None else y), drag)
        for sent, (t, y) in zip(signals, signals[len(commands) :], strict=False)
    ]
    delays = dt * np.unique(np.round(np.linspace(0, _MOST_DELAY, 61) / dt))
    delay = min(delays, key=lambda delay: sum(np.log(axis.best_lag(delay)[1]) for axis in axes))
    lags, drags, measured, errors = zip(
        *(axis.judged(delay, name) for axis, name in zip(axes, commands, strict=True)), strict=True
    )
    errors, measured = np.transpose(errors), np.transpose(measured)
    bound = _SPARE * np.array(
        [axis.largest(one, smoothing) for axis, one in zip(axes, errors.T, strict=True)]
    )
    ts = grid[-len(errors) :] - _WINDOW / 2
    return Identification(
        np.array(lags),
        float(delay),
        np.array(drags),
        bound,
        smoothing,
        dt,
        (*commands,),
        ts,
        measured,
        measured - errors,
    )


def _hold(usual: float, dt: float | None) -> float:
    if dt is None and usual > _SLOWEST:
        raise ValueError(
            f"The log has a command only every {usual:g} s. If the loop ran faster, the log hides "
            "its delay: log every command (in PX4, list the topics in logger_topics.txt). If "
            f"the loop was this slow, give dt={usual:g}."
        )
    return usual if dt is None else duration("dt", dt)


def _check_rate(name: str, period: float, dt: float, is_command: bool) -> None:
    """A command that is logged late hides as much of the delay, and so does a slow measurement."""
    if period > 1.25 * dt and period > (dt + 1.25 * _UNSEEN if is_command else _SLOWEST):
        own = f", or give dt={period:.2g} if that was the loop's own hold" * is_command
        raise ValueError(
            f"The column {name!r} has a value only every {period:.2g} s, which is too slow to show "
            f"the delay of a loop with dt = {dt:g}. Log it at the loop's rate{own}."
        )


def _signal(name: str, values: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times at which a column has a value, and the last value at each."""
    if np.isinf(values).any():
        raise ValueError(f"The column {name!r} holds an infinity. Cut that part of the log.")
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    last = np.diff(times, append=np.inf) > 0
    if last.sum() < 2:
        raise ValueError(f"The column {name!r} has fewer than two values.")
    if (gaps := np.diff(times)).max() > _LONGEST_GAP:
        raise ValueError(
            f"The column {name!r} has no value for {gaps.max():.3g} s, from "
            f"{times[gaps.argmax()]:.4g} s on. Cut the log there; or, if its times are not in "
            "seconds, give time_unit."
        )
    return times[last], values[last]


def _lagged(inputs: np.ndarray, lag: float, step: float, first: float) -> np.ndarray:
    """The mean output of a first-order lag over each step, for an input that is held."""
    left = np.exp(-step / lag)
    starts = first + lfilter([0, 1 - left], [1, -left], inputs - first, axis=0)
    return inputs + (starts - inputs) * (1 - left) * lag / step


class _Axis(NamedTuple):
    grid: np.ndarray
    sent: np.ndarray  # the times of the commands
    commands: np.ndarray
    velocities: np.ndarray
    has_drag: bool

    def _windowed(self, values: np.ndarray) -> np.ndarray:
        step, sums = self.grid[1] - self.grid[0], np.cumsum(values)
        width = max(1, round(_WINDOW / step))
        return ((sums[width:] - sums[:-width]) / width)[round(_SETTLING / step) :]

    def errors(self, delay: float, lag: float) -> tuple[float, np.ndarray, np.ndarray]:
        """The drag, the measured acceleration, and what the model leaves of it."""
        step, v = self.grid[1] - self.grid[0], self.velocities
        sums = np.cumsum(np.append(0, self.commands[:-1] * np.diff(self.sent)))
        held = np.diff(np.interp(self.grid - delay, self.sent, sums)) / step
        measured, speeds = self._windowed(np.diff(v) / step), self._windowed((v[1:] + v[:-1]) / 2)
        left = measured - self._windowed(_lagged(held, lag, step, held[0]))
        # A steady wind must not pass for drag, so the means are left out. It stays in the error.
        varied = speeds - speeds.mean()
        drag = self.has_drag * max(-(varied @ left) / max(varied @ varied, 1e-12), 0.0)
        return drag, measured, left + drag * speeds

    def spread(self, delay: float, lag: float) -> float:
        return float(self.errors(delay, lag)[2].std()) + 1e-12

    def best_lag(self, delay: float) -> tuple[float, float]:
        found = minimize_scalar(
            lambda log: self.spread(delay, np.exp(log)),
            bounds=np.log(_LAGS),
            options={"xatol": 1e-3},
        )
        return float(np.exp(found.x)), found.fun

    def largest(self, errors: np.ndarray, smoothing: float) -> float:
        """The largest error, had the commands been smoothed so much, counting what they were."""
        steepest = np.max(np.abs(np.diff(self.commands)) / np.diff(self.sent))
        further, step = smoothing - np.ptp(self.commands) / steepest, self.grid[1] - self.grid[0]
        return float(np.abs(_lagged(errors, further, step, 0.0) if further > 0 else errors).max())

    def judged(self, delay: float, name: str) -> tuple[float, float, np.ndarray, np.ndarray]:
        lag, spread = self.best_lag(delay)
        drag, measured, errors = self.errors(delay, lag)
        if abs(abs(errors.mean()) - _GRAVITY) < _GRAVITY / 4:
            raise ValueError(
                f"The command {name!r} is off from the motion by {-errors.mean():.3g} on average, "
                f"so it seems to hold gravity. {'Add' if errors.mean() > 0 else 'Subtract'} "
                f"{_GRAVITY}, so that a hover is 0."
            )
        if (
            self.spread(delay, 2 * lag + _WINDOW) < _SHARPNESS * spread
            or spread > _UNEXPLAINED * measured.std()
        ):
            raise ValueError(
                f"The command {name!r} excites too little to show a lag, or the motion does not "
                "follow it. Log steps of full size in both directions, about one a second, and "
                "check that both columns are in one frame and unit."
            )
        return lag, drag, measured, errors
