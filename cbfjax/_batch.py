"""A filter over a batch, for libraries that have no `vmap`."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array

from ._filter import SafetyFilter
from ._filter.context import Carried, Context, call_in_context
from ._filter.filter import check_obstacles
from ._obstacles.obstacles import Obstacles

# One set for the whole batch, or one for each state.
BatchObstacles: TypeAlias = Obstacles | Sequence[Obstacles] | None


class Answer(NamedTuple):
    u: Array
    ok: Array
    status: Array
    carried: Carried


def check_filter(filt: object) -> None:
    if not isinstance(filt, SafetyFilter):
        raise ValueError(f"filt must be a SafetyFilter, got {type(filt).__name__}.")


def obstacles_for(filt: SafetyFilter, obstacles: BatchObstacles, count: int) -> Obstacles | None:
    """The obstacles of `count` states as one pytree."""
    if isinstance(obstacles, list | tuple) and obstacles:
        kinds = {
            (jax.tree.structure(one), np.shape(getattr(one, "centres", 0))) for one in obstacles
        }
        if len(kinds) > 1:
            raise ValueError("Each state's obstacles must be of one count and kind: use padded().")
        obstacles = jax.tree.map(lambda *fields: np.stack(fields), *obstacles)
    check_obstacles(filt, obstacles)
    if not isinstance(obstacles, Obstacles):
        return None
    if obstacles.centres.shape[:-2] not in ((), (count,)):
        raise ValueError(
            f"obstacles must be one set, or one for each of {count} states; got "
            f"{obstacles.centres.shape[:-2]} sets."
        )
    return obstacles


@jax.jit
def call_batch(filt: SafetyFilter, xs: Array, u_noms: Array, context: Context) -> Answer:
    """Everything has a row for each state, except that all may share one set of obstacles."""
    shared = context.obstacles is None or context.obstacles.centres.ndim == 2

    def call(x: Array, u_nom: Array, row: Context) -> Answer:
        own = row._replace(obstacles=context.obstacles) if shared else row
        out, carried = call_in_context(filt, x, u_nom, own)
        return Answer(out.u, out.ok, out.status, carried)

    return jax.vmap(call)(xs, u_noms, context._replace(obstacles=None) if shared else context)
