"""The interface that both solvers share."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Numeric, as_float, cast, shaped
from .._kernel import in_kernel
from .._status import Status
from .balls import minimise_with_balls
from .derivative import differentiable_minimiser
from .problem import Answer, Problem, is_feasible, on_floors


class Solution(NamedTuple):
    """`z` is the minimiser only where `ok`; `status` is a `Status` code."""

    z: Float[Array, " size"]
    ok: Bool[Array, ""]
    status: Int[Array, ""]


class Solver(eqx.Module):
    def solve(self, p: Numeric, q: Numeric, g: Numeric, h: Numeric) -> Solution:
        """Minimise ½ zᵀPz + qᵀz subject to Gz ≤ h, for positive definite P.

        Entries of h may be +inf. The result has exact forward and reverse derivatives.

        ```python
        import cbfjax as cj

        solution = cj.solvers.ActiveSet().solve([[1, 0], [0, 1]], [-5, -1], [[1, 0]], [1])
        assert solution.ok and solution.z.tolist() == [1, 1]
        ```
        """
        q, h = as_float("q", q), as_float("h", h)
        if q.ndim != 1 or h.ndim != 1:
            raise ValueError(f"q and h must be flat, got shapes {q.shape} and {h.shape}.")
        p = shaped("p", p, (len(q), len(q)), " to match q")
        g = shaped("g", g, (len(h), len(q)), " to match h and q")
        if len(h) == 0:
            g, h = jnp.zeros((1, len(q))), jnp.ones(1)
        return _solve(self, *cast((p, q, g, h), q.dtype))

    @abc.abstractmethod
    def _minimise_polyhedral(self, problem: Problem) -> Answer:
        """Solve a problem that has no norm bounds."""

    def _minimise(self, problem: Problem) -> Answer:
        def iterated(guess: Array | None = None) -> Answer:
            if problem.balls:
                return minimise_with_balls(self._minimise_polyhedral, problem, guess)
            return self._minimise_polyhedral(problem)

        if problem.p.ndim == 2:
            return iterated()
        # Often nothing binds, and a diagonal cost shows that without scaling any row.
        direct = on_floors(problem)
        holds = is_feasible(problem, direct.z) & jnp.all((problem.p > 0) & jnp.isfinite(direct.z))
        return lax.cond(holds, lambda: direct, lambda: iterated(direct.z))

    def _differentiate(self, problem: Problem, answer: Answer) -> Array:
        return differentiable_minimiser(problem, answer)


@jax.jit
def _solve(solver: Solver, p: Array, q: Array, g: Array, h: Array) -> Solution:
    problem = Problem((p + p.T) / 2, q, g, h)
    answer = in_kernel(solver._minimise, problem)
    ok = answer.status == Status.SOLVED.value
    return Solution(solver._differentiate(problem, answer), ok, answer.status)
