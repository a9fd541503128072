"""Choose γ, ε and the gains for the paper's brake."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

from .._certify import actuation, shape
from .._certify.boundary import boundary_claim
from .._certify.certificate import REFUTED
from .._certify.effort import SAMPLES, Effort, proved_effort, searched_effort
from .._certify.hold import hold_claim
from .._filter import Gains, SafetyFilter
from .._filter.filter import NO_BRAKE, with_safe_set
from .._limits import room
from .._safe_set import SafeSet

_SHRINK = 0.02  # ε/γ, as a share of the narrowest cell or passage
_ALPHA = 20.0  # alpha_min, in units of γ
_GAMMA_SHARE = 0.99  # of the largest γ that passes, so that rounding cannot matter
_INPUT_SPARE = 0.04  # of each input limit, kept back where a search may have missed the peak
_HOLD_ATTEMPTS = 10

Family = Callable[[float], SafetyFilter]


def design_for_paper_brake(
    base: SafetyFilter,
    rule: str,
    epsilon: float | None,
    stand_off: float | None,
    most: float = math.inf,
) -> SafetyFilter:
    """`base` with nearly the largest γ that certifies, a fitting ε, and gains to scale."""
    region, velocity = base.safe_set.region, base.safe_set.velocity
    deepest = shape.deepest_shrink(base.safe_set)
    widest = shape.widest_margin(region)
    shrink = stand_off or fitting_shrink(base.safe_set)
    # With a fixed ε, a lower γ than this would close a passage.
    least = 1e-6 if epsilon is None else 1.01 * epsilon / widest

    def family(gamma: float) -> SafetyFilter:
        fitting = gamma * shrink
        if velocity is not None and stand_off is None:
            # At a wall the robot must be allowed to move inward at the speed ε.
            fitting = min(fitting, float(room(velocity, jnp.zeros(region.dim))) / 4)
        return with_safe_set(base, gamma=gamma, epsilon=epsilon or fitting)

    gamma = largest_gamma(family, least, most, rule)
    if math.isinf(gamma):
        raise ValueError("Nothing bounds gamma: give inputs or dt, or choose gamma in SafeSet.")
    for _ in range(_HOLD_ATTEMPTS):
        filt = _with_gains(family(gamma))
        hold = hold_claim(filt, jax.random.key(0))
        if hold.status != REFUTED and not hold.figures.get("excursions"):
            return filt
        at_walls = not hold.figures.get("too_fast")
        if at_walls and not (epsilon or stand_off) and 2 * shrink <= min(deepest / 2, widest / 5):
            shrink *= 2
        elif gamma / 2 >= least:
            gamma = largest_gamma(family, least, gamma / 2, rule)
    raise ValueError(f"No gamma and epsilon cover this dt; lower it. {hold.text}")


def fitting_shrink(safe_set: SafeSet) -> float:
    """An ε/γ that gives up little of the region."""
    return min(_SHRINK * shape.widest_margin(safe_set.region), shape.deepest_shrink(safe_set) / 2)


def largest_gamma(family: Family, least: float, most: float, rule: str = "brake") -> float:
    """Nearly the largest γ in a range at which the input limits suffice."""
    key, dt = jax.random.key(0), family(least).dt
    most = min(most, 2 / dt if dt else math.inf)
    if least > most:
        raise ValueError(f"epsilon needs gamma above {least:.4g}, and dt forbids it. Lower one.")
    middle = min(max(1.0, least), most)
    filt = family(middle)
    if not actuation.is_fully_actuated(filt, key, SAMPLES):
        return _largest_by_boundary(family, least, most)
    if filt.inputs is None:
        return most
    spare = 0.0 if proved_effort(filt) or rule == "paper" else _INPUT_SPARE

    @functools.cache
    def excess(gamma: float) -> float:
        needed, available, _ = _effort(family(gamma), rule)
        usable = min(available * (1 - spare), available * (1 + spare))
        return needed - usable if math.isfinite(needed) else math.inf

    low = high = middle
    while excess(low) > 0:
        if low <= least:
            raise ValueError(_why_not(family(least), rule))
        high, low = low, max(low / 4 if low > middle / 50 else low / 100, least)
    while excess(high) <= 0:
        if high >= min(most, 1e9):
            return most if math.isinf(most) else max(least, most * _GAMMA_SHARE)
        low, high = high, min(high * 4, most)
    if math.isinf(excess(high)):
        return max(least, _GAMMA_SHARE * _bisect(lambda gamma: excess(gamma) <= 0, low, high))
    return max(least, _GAMMA_SHARE * brentq(excess, low, high, xtol=1e-12, rtol=0.003))


def _effort(filt: SafetyFilter, rule: str) -> Effort:
    key = jax.random.key(0)
    if rule == "paper":
        figures = actuation.theorem_figures(filt, key, SAMPLES)
        return Effort(figures["needed"], figures["available"])
    return proved_effort(filt) or searched_effort(filt, key, SAMPLES)


def _bisect(passes: Callable[[float], bool], low: float, high: float) -> float:
    while high > low * 1.002:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if passes(middle) else (low, middle)
    return low


def _largest_by_boundary(family: Family, least: float, most: float) -> float:
    """Without a brake a lower γ is not always easier, so a range is scanned from the top."""
    key = jax.random.key(0)

    def passes(gamma: float) -> bool:
        return boundary_claim(family(gamma), key, 256).status != REFUTED

    scanned = np.geomspace(min(most, max(100.0, least)), min(most, max(0.01, least)), 28)
    for above, gamma in zip([scanned[0], *scanned], scanned, strict=False):
        if passes(gamma):
            best = max(gamma, _bisect(passes, gamma, above) * (1 - _INPUT_SPARE))
            return float(best)
    claim = boundary_claim(family(float(np.median(scanned))), key, 256)
    raise ValueError(
        f"No gamma from {scanned[-1]:g} to {scanned[0]:g} certifies. {claim.text} {NO_BRAKE}"
    )


def _why_not(filt: SafetyFilter, rule: str) -> str:
    if problem := actuation.holding_problem(filt, jax.random.key(0), SAMPLES):
        return f"No gamma certifies. {problem}"
    effort, gamma = _effort(filt, rule), float(filt.safe_set.gamma)
    fix = 'Use rule="brake"' if rule == "paper" else "Lower epsilon"
    return (
        f"Even at gamma = {gamma:.4g} the {rule} rule needs {effort}, with too little to spare. "
        f"{fix}, or raise the limits."
    )


def _with_gains(filt: SafetyFilter) -> SafetyFilter:
    """Gains free of units: doubling α costs about as much as the hardest brake does."""
    gamma = float(filt.safe_set.gamma)
    gains = actuation.sampled_gains(filt, jax.random.key(0), SAMPLES)
    force = gamma * shape.fastest(filt.safe_set) / np.linalg.norm(gains, axis=(1, 2)).mean()
    alpha = _ALPHA * gamma
    weight = (force / alpha) ** 2
    return dataclasses.replace(filt, gains=Gains(alpha, weight, alpha, weight))
