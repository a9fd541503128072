"""What the runs of an evaluation were drawn from, in words and figures."""

import numpy as np

from .._arrays import AnyArray, UserFunction
from .._evaluate import Evaluation
from .._evaluate.common_starts import CommonStarts
from .._evaluate.launcher import starts_of
from .._evaluate.table import drawn_columns
from .._html import Block, Table, as_html
from .._safe_set.proposals import Pieces
from .._simulate.experiment import Experiment
from .._uncertainty import Uncertainty
from . import pictures
from .page import image

_MOST_RUNS, _MOST_LISTED, _MOST_DRAWN = 4096, 40, 12


def described(result: Evaluation) -> list[str]:
    job, count = result._job, min(result.runs, _MOST_RUNS)
    experiment, rows = (
        job.experiment,
        [("runs", f"{result.runs:,}, of {job.experiment.t1:g} s")],
    )
    if isinstance(job.starts, Pieces):
        rows.append(("starts", "uniform over the safe set"))
        like = np.zeros(experiment.layout.size, job.starts.lower.dtype)
    else:
        is_common = isinstance(job.starts, CommonStarts)
        given = "uniform over the states that are safe for every entry" if is_common else "given"
        rows.append(("starts", given))
        like = starts_of(job, np.arange(job.chunk))[0]
    blocks: list[Block] = [Table((), rows + _of_runs(experiment))]
    columns = drawn_columns(job, count, like)
    if not columns:
        return [as_html(blocks)]
    spreads = [
        (name, *(f"{value:.4g}" for value in np.quantile(column, [0, 0.05, 0.5, 0.95, 1])))
        for name, column in list(columns.items())[:_MOST_LISTED]
    ]
    more = f" These are the first of {len(columns):,}." * (len(columns) > _MOST_LISTED)
    blocks.append(f"Each run draws these once. The figures are of runs 0 to {count - 1:,}.{more}")
    blocks.append(Table(("parameter", "least", "5%", "median", "95%", "most"), spreads))
    picture = pictures.draws_picture(dict(list(columns.items())[:_MOST_DRAWN]))
    return [as_html(blocks), image(picture, "How the parameters are distributed")]


def _of_runs(experiment: Experiment) -> list[tuple[str, str]]:
    rows = stated(experiment.world)
    for target in experiment.draws.targets if experiment.draws else ():
        rows |= {target.name: "its size is drawn for each run"} if target.name in rows else {}
    if experiment.plant is not None:
        rows["plant"] = "a simulator, in place of the filter's model"
    rows = rows or {"uncertainty": "none: the plant is the filter's model"}
    if experiment.scene is not None:
        rows["obstacles"] = "drawn for each run" if experiment.scene.is_random else "given"
    if experiment.feed is not None:
        rows["given"] = (
            "drawn for each run" if experiment.feed.is_random else "the same in each run"
        )
    return list(rows.items())


def stated(world: Uncertainty) -> dict[str, str]:
    period = world.disturbance_period
    rows = {
        f"spread of {name}": f"±{_listed(100 * share)}%" for name, share in world.spread.items()
    }
    if world.plant is not None:
        rows["plant"] = "a system that may differ from the filter's model"
    if isinstance(world.disturbance, UserFunction):
        rows["disturbance"] = "a function of the time, the state and the run's key"
    elif world.disturbance is not None:
        when = f"every {period:g} s" if period else "once a run"
        rows["disturbance"] = f"uniform within ±{_listed(world.disturbance)}, drawn {when}"
    if world.noise is not None:
        rows["noise"] = f"Gaussian, with a standard deviation of {_listed(world.noise)}"
    if world.delay:
        rows["delay"] = f"{world.delay:g} s"
    if world.lag:
        rows["lag"] = " to ".join(dict.fromkeys(map(_listed, world.lag))) + " s"
    if world.missed:
        rows["lost commands"] = f"{world.missed_chance:.0%}, and at most {world.missed} in a row"
    if world.obstacle_error is not None:
        rows["obstacle_error"] = f"uniform within {_listed(world.obstacle_error)}"
    return rows


def _listed(values: AnyArray) -> str:
    words = [f"{value:.4g}" for value in np.ravel(values)]
    return words[0] if len(set(words)) == 1 else f"({', '.join(words)})"
