"""The claims about a filter's braking set and constraints."""

import math

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._filter import SafetyFilter
from .._systems.builtin import DoubleIntegrator
from . import actuation
from .bounded import top_speeds
from .certificate import ESTIMATED, PROVED, REFUTED, Claim, listed, show
from .sides import Sides, most_taken
from .survey import Points, Survey, dynamics, inputs_for

_ROUNDS = 60


def braking_claim(filt: SafetyFilter, key: PRNGKeyArray, samples: int) -> Claim:
    """Whether the bounded brake lies within the input limits."""
    inputs = Sides.of(filt.inputs, filt.system.m)
    if isinstance(filt.system, DoubleIntegrator):
        needed = float(filt.system.mass) * most_taken(inputs, filt.safe_set.braking)
        if np.all(needed <= inputs.available):
            figures = tightest(inputs, needed)
            text = "The brake needs at most {needed:.4g} of the {available:.4g} available."
            text = text.format(**figures) if len(needed) else "The input is unlimited."
            return Claim("input", PROVED, text, figures=figures)
    state, figures = strained_state(filt, key, np.zeros(filt.system.m))
    text = "The brake needs {needed:.4g} of the {available:.4g} available".format(**figures)
    text += f", at x = {show(state)}"
    if not math.isfinite(figures["needed"]):
        text = f"The dynamics are not finite at x = {show(state)}. Mend them, or the region."
    elif figures["needed"] <= figures["available"]:
        text += " (a search over the safe set)."
        return Claim("input", ESTIMATED, text, True, listed(state), figures)
    else:
        fix = "Shrink the braking set or the speed limits, or let design() choose them."
        text += f". {actuation.holding_problem(filt, key, samples) or fix}"
    return Claim("input", REFUTED, text, True, listed(state), figures)


def tightest(inputs: Sides, needed: np.ndarray) -> dict[str, float]:
    if not len(needed):
        return {"needed": 0.0, "available": math.inf}
    row = int(np.argmax(_excess(inputs, needed)))
    return {"needed": float(needed[row]), "available": float(inputs.available[row])}


def _excess(inputs: Sides, needed: np.ndarray) -> np.ndarray:
    sizes = np.abs(inputs.available)
    return (needed - inputs.available) / np.where(sizes > 0, sizes, 1)


def strained_state(
    filt: SafetyFilter, key: PRNGKeyArray, reserve: np.ndarray
) -> tuple[np.ndarray, dict[str, float]]:
    """Where the brake, plus a `reserve` of each input, comes nearest a limit or is most past it."""
    safe_set, n, inputs = filt.safe_set, filt.system.n, Sides.of(filt.inputs, filt.system.m)
    gamma, braking, dt = float(safe_set.gamma), Sides.of(safe_set.braking, n), filt.dt or 0.0
    survey = Survey(safe_set.region, int(jax.random.randint(key, (), 1, 2**30)))

    def stoppable(points: Points) -> Points:
        """Slowed until z is in the cell: μ·τ(μv) is at most `reach`."""
        reach = survey.reach(*points, float(safe_set.epsilon) / gamma)
        time = np.maximum(braking.gauge(-points.v), 1e-30)
        firm = np.sqrt(np.maximum(2 * reach * time - 1 / gamma**2, 0)) / time
        share = np.minimum(np.where(gamma**2 * reach * time <= 1, gamma * reach, firm), 1)
        return points._replace(v=share[:, None] * points.v)

    def needed(points: Points) -> np.ndarray:
        _, q, v = stoppable(points)
        time, gentle = braking.gauge(-v), 1 / gamma + dt / 2
        # A robot among people must come to rest, so it brakes at full effort to the end.
        firm = safe_set.constraints and safe_set.braking is not None
        drifts, gains = dynamics(filt.system, q, v)
        u = inputs_for(gains, -v / np.maximum(time, dt if firm else gentle)[:, None] - drifts)[0]
        return np.where(np.isfinite(u).all(axis=1)[:, None], inputs.used(u), np.inf)

    def score(points: Points) -> np.ndarray:
        excess = _excess(inputs, needed(points) + inputs.taken_by(reserve))
        return excess.max(axis=1, initial=-1)

    widths = top_speeds(filt, safe_set.braking, gamma)
    worst = survey.climb(score, Sides.of(safe_set.velocity, n), widths, _ROUNDS)[1]
    figures = tightest(inputs, needed(worst)[0] + inputs.taken_by(reserve))
    return np.hstack(stoppable(worst)[1:])[0], figures


def constraints_claim(filt: SafetyFilter, key: PRNGKeyArray) -> Claim:
    safe_set = filt.safe_set
    kinds = ", ".join(type(one).__name__ for one in safe_set.constraints)
    try:
        safe_set.sample(key, 1)
    except ValueError:
        text = f"No state was found that meets {kinds}. Check the body against its surroundings."
        return Claim("constraints", REFUTED, text)
    text = f"{kinds}: the guard tests the whole of each next stopping segment"
    guessed = sorted({one._estimated for one in safe_set.constraints if one._estimated})
    if guessed:
        text += (
            f", but {' and '.join(guessed)} is estimated from samples. Give curvature= for a proof."
        )
        return Claim("constraints", ESTIMATED, text)
    return Claim("constraints", PROVED, text + ".")
