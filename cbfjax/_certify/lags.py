"""From an uncertainty's lag to the filter's model of it, that model's error, and the margins."""

import functools
import math

import jax.numpy as jnp
import numpy as np

from .._filter import SafetyFilter
from .._limits import Box, parts_of
from .._refusals import Refusal
from .._stopping.lag import Lag
from .._systems.multirotor import Multirotor
from .._uncertainty import Uncertainty
from .extents import extents
from .shape import top_speeds

# Of the gap T·a between the two velocities. It covers a plant that is integrated numerically.
_SPEED_SPARE = 0.01
# A push w moves the point at the speed T·w, which strays by 2T/e on average; and bends it, by ½.
_STRAYING = 0.5 + 2 / math.e


def check_lag(filt: SafetyFilter) -> None:
    if filt.system._point_mass is None and type(filt.system) is not Multirotor:
        raise Refusal.NONLINEAR_LAG.error()
    if not np.isfinite(extents(filt.inputs, filt.system.m)).all():
        raise ValueError("The margin for a lag grows with the input: give limits on every input.")


def _step_response(lag: np.ndarray, smoothing: float, t: np.ndarray) -> np.ndarray:
    first, second = np.maximum(lag, 1e-9), max(smoothing, 1e-9) * (1 + 1e-6)
    return 1 - (first * np.exp(-t / first) - second * np.exp(-t / second)) / (first - second)


def lag_model(world: Uncertainty, filt: SafetyFilter) -> tuple[np.ndarray, float, np.ndarray]:
    """The lags and the smoothing that the filter has or will get; and the error in the input.

    The error is the largest input times the L1 gap between two impulse responses. These cross
    once, so that is twice the largest gap between the step responses.
    """
    m, own, dt = filt.system.m, filt._lag, filt.dt or 0.0
    ends = [np.broadcast_to(np.asarray(end, float), m) for end in world.lag or (0.0, 0.0)]
    times, smoothing = np.sqrt(ends[0] * ends[1]), world.smoothing
    if own is not None:
        times, smoothing = (
            np.asarray(own.times, float),
            float(0 if own.smoothing is None else own.smoothing),
        )
    t = np.geomspace(1e-7, 10, 4000)[:, None] * max(np.max([times, *ends]), smoothing)
    gaps = [_step_response(end, smoothing, t) - _step_response(times, smoothing, t) for end in ends]
    share = 2 * np.max(np.abs(gaps), axis=(0, 1))
    share = np.where(np.isclose(ends, times, rtol=1e-6, atol=0).all(axis=0), 0, share)
    if smoothing:  # The smoothed command is held, which misplaces the point by dt³·jerk/12 a hold.
        share += dt**2 / (6 * smoothing * (times + smoothing))
    return times, smoothing, share * extents(filt.inputs, m)


def lag_margins(filt: SafetyFilter, times: np.ndarray, smoothing: float, push: np.ndarray) -> Lag:
    system, safe_set, total = filt.system, filt.safe_set, times + smoothing
    most = extents(filt.inputs, system.m) / float(system._point_mass or 1)
    speeds, longest = top_speeds(safe_set, Box(-most, most)), total.max()
    if isinstance(system, Multirotor) and system.drag is not None:
        most = most + np.asarray(system.drag) * speeds
    margin = (most / 2 + _STRAYING * push) * longest**2 + (longest - total) * speeds
    coupled = not all(isinstance(part, Box) for part in parts_of(safe_set.velocity))
    speed_margin = total * (push + _SPEED_SPARE * most) + coupled * (longest - total) * most
    real = functools.partial(jnp.asarray, dtype=safe_set.gamma.dtype)
    return Lag(
        real(times),
        real(smoothing) if smoothing else None,
        real(margin),
        real(speed_margin),
        real(total * most),
    )
