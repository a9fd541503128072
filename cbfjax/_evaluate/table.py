"""Each run as a row: its figures and metrics, then its start and whatever else it drew."""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import Scalar, cast, is_traced
from .._leaves import named_leaves
from .._simulate.actuators import draw_lag
from .._simulate.experiment import Experiment
from .._simulate.figures import FAILURES, VIOLATIONS, Figures, any_of
from .._simulate.loop import streams
from .._uncertainty import draw_plant, force_at
from .job import Job, keys_of

Columns = dict[str, np.ndarray]

START = "x0"
_RESERVED = {"index", "unsafe", "version", *Figures._fields} - {"metrics"}
_BLOCK = 2**14  # runs whose draws are repeated together


def column_name(name: str, kind: str, taken: Iterable[str] = ()) -> str:
    """A user's name, with `kind` before it if another column has it."""
    is_taken = name.partition("[")[0] in _RESERVED or name in taken
    return column_name(f"{kind}.{name}", kind, taken) if is_taken else name


def outcomes(experiment: Experiment, figures: Figures) -> Columns:
    """The figures and the metrics."""
    columns = figures._replace(metrics=None, x0=None).present()
    if experiment.metrics is not None and figures.metrics is not None:
        for name, values in zip(experiment.metrics.names, figures.metrics.T, strict=True):
            columns[column_name(name, "metrics", columns)] = np.asarray(values)
    return columns


def table_of(job: Job, figures: Figures) -> Columns:
    starts = np.asarray(figures.x0)
    columns = {"index": np.arange(len(starts)), **outcomes(job.experiment, figures)}
    columns["unsafe"] = np.asarray(any_of(figures, VIOLATIONS + FAILURES))
    columns |= _entries(START, starts)
    for name, column in drawn_columns(job, len(starts), starts[0]).items():
        columns[column_name(name, "draws", columns)] = column
    return columns


def _entries(name: str, values: np.ndarray) -> Columns:
    return {
        name + "".join(f"[{k}]" for k in entry): values[:, *entry]
        for entry in np.ndindex(values.shape[1:])
    }


def drawn_columns(job: Job, runs: int, like: np.ndarray) -> Columns:
    """Of the first runs, whose starts are `like` this. They are drawn again from the keys."""
    experiment, blocks, size = cast(job.experiment, like.dtype), [], min(runs, _BLOCK)

    def of_run(index: Array) -> dict[str, Array]:
        return _draws_of(experiment, jnp.asarray(like), keys_of(job.key, index)[1])

    for first in range(0, runs, size):
        blocks.append(jax.device_get(jax.vmap(of_run)(first + jnp.arange(size, dtype="i4"))))
    whole = {name: np.concatenate([block[name] for block in blocks])[:runs] for name in blocks[0]}
    return {k: column for name in whole for k, column in _entries(name, whole[name]).items()}


def _draws_of(experiment: Experiment, x0: Array, key: PRNGKeyArray) -> dict[str, Array]:
    """Under a `vmap` that is not compiled, just those values are traced that vary with the key."""
    values = experiment.draw(key, x0.dtype)
    own, m = experiment.with_values(values), experiment.filt.system.m
    world = own.world
    drawn = [one for one in (own.draws.targets if own.draws else ()) if one.part == "system"]

    def of_robot(plant_key: PRNGKeyArray, force_key: PRNGKeyArray) -> dict[str, Scalar]:
        found: dict[str, Scalar] = {}
        # The plant as it is without `draws`, whose own values have their columns already.
        plant = draw_plant(experiment.world, experiment.filt.system, plant_key)
        varied = {name: leaf for name, leaf in named_leaves(plant).items() if is_traced(leaf)}
        true = named_leaves(draw_plant(world, own.filt.system, plant_key)) if drawn else varied
        for whole in varied:
            spread = [name for name in world.spread if f".{whole}".endswith(f".{name}")]
            name = spread[0] if spread else whole
            found[f"spread.{name}" if name in values else name] = true[whole]
        if eqx.is_array(world.disturbance) and world.disturbance_period is None:
            found["disturbance"] = force_at(world, jnp.zeros(()), x0, force_key, m)
        if world.lag and "lag" not in values and np.any(world.lag[0] != world.lag[1]):
            found["lag"] = draw_lag(*world.lag, force_key, x0.dtype)
        return found

    found = experiment.for_each_robot(of_robot)(*streams(experiment, x0, key)[:2])
    if "disturbance" in values and "disturbance" in found:
        found["disturbance.force"] = found.pop("disturbance")
    return values | found
