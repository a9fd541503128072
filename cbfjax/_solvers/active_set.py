"""The dual active-set method of Goldfarb and Idnani (1983).

Start at the unconstrained minimum. Take the most violated row and move until it holds, along the
rows already active; drop an active row when its multiplier reaches zero on the way.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arrays import whole_number
from .._linalg import dot, matvec, vecmat
from .._status import Status, first_of
from .base import Solver
from .basis import Basis, argmax, is_independent, is_slot, pick
from .problem import Answer, Problem, Projection

_RUNNING, _RETRYING = -1, -2


class ActiveSet(Solver):
    """An exact solver in plain JAX, and the default.

    Args:
        max_iterations: the most rows that may be added or dropped. The default grows with the
            size of the problem.
    """

    max_iterations: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.max_iterations is not None:
            whole_number("max_iterations", self.max_iterations, least=0)

    def _minimise_polyhedral(self, problem: Problem) -> Answer:
        def iterated() -> Answer:
            projection = Projection.of(problem)
            return minimise_from(
                projection, _on_floors(projection, problem.floors), self.max_iterations
            )

        if problem.p.ndim == 2:
            return iterated()
        # Often no row binds, and a diagonal cost shows that without scaling any.
        free, active = len(problem.q) - problem.floors, _floor_slots(len(problem.q), problem.floors)
        z = jnp.concatenate([-problem.q[:free] / problem.p[:free], -problem.h[: problem.floors]])
        multipliers = jnp.where(active >= 0, problem.p * z + problem.q, 0)
        direct = Answer(z, jnp.asarray(active), multipliers, jnp.int32(Status.SOLVED))
        holds = jnp.all(matvec(problem.g, z) <= problem.h) & jnp.all(problem.p > 0)
        return lax.cond(holds, lambda: direct, iterated)


class WorkingSet(NamedTuple):
    """Independent rows, the minimum `y` on them, and its multipliers, none of them negative."""

    y: Array
    basis: Basis
    levels: Array
    active: Array
    multipliers: Array


class _State(NamedTuple):
    y: Array
    basis: Basis
    levels: Array  # the active rows' right-hand sides
    active: Array
    multipliers: Array
    entering: Array  # the row being made to hold
    entering_multiplier: Array
    status: Array
    iterations: Array


def minimise_from(projection: Projection, start: WorkingSet, max_iterations: int | None) -> Answer:
    _, rows, levels, scales, whitening = projection
    size, zero = rows.shape[1], jnp.zeros((), jnp.int32)
    most = 30 + 10 * size if max_iterations is None else max_iterations
    rounding = 8 * float(jnp.finfo(rows.dtype).eps)

    def noise_of(sizes: Array, y: Array) -> Array:
        """The rounding error in row·y, for a row whose entries have these sizes."""
        return rounding * dot(sizes + rounding, jnp.abs(y))

    def look(state: _State) -> _State:
        """Choose the row to enter next, or finish."""
        violations = matvec(rows, state.y) - levels
        worst = argmax(violations)
        violation = pick(violations, worst)
        noise = noise_of(jnp.abs(pick(rows, worst)), state.y)
        status = first_of(
            (violation <= noise, Status.SOLVED),
            (jnp.isnan(violation), Status.NOT_FINITE),
            otherwise=_RUNNING,
        )
        return state._replace(
            entering=worst, entering_multiplier=jnp.zeros_like(noise), status=status
        )

    def iterate(state: _State) -> _State:
        row, level = pick(rows, state.entering), pick(levels, state.entering)
        weights, rest = state.basis.split(row)
        violation = dot(row, state.y) - level
        independent = is_independent(rest) & (jnp.min(state.active) < 0)
        full_step = jnp.where(independent, violation / dot(rest, rest), jnp.inf)
        limits = jnp.where(weights > rounding, state.multipliers / weights, jnp.inf)
        blocking = argmax(-limits)
        partial_step = jnp.maximum(pick(limits, blocking), 0)
        step = jnp.minimum(full_step, partial_step)

        def moved() -> _State:
            return state._replace(
                y=state.y - step * jnp.where(independent, rest, 0),
                multipliers=state.multipliers - step * weights,
                entering_multiplier=state.entering_multiplier + step,
            )

        def add() -> _State:
            slot = argmax(-state.active)
            basis = state.basis.add(slot, row, weights, rest)
            new = _fill(moved(), slot, state.entering, level, state.entering_multiplier + step)
            # Projecting again keeps the active rows exact after a long step.
            return look(new._replace(basis=basis, y=basis.project(new.y, new.levels)))

        def drop() -> _State:
            return _fill(moved(), blocking, -1, 0, 0)._replace(basis=state.basis.drop(blocking))

        # A row that the active ones imply inherits their rounding errors.
        inherited = vecmat(jnp.minimum(jnp.abs(weights), 16), jnp.abs(state.basis.rows))
        implied = ~independent & (violation <= noise_of(jnp.abs(row) + inherited, state.y))

        def stop() -> _State:
            # After a long step the compiler's rounding can leave the active rows a little off.
            # So the problem is called infeasible only if it still is after another projection.
            status = first_of(
                (implied, Status.SOLVED),
                (state.status == _RUNNING, _RETRYING),
                otherwise=Status.INFEASIBLE,
            )
            return state._replace(y=state.basis.project(state.y, state.levels), status=status)

        stuck = implied | ~(step < jnp.inf)
        branch = jnp.where(stuck, 2, (partial_step < full_step).astype(jnp.int32))
        return lax.switch(branch, [add, drop, stop])._replace(iterations=state.iterations + 1)

    last = lax.while_loop(
        lambda state: (state.status < 0) & (state.iterations < most),
        iterate,
        look(_State(*start, zero, jnp.zeros((), rows.dtype), zero, zero)),
    )
    z = whitening.to_z(last.y)
    status = first_of(
        (
            ~jnp.isfinite(jnp.sum(z)) | jnp.any(jnp.isnan(levels) | jnp.isnan(scales)),
            Status.NOT_FINITE,
        ),
        (last.status < 0, Status.ITERATION_LIMIT),
        otherwise=last.status,
    )
    active_scales = jnp.stack([pick(scales, last.active[slot]) for slot in range(size)])
    return Answer(z, last.active, last.multipliers * active_scales, status)


def _fill(
    state: _State, slot: Array, row: Array | int, level: Array | int, multiplier: Array | int
) -> _State:
    here = is_slot(slot, len(state.y))
    return state._replace(
        active=jnp.where(here, row, state.active),
        levels=jnp.where(here, level, state.levels),
        multipliers=jnp.where(here, multiplier, state.multipliers),
    )


def _floor_slots(size: int, floors: int) -> np.ndarray:
    return np.maximum(np.arange(size, dtype=np.int32) - (size - floors), -1)


def _on_floors(projection: Projection, floors: int) -> WorkingSet:
    """The minimum with only the floors active, which saves an iteration for each."""
    size, dtype = len(projection.target), projection.target.dtype
    active = _floor_slots(size, floors)
    rows = jnp.asarray(-np.diag((active >= 0).astype(dtype)))
    levels = jnp.concatenate([jnp.zeros(size - floors, dtype), projection.levels[:floors]])
    y = jnp.where(active >= 0, -levels, projection.target)
    return WorkingSet(y, Basis(rows, rows), levels, jnp.asarray(active), y - projection.target)
