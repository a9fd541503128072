"""A limit on the risk, in place of a guarantee for the worst case."""

import dataclasses
import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._design import design
from .._evaluate.evaluation import evaluate_job
from .._evaluate.job import make_job
from .._evaluate.launcher import Launcher
from .._filter import SafetyFilter
from .._risk.estimate import risk_of
from .._simulate import Uncertainty
from .._simulate.experiment import Experiment
from .parameters import Selectors
from .search import search
from .trials import Trials

_CONFIDENCE = 0.99  # of each check, so that 95% is left after five
_EXPECTED = 20  # unsafe runs in a check, were the risk just at its limit
_MOST_RUNS = 100_000
_CAUTIONS = (1, 5, 100, 1e4)  # after a failed check, the search aims this far below the risk


def without_margins(filt: SafetyFilter) -> SafetyFilter:
    """The filter designed again for what it predicts, such as a delay, but for nothing random."""
    safe_set, world = filt.safe_set, filt.uncertainty
    if world is None or safe_set._bounds is None or np.any(safe_set._bounds.offset):
        return filt
    if not safe_set._backup.brakes:  # Its margins are stand-offs, which the search scales with ε.
        return filt
    calm = eqx.tree_at(
        lambda w: (w.plant, w.spread, w.disturbance, w.noise),
        world,
        (None, {}, None, None),
        is_leaf=lambda leaf: leaf is None,
    )
    return design(
        filt.system,
        safe_set.region,
        inputs=filt.inputs,
        velocity=safe_set.velocity,
        dt=filt.dt,
        rule="brake" if safe_set.braking is None else "bounded",
        constraints=safe_set.constraints,
        uncertainty=calm,
        union=filt.union,
        solver=filt.solver,
        cost=filt.cost,
    )


def is_covered(experiment: Experiment) -> bool:
    """Whether the certificate speaks of the world that the runs have."""
    worlds = Uncertainty(), experiment.filt.uncertainty
    is_own = experiment.plant is None and experiment.draws is None
    return is_own and any(eqx.tree_equal(experiment.world, w) for w in worlds)


def meet_risk(
    given: Experiment, chosen: Selectors, trials: Trials, risk: float, x0: Array | None
) -> tuple[Experiment, list[tuple], float | None]:
    """The best filter that new runs show to be within `risk`, the search's rows, and its bound."""
    tuned, rows = dataclasses.replace(given, filt=without_margins(given.filt)), []
    keys = jax.random.split(trials.report_key, len(_CAUTIONS) + 1)
    bounds: list[float | None] = []

    def is_within(experiment: Experiment) -> bool:
        bound, runs = _risk_bound(experiment, x0, risk, keys[len(bounds)])
        bounds.append(bound)
        trials.rollouts += runs
        return (bound or 0) <= risk

    for caution in _CAUTIONS:
        tuned, more = search(tuned, chosen, trials, risk / caution)
        rows += more
        if is_within(tuned):
            bound, (old, new) = bounds[-1], (trials.judge(one, True)[0] for one in (given, tuned))
            if not new <= old and is_within(given):
                return given, rows, bounds[-1]
            return tuned, rows, bound
    if is_within(given):
        return given, rows, bounds[-1]
    raise ValueError(
        f"No setting was found with a risk of at most {risk:g}: the least bound was "
        f"{min(filter(None, bounds)):.3g}. See which limit breaks with evaluate, then raise the "
        "input limits or design for the uncertainty."
    )


def _risk_bound(
    experiment: Experiment, x0: Array | None, risk: float, key: PRNGKeyArray
) -> tuple[float | None, int]:
    """An upper bound from new runs, and their number. None if a search found no way to fail."""
    runs = math.ceil(_EXPECTED / risk)
    if runs <= _MOST_RUNS:
        x0 = None if x0 is None else x0[np.arange(runs) % len(x0)]
        launcher = Launcher(make_job(experiment, key, runs, x0, None))
        return evaluate_job(launcher, _CONFIDENCE).upper_bound, runs
    job = make_job(experiment, key, None, x0, None)._replace(runs=_MOST_RUNS)
    found = risk_of(job, 2 * _CONFIDENCE - 1)
    return None if found.probability is None else found.interval[1], found.runs
