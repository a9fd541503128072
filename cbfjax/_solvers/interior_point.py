"""qpax's interior-point method, scaled beforehand and made exact afterwards.

An interior point is only near the minimiser, and a derivative needs the active rows. So the rows
that qpax finds active start a crossover: active-set steps, usually none, until the KKT conditions
hold to rounding. If qpax neither converged nor came near the result, the solve counts as failed.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._arrays import positive, select, whole_number
from .._kernel import with_derivative_of
from .._linalg import dot, matvec, norm, vecmat
from .._status import Status, first_of
from .active_set import WorkingSet, minimise_from
from .base import Solver
from .basis import Basis, argmax, is_independent, is_slot, pick
from .problem import Answer, Problem, Projection, apply, dense

# In units of the largest violation. A farther row is moved here, so that it cannot swamp the rest.
_FAR = 1e3


class Qpax(Solver):
    """The interior-point solver of qpax, with a crossover to the exact active set.

    Args:
        max_iterations: the most interior-point steps.
        target_kappa: if given, the gradient is that of the problem relaxed to this
            complementarity, so it sees a constraint before it binds. Values stay exact.
            Reverse mode only.
    """

    max_iterations: int = eqx.field(static=True, default=60)
    target_kappa: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        whole_number("max_iterations", self.max_iterations, least=0)
        if self.target_kappa is not None:
            positive("target_kappa", self.target_kappa)

    def _minimise_polyhedral(self, problem: Problem) -> Answer:
        import qpax

        projection = Projection.of(problem)
        target, rows, levels = projection[:3]
        size, dtype = len(target), rows.dtype
        gaps = levels - matvec(rows, target)
        violated = jnp.min(gaps) < 0
        unit = jnp.where(violated, -jnp.min(gaps), 1)
        # A row of zeros that holds has no interior, so it is moved away too.
        relative = jnp.where((norm(rows) == 0) & (gaps >= 0), _FAR, jnp.minimum(gaps / unit, _FAR))
        tolerance = max(1e-7, 2e3 * float(jnp.finfo(dtype).eps))
        with jax.numpy_dtype_promotion("standard"):  # qpax mixes booleans and numbers
            shift, slacks, duals, _, converged, _ = qpax.solve_qp(
                jnp.eye(size, dtype=dtype),
                jnp.zeros(size, dtype),
                *_no_equalities(size, dtype),
                rows,
                relative + tolerance,  # gives an interior to opposed rows that leave none
                backend="i",
                solver_tol=tolerance,
                max_iter=self.max_iterations,
            )
        start = _working_set(projection, jnp.where(violated & (duals > slacks), duals, 0))
        answer = minimise_from(projection, start, None)
        # Rounding can keep qpax's own test from passing at a point that is already right.
        moved = projection.whitening.row(apply(problem.p, answer.z)) - target
        arrived = (converged == 1) | ~violated | (norm(unit * shift - moved) <= 1e-3 * norm(moved))
        cut_off = ~arrived & (answer.status == Status.SOLVED.value)
        return answer._replace(
            status=first_of((cut_off, Status.ITERATION_LIMIT), otherwise=answer.status)
        )

    def _differentiate(self, problem: Problem, answer: Answer) -> Array:
        if self.target_kappa is None:
            return super()._differentiate(problem, answer)
        import qpax

        g, h = problem.g, problem.h
        for ball in problem.balls:
            w = lax.stop_gradient(matvec(ball.a, answer.z) + ball.b)
            normal = w / jnp.where(norm(w) > 0, norm(w), 1)
            g = jnp.concatenate([g, vecmat(normal, ball.a)[None, :]])
            h = jnp.append(h, ball.radius - dot(normal, ball.b))
        # An unsolved problem would put NaN in the gradient of its whole batch.
        kept = jnp.isfinite(h) & (answer.status == Status.SOLVED.value)
        g, h = jnp.where(kept[:, None], g, 0), jnp.where(kept, h, 1)
        with jax.numpy_dtype_promotion("standard"):
            relaxed = qpax.solve_qp_primal(
                dense(problem.p),
                problem.q,
                *_no_equalities(len(problem.q), h.dtype),
                g,
                h,
                backend="i",  # The default back end's gradient by G is wrong in 0.1.4.
                target_kappa=self.target_kappa,
                # qpax takes any complementarity within this of the target, by default 1e-5.
                solver_tol=min(1e-5, self.target_kappa / 1000),
                max_iter=self.max_iterations,
            )
        return with_derivative_of(answer.z, relaxed)


def _no_equalities(size: int, dtype: jnp.dtype) -> tuple[Array, Array]:
    return jnp.zeros((0, size), dtype), jnp.zeros(0, dtype)


def _working_set(projection: Projection, priority: Array) -> WorkingSet:
    """The rows of positive priority, less those that are dependent or pull the wrong way."""

    def solve_on(basis: Basis, active: Array) -> WorkingSet:
        levels = jnp.where(active >= 0, projection.levels[active], 0)
        y = basis.project(basis.project(projection.target, levels), levels)
        return WorkingSet(y, basis, levels, active, matvec(basis.duals, projection.target - y))

    def drop_one(rows: WorkingSet) -> WorkingSet:
        slot = argmax(-rows.multipliers)
        return solve_on(rows.basis.drop(slot), rows.active.at[slot].set(-1))

    first = solve_on(*_independent_rows(projection.rows, priority))
    return lax.while_loop(lambda rows: jnp.min(rows.multipliers) < 0, drop_one, first)


def _independent_rows(rows: Array, priority: Array) -> tuple[Basis, Array]:
    """Independent rows among those of positive priority, the highest first."""
    size = rows.shape[1]

    def consider(carry: tuple) -> tuple:
        priority, basis, active = carry
        best, slot = argmax(priority), argmax(-active)
        row = pick(rows, best)
        weights, rest = basis.split(row)
        grown = basis.add(slot, row, weights, rest), jnp.where(is_slot(slot, size), best, active)
        return priority.at[best].set(0), *select(is_independent(rest), grown, (basis, active))

    empty = jnp.zeros((size, size), rows.dtype)
    return lax.while_loop(
        lambda carry: (jnp.max(carry[0]) > 0) & (jnp.min(carry[2]) < 0),
        consider,
        (priority, Basis(empty, empty), jnp.full(size, -1, jnp.int32)),
    )[1:]
