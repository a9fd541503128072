"""What the brake asks of the input across the safe set: in closed form, or by a search."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._filter import SafetyFilter
from .._sides import Sides
from .._stopping.brake import brake_rate
from .._systems.multirotor import Multirotor
from .certificate import listed
from .extents import most_taken
from .shape import fastest, fastest_along, shrink_of, top_speeds
from .survey import BATCH, Points, Survey, dynamics, inputs_for

SAMPLES = 4096
_ROUNDS = 60


class Effort(NamedTuple):
    """In the input limit that is strained most. Without limits, `needed` is ‖u‖."""

    needed: float
    available: float
    state: list[float] | None = None

    @staticmethod
    def against(inputs: Sides, needed: np.ndarray, state: list[float] | None = None) -> "Effort":
        if not len(needed):
            return Effort(0.0, math.inf, state)
        row = int(np.argmax(_excess(inputs, needed)))
        return Effort(float(needed[row]), float(inputs.available[row]), state)

    @property
    def is_met(self) -> bool:
        return math.isfinite(self.needed) and self.needed <= self.available

    @property
    def figures(self) -> dict[str, float]:
        return {"needed": self.needed, "available": self.available}

    def __str__(self) -> str:
        if math.isinf(self.available):
            return f"{self.needed:.4g} of an unlimited input"
        return f"{self.needed:.4g} of the {self.available:.4g} available"


def _excess(inputs: Sides, needed: np.ndarray) -> np.ndarray:
    """As a share of each limit, so that a wrist's strain compares with a shoulder's."""
    sizes = np.abs(inputs.available)
    return (needed - inputs.available) / np.where((sizes > 0) & (sizes < np.inf), sizes, 1)


def _limits_of(filt: SafetyFilter) -> Sides:
    inputs = Sides.of(filt.inputs, filt.system.m)
    unlimited = inputs._replace(weights=np.ones((1, filt.system.m)), radii=np.array([np.inf]))
    return inputs if len(inputs.available) else unlimited


def braking_bound(filt: SafetyFilter, inputs: Sides) -> np.ndarray:
    """A bound on the acceleration that the brake asks for along each side of the `inputs`."""
    safe_set = filt.safe_set
    if safe_set.braking is not None:
        return most_taken(inputs, filt.system._braking_applied(safe_set.braking))
    speeds = [*fastest_along(safe_set, -inputs.c), *[fastest(safe_set)] * len(inputs.radii)]
    return float(brake_rate(safe_set.gamma, filt.dt or 0.0)) * np.array(speeds)


def proved_effort(filt: SafetyFilter) -> Effort | None:
    """An upper bound, for a point mass."""
    if (mass := filt.system._point_mass) is None:
        return None
    return Effort.against(inputs := _limits_of(filt), float(mass) * braking_bound(filt, inputs))


def searched_effort(
    filt: SafetyFilter,
    key: PRNGKeyArray,
    samples: int = SAMPLES,
    reserve: np.ndarray | None = None,
    at_rest: bool = False,
) -> Effort:
    """Where the brake, plus a `reserve` of each input, comes nearest a limit or is most past it."""
    safe_set, inputs, dt = filt.safe_set, _limits_of(filt), filt.dt or 0.0
    braking, gentle = Sides.of(safe_set.braking, filt.system.n), 1 / float(safe_set.gamma) + dt / 2
    # A robot among people must come to rest, so it brakes at full effort to the end.
    shortest = dt if safe_set.constraints and safe_set.braking is not None else gentle

    def needed(q: np.ndarray, v: np.ndarray) -> np.ndarray:
        drifts, gains = dynamics(filt.system, q, v)
        times = np.maximum(braking.gauge(-v), shortest)
        if reserve is not None and isinstance(filt.system, Multirotor):
            # Any input that passes the guard will do here, so drag may brake harder than planned.
            slowing = -np.sum(drifts * v, axis=1) / np.maximum(np.sum(v * v, axis=1), 1e-300)
            times = times / np.maximum(slowing * times, 1)
        u = inputs_for(gains, -v / times[:, None] - drifts)[0]
        used = np.where(np.isfinite(u).all(axis=1)[:, None], inputs.used(u), np.inf)
        return used if reserve is None else used + inputs.taken_by(reserve)

    def score(q: np.ndarray, v: np.ndarray) -> np.ndarray:
        unlimited = np.isinf(inputs.available).any()
        return (needed(q, v) if unlimited else _excess(inputs, needed(q, v))).max(axis=1)

    q, v = hardest_state(filt, score, key, samples, at_rest)[1:]
    return Effort.against(inputs, needed(q, v)[0], listed(np.hstack([q, v])[0]))


def hardest_state(
    filt: SafetyFilter,
    score: Callable[[np.ndarray, np.ndarray], np.ndarray],
    key: PRNGKeyArray,
    samples: int,
    at_rest: bool = False,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The highest `score(q, v)` found among the states that can stop in the region; and (q, v)."""
    safe_set, n, gamma = filt.safe_set, filt.system.n, float(filt.safe_set.gamma)
    survey = Survey(safe_set.region, int(jax.random.randint(key, (), 1, 2**30)))
    braking, speeds = Sides.of(safe_set.braking, n), Sides.of(safe_set.velocity, n)

    def stoppable(points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Slowed until z is in the cell: μ·τ(μv) is at most `reach`."""
        reach = survey.reach(*points, (1 + 1e-9) * shrink_of(safe_set))
        time = np.maximum(braking.gauge(-points.v), 1e-30)
        firm = np.sqrt(np.maximum(2 * reach * time - 1 / gamma**2, 0)) / time
        share = np.minimum(np.where(gamma**2 * reach * time <= 1, gamma * reach, firm), 1)
        return points.q, share[:, None] * points.v

    widths = np.zeros(n) if at_rest else top_speeds(safe_set, safe_set.braking, gamma)
    rounds = max(_ROUNDS, samples // BATCH)
    highest, points = survey.climb(lambda one: score(*stoppable(one)), speeds, widths, rounds)
    return highest, *stoppable(points)
