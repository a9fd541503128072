"""A filter over a batch, for libraries that have no `vmap`."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ._filter import SafetyFilter
from ._filter.filter import check_obstacles
from ._obstacles.obstacles import Obstacles


def check_filter(filt: Any, carries_acting: bool = False) -> None:
    if not isinstance(filt, SafetyFilter):
        raise ValueError(f"filt must be a SafetyFilter, got {type(filt).__name__}.")
    if filt._lag is not None and not carries_acting:
        raise ValueError(
            "A filter designed for a lag needs the input that acts now, which has no place here. "
            "Call filt(x, u_nom, acting=...) in your own step, or use cbfjax.compile(filt)."
        )


def obstacles_for(filt: SafetyFilter, obstacles: Any, count: int) -> Obstacles | None:
    """One set for the whole batch, or a list of one for each state, as one pytree."""
    if isinstance(obstacles, list | tuple) and obstacles:
        kinds = {
            (jax.tree.structure(one), np.shape(getattr(one, "centres", 0))) for one in obstacles
        }
        if len(kinds) > 1:
            raise ValueError("Each state's obstacles must be of one count and kind: use padded().")
        obstacles = jax.tree.map(lambda *fields: np.stack(fields), *obstacles)
    check_obstacles(filt, obstacles)
    if obstacles is not None and obstacles.centres.shape[:-2] not in ((), (count,)):
        raise ValueError(
            f"obstacles must be one set, or one for each of {count} states; got "
            f"{obstacles.centres.shape[:-2]} sets."
        )
    return obstacles


@jax.jit
def call_batch(
    filt: SafetyFilter,
    xs: Array,
    u_noms: Array,
    obstacles: Obstacles | None,
    pending: Array | None,
    acting: Array | None = None,
) -> tuple[Array, Array, Array, Array | None]:
    """(u, ok, status, acting), with a row for each state."""

    def call(x: Array, u_nom: Array, seen: Any, sent: Array | None, now: Array | None) -> tuple:
        out = filt(x, u_nom, seen, sent, acting=now)
        return *out[:3], getattr(out, "acting", None)

    shared = obstacles is None or obstacles.centres.ndim == 2
    return jax.vmap(call, (0, 0, None if shared else 0, 0, 0))(
        xs, u_noms, obstacles, pending, acting
    )
