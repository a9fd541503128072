"""qpax's interior-point method, scaled beforehand, then polished and checked."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._arrays import positive, select, whole_number
from .._kernel import with_derivative_of
from .._linalg import dot, matvec, norm, vecmat
from .._status import Status, first_of
from .base import Solver
from .basis import Basis, argmax, is_independent, is_slot, pick
from .problem import Answer, Problem, Whitening, dense, inverse_lengths

# In units of the largest violation. A farther row is moved here, so that it cannot swamp the rest.
_FAR = 1e3
_POLISH_ROUNDS = 8


class Qpax(Solver):
    """The interior-point solver of qpax. It cannot tell an infeasible problem from a hard one.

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

        whitening = Whitening.of(problem.p)
        rows = whitening.rows(problem.g)
        scales = inverse_lengths(rows)
        rows, levels = rows * scales[:, None], problem.h * scales
        free_minimum = -whitening.row(problem.q)
        gaps = levels - matvec(rows, free_minimum)
        violated = jnp.min(gaps) < 0
        unit = jnp.where(violated, -jnp.min(gaps), 1)
        size, dtype = len(free_minimum), rows.dtype
        eps = float(jnp.finfo(dtype).eps)
        # A row of zeros that holds has no interior, so it is moved away too.
        relative = jnp.where((norm(rows) == 0) & (gaps >= 0), _FAR, jnp.minimum(gaps / unit, _FAR))
        shift, slacks, duals, _, converged, _ = qpax.solve_qp(
            jnp.eye(size, dtype=dtype),
            jnp.zeros(size, dtype),
            *_no_equalities(size, dtype),
            rows,
            relative,
            backend="i",
            solver_tol=max(1e-9, 2e3 * eps),
            max_iter=self.max_iterations,
        )
        guess = jnp.where(violated & (duals > slacks), duals, 0)
        y, active, multipliers, optimal = _polish(rows, levels, free_minimum, guess)
        # Rounding can keep qpax's own test from passing at a point that is already right.
        arrived = (converged == 1) | (norm(free_minimum + unit * shift - y) <= eps**0.5 * unit)
        status = first_of(
            (jnp.any(jnp.isnan(gaps)) | ~jnp.isfinite(jnp.sum(free_minimum)), Status.NOT_FINITE),
            (optimal & (arrived | ~violated), Status.SOLVED),
            otherwise=Status.ITERATION_LIMIT,
        )
        return Answer(whitening.to_z(y), active, multipliers * scales[active], status)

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
        relaxed = qpax.solve_qp_primal(
            dense(problem.p),
            problem.q,
            *_no_equalities(len(problem.q), h.dtype),
            g,
            h,
            backend="i",  # The default back end's gradient with respect to G is wrong in 0.1.4.
            target_kappa=self.target_kappa,
            max_iter=self.max_iterations,
        )
        return with_derivative_of(answer.z, relaxed)


def _no_equalities(size: int, dtype: jnp.dtype) -> tuple[Array, Array]:
    return jnp.zeros((0, size), dtype), jnp.zeros(0, dtype)


def _polish(rows: Array, levels: Array, free_minimum: Array, guess: Array) -> tuple:
    """Solve exactly on the rows that seem active, and mend the guess if the KKT conditions fail.

    An interior point is only near the minimiser, and says nothing certain of weakly active rows.
    """
    rounding = 64 * float(jnp.finfo(rows.dtype).eps)
    numbers = jnp.arange(len(levels), dtype=jnp.int32)

    def attempt(carry: tuple) -> tuple:
        guess, _, rounds = carry
        basis, active = _independent_rows(rows, guess)
        active_levels = jnp.where(active >= 0, levels[active], 0)
        y = basis.project(basis.project(free_minimum, active_levels), active_levels)
        multipliers = matvec(basis.duals, free_minimum - y)
        excess = matvec(rows, y) - levels - rounding * matvec(jnp.abs(rows), jnp.abs(y))
        in_slot = numbers[:, None] == active[None, :]
        excess = jnp.where(jnp.any(in_slot, axis=1), 0, excess)
        signs_hold = jnp.min(multipliers) >= -rounding * norm(free_minimum - y)
        optimal = signs_hold & (jnp.max(excess) <= 0)
        kept = jnp.sum(jnp.where(in_slot, jnp.maximum(multipliers, 0)[None, :], 0), axis=1)
        mended = jnp.where(signs_hold & (numbers == argmax(excess)), jnp.inf, kept)
        return mended, (y, active, multipliers, optimal), rounds + 1

    nothing = (free_minimum, jnp.full(len(free_minimum), -1, jnp.int32), free_minimum, False)
    return lax.while_loop(
        lambda carry: ~carry[1][3] & (carry[2] < _POLISH_ROUNDS), attempt, (guess, nothing, 0)
    )[1]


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
