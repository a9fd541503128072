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
from .problem import Answer, Problem, Projection, floor_slots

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
        projection = Projection.of(problem)
        start = _on_floors(projection, problem.floors)
        return minimise_from(projection, start, self.max_iterations)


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

    def look(y: Array) -> tuple[Array, Array]:
        """The row to enter next, and the status."""
        violations = matvec(rows, y) - levels
        worst = argmax(violations)
        violation = pick(violations, worst)
        return worst, first_of(
            (violation <= noise_of(jnp.abs(pick(rows, worst)), y), Status.SOLVED),
            (jnp.isnan(violation), Status.NOT_FINITE),
            otherwise=_RUNNING,
        )

    def iterate(state: _State) -> _State:
        """Add the entering row, drop one in its way, or stop: all in one path, with no branch."""
        row, level = pick(rows, state.entering), pick(levels, state.entering)
        weights, rest = state.basis.split(row)
        violation = dot(row, state.y) - level
        independent = is_independent(rest) & (jnp.min(state.active) < 0)
        full_step = jnp.where(independent, violation / dot(rest, rest), jnp.inf)
        limits = jnp.where(weights > rounding, state.multipliers / weights, jnp.inf)
        blocking = argmax(-limits)
        partial_step = jnp.maximum(pick(limits, blocking), 0)
        step = jnp.minimum(full_step, partial_step)

        # A row that the active ones imply inherits their rounding errors.
        inherited = vecmat(jnp.minimum(jnp.abs(weights), 16), jnp.abs(state.basis.rows))
        implied = ~independent & (violation <= noise_of(jnp.abs(row) + inherited, state.y))
        stuck = implied | ~(step < jnp.inf)
        adds = ~stuck & (full_step <= partial_step)
        slot = jnp.where(stuck, -1, jnp.where(adds, argmax(-state.active), blocking))
        step, here = jnp.where(stuck, 0, step), is_slot(slot, size)
        pull = state.entering_multiplier + step

        basis = state.basis.exchange(slot, adds, row, weights, rest)
        held = jnp.where(here, jnp.where(adds, level, 0), state.levels)
        # Projecting again keeps the active rows exact after a long step.
        y = basis.project(state.y - step * jnp.where(independent, rest, 0), held)
        worst, verdict = look(y)
        return _State(
            y=y,
            basis=basis,
            levels=held,
            active=jnp.where(here, jnp.where(adds, state.entering, -1), state.active),
            multipliers=jnp.where(
                here, jnp.where(adds, pull, 0), state.multipliers - step * weights
            ),
            entering=jnp.where(adds, worst, state.entering),
            entering_multiplier=jnp.where(adds, 0, pull),
            # After a long step the compiler's rounding can leave the active rows a little off.
            # So the problem is called infeasible only if it still is after another projection.
            status=first_of(
                (adds, verdict),
                (~stuck, state.status),
                (implied, Status.SOLVED),
                (state.status == _RUNNING, _RETRYING),
                otherwise=Status.INFEASIBLE,
            ),
            iterations=state.iterations + 1,
        )

    worst, verdict = look(start.y)
    last = lax.while_loop(
        lambda state: (state.status < 0) & (state.iterations < most),
        iterate,
        _State(*start, worst, jnp.zeros((), rows.dtype), verdict, zero),
    )
    z = whitening.to_z(last.y)
    status = first_of(
        (
            ~jnp.isfinite(jnp.sum(z)) | jnp.any(jnp.isnan(levels) | ~(scales > 0)),
            Status.NOT_FINITE,
        ),
        (last.status < 0, Status.ITERATION_LIMIT),
        otherwise=last.status,
    )
    active_scales = scales.at[jnp.maximum(last.active, 0)].get(mode="promise_in_bounds")
    return Answer(z, last.active, last.multipliers * active_scales, status)


def _on_floors(projection: Projection, floors: int) -> WorkingSet:
    """The minimum with only the floors active, which saves an iteration for each."""
    size, dtype = len(projection.target), projection.target.dtype
    active = floor_slots(size, floors)
    rows = jnp.asarray(-np.diag((active >= 0).astype(dtype)))
    levels = jnp.concatenate([jnp.zeros(size - floors, dtype), projection.levels[:floors]])
    y = jnp.where(active >= 0, -levels, projection.target)
    return WorkingSet(y, Basis(rows, rows), levels, jnp.asarray(active), y - projection.target)
