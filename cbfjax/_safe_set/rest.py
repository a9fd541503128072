"""Whether constraints leave a place to rest. The brake leads to one from every safe state."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import is_traced
from .._backups.base import States
from .._kernel.optimisation import UNOPTIMISED
from .._stopping.brake import Segment
from .._sweeping.fit import positions_in
from .safe_set import SafeSet

_ROUNDS, _ELITE = 24, 32  # of the search, which closes in on the best positions so far


def check_rest(safe_set: SafeSet, advice: str) -> None:
    """Refuse a safe set in which a search finds no state."""
    # Under jit, known arrays give traced results.
    if not safe_set._untimed or is_traced(safe_set, safe_set.gamma + 0):
        return
    if not safe_set._backup.is_straight:  # A pose has a heading, which `certify` searches over.
        return
    states, rng = dataclasses.replace(safe_set._states(), timed=()), np.random.default_rng(0)
    positions, lower, upper = map(np.asarray, positions_in(safe_set.region, "A place to rest"))
    for number in range(_ROUNDS):
        levels = np.nan_to_num(np.asarray(_levels(states, positions)), nan=-np.inf)
        if levels.max() >= 0:
            return
        best = np.resize(np.argsort(-levels)[:_ELITE], len(levels))
        steps = rng.normal(size=positions.shape) * (upper - lower) * 0.3 * 0.7**number
        steps[:_ELITE] = 0
        positions = (positions[best] + steps).astype(positions.dtype)
    spares, nearest = jax.device_get(_rooms(states, positions[0]))
    worst = int(np.argmin(spares))
    names = states.constraints[worst]._names
    raise ValueError(
        f"No safe state was found. At best {names[nearest[worst] % len(names)]!r} has "
        f"{spares[worst]:.3g} of room, and needs {states.stopping.stand_off:.3g}. {advice}"
    )


@jax.jit
def _rooms(states: States, q: Float[Array, " n"]) -> tuple[list[Array], list[Array]]:
    """For each constraint, its room at rest, and which of its margins is least."""
    segment, kinds = Segment.at(q), states.constraints
    spares = [one._spare(segment, states.stopping) for one in kinds]
    return spares, [jnp.argmin(one.margins(segment)) for one in kinds]


@jax.jit(compiler_options=UNOPTIMISED)
def _levels(states: States, positions: Float[Array, "count n"]) -> Float[Array, " count"]:
    layout = states.stopping.layout
    return jax.vmap(lambda q: states.barrier(layout.join(q, jnp.zeros_like(q))))(positions)
