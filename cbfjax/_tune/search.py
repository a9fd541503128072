"""The best of a few settings that is still safe enough, found without gradients.

Safety is a limit here and not a term of the loss, and a count of unsafe runs has no slope.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._progress import progress_bar
from .._simulate.experiment import Experiment
from .parameters import Selectors, extract, find_bounds, insert, project
from .trials import Trials

# How far each may move: as logarithms of γ, the stand-off and the braking set; and as the reserve.
RANGES = {"gamma": (-3, 4), "epsilon": (-1.4, 5.5), "braking": (-3, 4), "speed_reserve": (-3, 3)}
_RESERVE_UNIT = 1 / 3
_INERTIA = 0.002  # of the loss, for a move of 1: a setting that gains less stays where it was
_RESOLUTION = 0.03
_SPARE = 0.05  # of a requirement's unit, for the runs that the search did not see
_TAIL = 1 / 8  # of the runs, from which the rarer ones are extrapolated
_ROUNDING = 1e-3  # of the stand-off, or of ε: a limit that is ridden is not broken


class Candidate(NamedTuple):
    experiment: Experiment
    loss: float
    unsafe: int
    rooms: np.ndarray  # under each limit and requirement, in a run as rare as the risk


def search(
    experiment: Experiment,
    chosen: Selectors,
    trials: Trials,
    risk: float | None,
    is_relative: bool = False,
) -> tuple[Experiment, list[tuple]]:
    """The best candidate, and a row of `History` for each.

    With no `risk`, no run may be unsafe. With one, a run that rare must also have room under each
    limit; or, if `is_relative`, as much as with the first filter, provided that its runs were safe.
    """
    from scipy.optimize import NonlinearConstraint, minimize

    moved, ranges = _moves(experiment, chosen)
    steps, safe_set = trials.steps, experiment.filt.safe_set
    stand_off, epsilon = float(safe_set.epsilon / safe_set.gamma), float(safe_set.epsilon)
    tried: dict[tuple[float, ...], Candidate] = {}
    units: list[float] = []  # of each requirement's slack, from the first candidate

    def candidate(move: np.ndarray) -> Candidate:
        if (place := tuple(move)) not in tried:
            loss, outcomes = trials.judge(one := moved(move))
            rooms = np.zeros(2) if risk is None else _rare_rooms(outcomes.approach, risk)
            rooms /= stand_off, epsilon
            if experiment.required is not None:
                slacks = np.maximum(outcomes.slacks(one), -1e9)
                least = slacks.min(axis=0) if risk is None else _rare_rooms(slacks, risk)
                units[:] = units or [_unit(column) for column in slacks.T]
                rooms = np.append(rooms, least / units - _SPARE)
            tried[place] = Candidate(one, loss, int(outcomes.failed.sum()), rooms)
            bar.update()
        return tried[place]

    def merit(move: np.ndarray) -> float:
        change = (candidate(move).loss - first.loss) / (abs(first.loss) or 1)
        return float(
            np.arcsinh(np.nan_to_num(change, nan=1e3, posinf=1e3)) + _INERTIA * move @ move
        )

    def slack(move: np.ndarray) -> np.ndarray:
        one = candidate(move)
        return np.arcsinh([*(one.rooms - least + _ROUNDING), -one.unsafe])

    with progress_bar(steps, "candidate", trials.progress) as bar:
        first = candidate(origin := np.zeros(len(ranges)))
        least = np.minimum(first.rooms, 0) * (is_relative and not first.unsafe)
        if steps > 2:
            minimize(
                merit,
                origin,
                method="COBYQA",
                bounds=ranges,
                constraints=NonlinearConstraint(slack, 0, np.inf),
                options={"maxfev": steps - 1, "final_tr_radius": _RESOLUTION},
            )
    best = min(map(np.array, tried), key=lambda move: (-slack(move).clip(max=0).sum(), merit(move)))
    sets = [(one, one.experiment.filt.safe_set) for one in tried.values()]
    rows = [(one.loss, used.gamma, used.epsilon, one.unsafe, False) for one, used in sets]
    return candidate(best).experiment, rows


def _moves(
    experiment: Experiment, chosen: Selectors
) -> tuple[Callable[[np.ndarray], Experiment], list[tuple[float, float]]]:
    """The experiment as a function of one number for each setting, and the range of each."""
    filt, bounds = experiment.filt, find_bounds(experiment.filt, chosen)
    if filt.dt is not None:  # beyond this the brake overshoots within a hold, and chatters
        calm = max(1 / filt.dt, float(filt.safe_set.gamma))
        bounds = bounds._replace(most_gamma=min(bounds.most_gamma, calm))
    kept = functools.partial(project, filt=filt, bounds=bounds)
    first = kept(extract(experiment, chosen))

    def moved(move: np.ndarray) -> Experiment:
        by = dict(zip(chosen, move.tolist(), strict=True))
        shifts = by | {
            "epsilon": by.get("epsilon", 0) + by.get("gamma", 0),  # γ keeps the stand-off
            "speed_reserve": _RESERVE_UNIT * by.get("speed_reserve", 0),
        }
        parameters = {
            name: [one + shifts[name] for one in old] if name == "braking" else old + shifts[name]
            for name, old in first.items()
        }
        return insert(experiment, chosen, kept(parameters))

    def end(name: str, move: float) -> float:
        unit = _RESERVE_UNIT if name == "speed_reserve" else 1
        old = first[name][0].ravel()[0] if name == "braking" else first[name]
        far = kept(first | {name: [old + move] if name == "braking" else old + unit * move})[name]
        return round(float((far[0] if name == "braking" else far) - old) / unit, 3)

    return moved, [(end(name, RANGES[name][0]), end(name, RANGES[name][1])) for name in chosen]


def _unit(slacks: np.ndarray) -> float:
    finite = slacks[np.abs(slacks) < 1e9]
    return float(np.sqrt(np.mean(finite**2))) or 1.0 if len(finite) else 1.0


def _rare_rooms(approaches: Array | np.ndarray, risk: float) -> np.ndarray:
    """The quantile at `risk` of an exponential tail, which overstates a normal or bounded one."""
    ordered = np.sort(np.minimum(approaches, 1e9), axis=0)
    count = math.ceil(_TAIL * (len(ordered) - 1))
    excess = np.mean(ordered[count] - ordered[:count], axis=0)
    return ordered[count] - excess * math.log(max(_TAIL / risk, 1))
