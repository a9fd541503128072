"""The choice among the cells that hold a state: the one whose answer is cheapest."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import select
from .._linalg import dot
from .._solvers.basis import argmax, is_slot, pick
from .._solvers.problem import apply
from .data import ProblemData


class Attempt(NamedTuple):
    u: Float[Array, " m"]
    usable: Bool[Array, ""]
    unbeatable: Bool[Array, ""]  # no other cell can do better
    result: Any


def cheapest(
    data: ProblemData,
    listed: Array,
    levels: Array,
    lowest: Array,
    attempt: Callable[[Array], Attempt],
    blank: Attempt,
) -> tuple[Any, Int[Array, ""]]:
    """The result and the cell, trying the best cell first and then all down to the `lowest`."""

    def try_next(carry: tuple) -> tuple:
        levels, kept, kept_cell, _, first = carry
        place = argmax(levels)
        cell = pick(listed, place)
        new = attempt(cell)
        # The cost's change as one product, which a huge nominal input cannot round away.
        cheaper = dot(new.u - kept.u, apply(data.cost_p, (new.u + kept.u) / 2) + data.cost_q) < 0
        better = first | (new.usable & (cheaper | ~kept.usable))
        kept, kept_cell = select(better, (new, cell), (kept, kept_cell))
        levels = jnp.where(is_slot(place, len(levels)), -jnp.inf, levels)
        more = ~new.unbeatable & (jnp.max(levels) >= lowest) & (jnp.max(levels) > -jnp.inf)
        return levels, kept, kept_cell, more, False

    start = (levels, blank, listed[0], True, True)
    _, kept, cell, _, _ = lax.while_loop(lambda carry: carry[3], try_next, start)
    return kept.result, cell
