"""One filter call without its derivative: find the cells, solve, judge, and fall back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import select
from .._kernel import if_any
from .._limits import room
from .._linalg import dot
from .._safe_set import face_barriers
from .._solvers.active_set import ActiveSet
from .._solvers.base import Solver
from .._solvers.basis import argmax, is_slot, pick
from .._solvers.problem import Answer, apply, no_answer
from .._status import Status, first_of
from .fallback import fallback_program
from .program import blend_program, cell_program
from .situation import Situation

# How far, in units of ε, a barrier may dip before the state is reported as outside. A hold during
# which the acceleration drifts gets all of ε, since absorbing that drift is what ε is for.
_TOLERATED_DIP = 0.01


class Decision(NamedTuple):
    answer: Answer  # of the fallback's program where `fell_back`, padded to the same size
    cell: Int[Array, ""]
    fell_back: Bool[Array, ""]
    status: Int[Array, ""]


def decide(
    now: Situation, nearby: Array | None, valid: Array, solver: Solver, blend: bool
) -> Decision:
    """`nearby` lists the cells that may hold the position; `valid` says the inputs were finite."""
    cells, m = len(now.offsets), now.gain.shape[1]
    if cells == 1:
        best = cell = jnp.zeros((), jnp.int32)
        answer = solver._minimise(cell_program(now, *faces_of(now, cell)))
    else:
        listed = jnp.arange(cells, dtype=jnp.int32) if nearby is None else nearby
        listed, levels = _rank(now, listed, complete=nearby is None)
        best = pick(listed, argmax(levels))
        if blend:
            answer, cell = solver._minimise(blend_program(now)), best
        else:
            answer, cell = _switch(now, listed, levels, solver)

    inside, near = _locate(now, best)
    status = first_of(
        (~valid, Status.NOT_FINITE),
        (~inside & ~(near & (answer.status > Status.INFEASIBLE.value)), Status.OUTSIDE),
        otherwise=answer.status,
    )
    fell_back = ~(valid & near & _solved(answer))

    def fall_back() -> Answer:
        rescue = ActiveSet()._minimise(fallback_program(now, *faces_of(now, best)))
        rescue = select(jnp.isfinite(jnp.sum(rescue.z)), rescue, no_answer(m, now.x.dtype, 0))
        spare = no_answer(len(answer.z) - m, now.x.dtype, 0)
        z, active, multipliers = map(jnp.concatenate, zip(rescue[:3], spare[:3], strict=True))
        return Answer(z, active, multipliers, status)

    return Decision(
        if_any(fell_back, fall_back, answer), jnp.where(fell_back, best, cell), fell_back, status
    )


def faces_of(now: Situation, cell: Int[Array, ""]) -> tuple[Array, Array]:
    if len(now.offsets) == 1:
        return now.normals[0], now.offsets[0]
    return pick(now.normals, cell), pick(now.offsets, cell)


def _solved(answer: Answer) -> Bool[Array, ""]:
    return answer.status == Status.SOLVED.value


def _level(now: Situation, cell: Int[Array, ""]) -> Float[Array, ""]:
    """Bˡ, lowered for a cell that misses q. Cells tie on a dip at a wall that they share."""
    heights, look_ahead = face_barriers(*faces_of(now, cell), now, now.x)
    heights = jnp.where(heights < -_rounding(now)[0], heights - now.epsilon, heights)
    return jnp.min(jnp.minimum(heights, look_ahead))


def _rounding(now: Situation) -> tuple[Array, Array]:
    """The rounding error in a height, and in a look-ahead barrier."""
    eps = 8 * float(jnp.finfo(now.x.dtype).eps)
    in_height = eps * jnp.sum(jnp.abs(now.x[: len(now.v)]))
    return in_height, now.gamma * in_height + eps * (jnp.sum(jnp.abs(now.v)) + now.epsilon)


def _locate(now: Situation, cell: Int[Array, ""]) -> tuple[Array, Array]:
    """Whether the state is in the safe set, and whether it is near enough for the rows."""
    heights, look_ahead = face_barriers(*faces_of(now, cell), now, now.x)
    in_height, in_speed = _rounding(now)
    in_cell = jnp.min(heights) >= -in_height
    level, spare_speed = jnp.min(look_ahead) + in_speed, room(now.velocity, now.v) + in_speed
    near = in_cell & (jnp.minimum(level, spare_speed) >= -now.epsilon)
    dip = _TOLERATED_DIP * now.epsilon
    return near & (spare_speed >= -dip) & (now.drifts | (level >= -dip)), near


def _rank(now: Situation, listed: Array, complete: bool) -> tuple[Array, Array]:
    """Cells and their levels Bˡ, with -inf for repeats. The best cell is always among them."""

    def is_new(carry: tuple) -> Array:
        # A list is padded with its first cell.
        place = carry[0]
        return (place == 0) | ((place < len(listed)) & (pick(listed, place) != listed[0]))

    def measure(carry: tuple) -> tuple:
        place, levels = carry
        level = _level(now, pick(listed, place))
        return place + 1, lax.dynamic_update_index_in_dim(levels, level, place, 0)

    unmeasured = jnp.full(len(listed), -jnp.inf, now.x.dtype)
    levels = lax.while_loop(is_new, measure, (jnp.zeros((), jnp.int32), unmeasured))[1]
    if complete:
        return listed, levels

    def best_of_all() -> tuple[Array, Array]:
        everywhere = lax.map(
            lambda cell: _level(now, cell), jnp.arange(len(now.offsets), dtype=jnp.int32)
        )
        first = jnp.arange(len(listed)) == 0
        return jnp.full_like(listed, argmax(everywhere)), jnp.where(
            first, jnp.max(everywhere), -jnp.inf
        )

    return if_any(~(jnp.max(levels) >= -now.epsilon), best_of_all, (listed, levels))


def _switch(now: Situation, listed: Array, levels: Array, solver: Solver) -> tuple[Answer, Array]:
    """The cheapest one-cell answer among the cells that hold the state, trying the best first."""
    m, dtype = now.gain.shape[1], now.x.dtype
    lowest = jnp.minimum(jnp.max(levels), 0) - _rounding(now)[1]
    eps = 8 * float(jnp.finfo(dtype).eps)

    def attempt(carry: tuple) -> tuple:
        levels, kept, kept_cell, _, first = carry
        place = argmax(levels)
        cell = pick(listed, place)
        answer = solver._minimise(cell_program(now, *faces_of(now, cell)))
        # The cost's change as one product, which a huge nominal input cannot round away.
        u, old = answer.z[:m], kept.z[:m]
        cheaper = dot(u - old, apply(now.cost_p, (u + old) / 2) + now.cost_q) < 0
        better = first | (_solved(answer) & (cheaper | ~_solved(kept)))
        kept, kept_cell = select(better, (answer, cell), (kept, kept_cell))
        slope = jnp.abs(apply(now.cost_p, u) + now.cost_q)
        unchanged = _solved(answer) & jnp.all(slope <= eps * jnp.abs(now.cost_q))
        levels = jnp.where(is_slot(place, len(levels)), -jnp.inf, levels)
        more = ~unchanged & (jnp.max(levels) >= lowest) & (jnp.max(levels) > -jnp.inf)
        return levels, kept, kept_cell, more, False

    start = (levels, no_answer(m + 1, dtype, Status.INFEASIBLE), listed[0], True, True)
    return lax.while_loop(lambda carry: carry[3], attempt, start)[1:3]
