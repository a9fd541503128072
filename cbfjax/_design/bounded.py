"""Choose a braking set, and the γ and stand-off that suit it."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._certify.effort import searched_effort
from .._certify.errors import Errors, errors_of
from .._certify.extents import extents
from .._certify.shape import deepest_shrink, top_speeds
from .._certify.survey import Survey
from .._filter import Gains, SafetyFilter
from .._filter.filter import with_safe_set
from .._filter.guarded import SHORT_HOLD
from .._geometry import cell_boxes, widest_margin
from .._limits import Ball, Limits, scaled
from .._robots.robot import Robot
from .._sides import Sides
from .._stopping.bounds import NOISE_DRIFT
from .._systems.multirotor import Multirotor
from .._uncertainty import Uncertainty
from .ellipsoid import Braking, Fitter

BRAKING_SHARE = 0.95  # of the inputs; the rest leaves the program room around the brake
# γ, times the time T to stop from top speed. The gentle end of the brake adds 1/(γT)² to the
# stopping distance, a quarter of a percent here; a higher γ only makes the last holds harsher.
_SHARPNESS = 20.0
_MOST_GAMMA_DT = 0.5  # the proof allows 2, but then the last of the speed goes in a single hold
STAND_OFF = 0.01  # of the stopping distance, and at most of the narrowest cell or passage
_UNLIKE = 5.0  # a ratio of two axes' ranges, beyond which one stand-off cannot serve both
_DRIFTING_ALPHA = 4.0  # in units of γ; it bounds the change of speed in one hold
# Undoing a push takes the share κ·horizon of it again, and noise in v takes 3κ times itself.
# So a lower γ leaves more of the input for braking, and pays with 1/(2γ²T) of stopping distance
# and a slower last approach. γ is lowered until the first is at most _MOST_LEAD of the push and
# _LEAD_SHARE of the input, and the second at most _NOISE_SHARE of the input.
_MOST_LEAD, _LEAD_SHARE, _NOISE_SHARE = 0.4, 0.17, 0.12
# Under a lag T, a push w also holds the robot T·w/γ off a wall at rest, so γ is worth more: undoing
# may take this much of the push again, and this share of what the push leaves of each input.
_LAGGED_LEAD, _LAGGED_SHARE = 0.6, 0.4
_CAUTIONS = (0.7, 0.45, 0.25, 0.12)  # shares of the braking, tried under a wrong model


class Unmet(ValueError):
    """The inputs cannot stop the system."""


class Plan(NamedTuple):
    braking: Limits | None
    velocity: Limits | None
    gamma: float
    errors: Errors | None = None


def plan_for(base: SafetyFilter, world: Uncertainty | None, share: float = 1.0) -> Plan:
    """The brake for `base`, in a world whose uncertainty is `share` of the stated one."""
    # A multirotor's drag helps it to brake, and `_check_drag` refuses one that is too strong.
    is_point = base.system._point_mass is not None or type(base.system) is Multirotor
    if not len(Sides.of(base.inputs, base.system.m).available):
        return _unlimited(base, world, share)
    if is_point and (world is None or not world._has_wrong_model):
        plan = _for_point(base, world, share)
        _check_drag(base, plan)
        return plan
    return _by_search(base, world, share)


def _check_drag(base: SafetyFilter, plan: Plan) -> None:
    """To stop along a straight line, the inputs must balance the drag across it."""
    if not isinstance(base.system, Multirotor) or base.system.drag is None:
        return
    filt = with_safe_set(base, gamma=plan.gamma, velocity=plan.velocity, braking=plan.braking)
    reserve = None if plan.errors is None else plan.errors.reserve(plan.gamma, base.dt or 0.0)
    if not (effort := searched_effort(filt, jax.random.key(0), reserve=reserve)).is_met:
        raise Unmet(
            f"The drag at top speed is too strong: to brake along a line needs {effort}. "
            "A lower velocity has less."
        )


def _gamma(base: SafetyFilter, widths: np.ndarray, radii: np.ndarray) -> float:
    assert base.dt is not None
    bounded = np.isfinite(radii) & np.isfinite(widths)
    times = widths[bounded] / radii[bounded]
    return float(min(_SHARPNESS / times.max(initial=1e-12), _MOST_GAMMA_DT / base.dt))


def _calmer(gamma: float, dt: float, errors: Errors, pushed: float, noisy: float) -> float:
    """γ for a push that takes the share `pushed` of the inputs, and noise that takes `noisy`·κ."""
    rates = [math.inf]
    if errors.missed:  # A brake that stays on must not reverse.
        gamma = min(gamma, BRAKING_SHARE / (dt * (errors.missed + 1)))
    if pushed > 0:
        rates.append(min(_MOST_LEAD, _LEAD_SHARE / pushed) / errors.horizon(dt))
    if noisy > 0:
        rates.append(_NOISE_SHARE / (NOISE_DRIFT * noisy))
    return min(gamma, 1 / max(1 / min(rates) - dt / 2, 1e-12))


def _unlimited(base: SafetyFilter, world: Uncertainty | None, share: float) -> Plan:
    assert base.dt is not None
    gamma = _MOST_GAMMA_DT / base.dt
    if world is None:
        return Plan(None, base.safe_set.velocity, gamma)
    gamma /= 1 + round(world.delay / base.dt) + world.missed
    widths = top_speeds(base.safe_set, None, gamma)
    errors = errors_of(world, base, widths, gamma * widths).times(share)
    return Plan(None, base.safe_set.velocity, gamma, errors)


def _for_point(base: SafetyFilter, world: Uncertainty | None, share: float) -> Plan:
    assert base.inputs is not None and base.dt is not None
    n, mass, dt = base.system.n, float(base.system._point_mass or 1), base.dt
    inputs, velocity = Sides.of(base.inputs, n), base.safe_set.velocity
    if np.any(inputs.available <= 0):
        raise Unmet("The inputs must have 0 strictly inside them, or the robot cannot stop.")
    errors = None if world is None else errors_of(world, base, np.ones(n), np.ones(n)).times(share)
    if errors is None or errors.is_exact:
        braking = scaled(base.inputs, BRAKING_SHARE / mass)
        radii = _inscribed(inputs, finite=False) * BRAKING_SHARE / mass
        gamma = _gamma(base, top_speeds(base.safe_set, braking), radii)
        return Plan(
            braking, velocity, _calmer(gamma, dt, errors, 0, 0) if errors else gamma, errors
        )

    def left(reserve: np.ndarray) -> np.ndarray:
        sides = inputs.less((1 - BRAKING_SHARE) * inputs.available + inputs.taken_by(reserve))
        if np.any(sides.available <= 0):
            raise Unmet("The uncertainty takes all of the input.")
        return _inscribed(sides) / mass

    radii = left(errors.force)
    if errors.lag is not None:
        spare = (
            BRAKING_SHARE * inputs.available / np.maximum(inputs.taken_by(errors.force), 1e-12) - 1
        )
        rate = min(_LAGGED_LEAD, _LAGGED_SHARE * spare.min()) / errors.horizon(dt)
        gamma = min(
            _gamma(base, top_speeds(base.safe_set, Ball(radii)), radii), 1 / (1 / rate - dt / 2)
        )
        gamma = _calmer(gamma, dt, errors, 0, float(np.linalg.norm(errors.noise[1] / radii)))
        return Plan(Ball(left(errors.reserve(gamma, dt))), velocity, gamma, errors)
    shares = (float(np.linalg.norm(b / radii)) for b in (errors.push, errors.noise[1]))
    gamma = _calmer(
        _gamma(base, top_speeds(base.safe_set, Ball(radii)), radii), dt, errors, *shares
    )
    radii = left(errors.reserve(gamma, dt, lead=False))
    radii = radii * (1 - errors.lead(gamma, dt) * np.linalg.norm(errors.push / radii))
    if radii.min() <= 0:
        raise Unmet("The uncertainty takes all of the input.")
    # The margins must not grow while a push is undone near rest.
    gamma = min(
        gamma, 0.99 / max(np.linalg.norm(errors.push / radii) * dt * (errors.holds + 1), 1e-12)
    )
    return Plan(Ball(radii[0] if np.ptp(radii) == 0 else radii), velocity, float(gamma), errors)


def _inscribed(sides: Sides, finite: bool = True) -> np.ndarray:
    """The radii of a large ellipsoid within the sides."""
    axes = np.eye(sides.c.shape[1])
    radii = np.minimum(*(sides.share_within(0 * axes, sign * axes) for sign in (1, -1)))
    if not finite:
        return radii
    radii = np.minimum(radii, _SHARPNESS * radii.min())
    taken = [np.linalg.norm(sides.c * radii, axis=1), np.max(sides.weights * radii, axis=1)]
    return radii / np.max(np.concatenate(taken) / sides.available)


def _by_search(base: SafetyFilter, world: Uncertainty | None, share: float) -> Plan:
    assert base.dt is not None
    dt, inputs = base.dt, Sides.of(base.inputs, base.system.m)
    usable = inputs.less((1 - BRAKING_SHARE) * np.abs(inputs.available))
    fitter = Fitter(base.system, Survey(base.safe_set.region, 0), usable)
    nominal = fitter.best(base.safe_set.velocity, quick=world is not None)
    if nominal is None:
        raise Unmet("The inputs cannot hold the system still everywhere in the region.")
    gamma = _gamma(base, nominal.widths, nominal.radii)
    if world is None:
        return Plan(Ball(nominal.radii), nominal.velocity, gamma)

    def under(caution: float) -> tuple[Braking | None, Errors, float]:
        most = caution * nominal.radii
        errors = errors_of(world, base, nominal.widths, most).times(share)
        sizes = np.maximum(np.abs(inputs.available), 1e-12)
        shares = (
            float(np.max(inputs.taken_by(b) / sizes)) for b in (errors.force, errors.noise_force)
        )
        calm = _calmer(gamma, dt, errors, *(4 * one for one in shares))
        left = usable.less(inputs.taken_by(errors.reserve(calm, dt)))
        found = fitter._replace(inputs=left).best(base.safe_set.velocity)
        if found is not None and errors.acceleration is not None:
            found = found._replace(radii=np.minimum(found.radii, most))
        return found, errors, calm

    best: tuple[Braking, Errors, float] | None = None
    for caution in _CAUTIONS if world._has_wrong_model else (1.0,):
        if best is not None and best[0].time <= nominal.time / caution:
            break
        found, errors, calm = under(caution)
        if found is not None and (best is None or found.time < best[0].time):
            best = found, errors, calm
    if best is None:
        raise Unmet("What the uncertainty leaves of the inputs cannot stop the system.")
    found, errors, calm = best
    gamma = min(calm, _gamma(base, found.widths, found.radii))
    return Plan(Ball(found.radii), found.velocity, gamma, errors)


def stand_offs(base: SafetyFilter, plan: Plan, lever: float) -> np.ndarray:
    """For each axis. A robot's short axis, such as a finger, does not set that of the others."""
    lower, upper = cell_boxes(base.safe_set.region)
    own = STAND_OFF * np.max(upper - lower, axis=0) / 2
    # A continuous joint's range says nothing of the robot's size.
    is_short = own * _UNLIKE < min(own.max(), STAND_OFF * np.pi)
    if not (isinstance(base.system, Robot) and is_short.any()):
        return np.full(len(own), lever * fitting_stand_off(base, plan))
    usual = lever * fitting_stand_off(base, plan, min(own[~is_short].min(), STAND_OFF * np.pi))
    return np.where(is_short, np.minimum(own, usual), usual)


def fitting_stand_off(base: SafetyFilter, plan: Plan, most: float | None = None) -> float:
    """Small beside the stopping distance, so that it suits a room and a field alike."""
    assert base.dt is not None
    region, n = base.safe_set.region, base.system.n
    most = most or min(STAND_OFF * widest_margin(region), deepest_shrink(base.safe_set) / 2)
    radii = extents(plan.braking, n)
    if not np.isfinite(radii).any():
        return most
    widths, radii = (
        side[np.isfinite(radii)] for side in (top_speeds(base.safe_set, plan.braking), radii)
    )
    if base._drifts and base.dt > SHORT_HOLD:
        return most
    # The guard may use half of it, which must cover what a linearisation misses in one hold.
    return float(
        min(most, max(STAND_OFF * np.max(widths**2 / radii) / 2, radii.max() * base.dt**2))
    )


def with_fixed_gains(filt: SafetyFilter) -> SafetyFilter:
    """α for a guarded call. Where nothing drifts, a barrier may be used up in one hold."""
    assert filt.dt is not None
    alpha = 1 / filt.dt
    if filt._drifts:
        slowest = _SHARPNESS if filt.safe_set.braking is None else _DRIFTING_ALPHA
        alpha = min(alpha, slowest * float(filt.safe_set.gamma))
    return dataclasses.replace(filt, gains=Gains(jnp.asarray(alpha), 1.0, alpha, 1.0))
