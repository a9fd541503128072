"""The one differentiation rule: the implicit function theorem on the active KKT conditions.

It needs only a minimiser, its active rows and their multipliers, so it serves every solver. It is
linear in the tangents and made of differentiable parts, so reverse mode and higher orders follow.
At a kink it gives the derivative of the side that the solver's active set describes.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTreeDef

from .._kernel import in_kernel
from .._linalg import dot, inverse_lengths, matmul, matvec, vecmat
from .basis import Basis
from .lasting_rule import with_rule
from .problem import Answer, Problem, Whitening, apply, dense


def differentiable_minimiser(problem: Problem, answer: Answer) -> Array:
    """`answer.z`, as the function of `problem` that it is."""
    leaves, structure = jax.tree.flatten((problem, answer.active))
    rule = functools.partial(_changes, structure)
    return with_rule([answer.z, answer.multipliers], leaves, rule)[0]


def _changes(
    structure: PyTreeDef, values: list[Array], leaves: list[Array], changes: list
) -> list[Array]:
    (z, multipliers), (problem, active) = values, jax.tree.unflatten(structure, leaves)
    moving = [
        i
        for i, change in enumerate(changes)
        if change is not None and jnp.issubdtype(leaves[i].dtype, jnp.floating)
    ]

    def residuals(*moved: Array) -> tuple[Array, Array]:
        replaced = dict(zip(moving, moved, strict=True))
        changed = [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]
        varied = jax.tree.unflatten(structure, changed)[0]
        rows, values = _active_rows(varied, active, z)
        return apply(varied.p, z) + varied.q + vecmat(multipliers, rows), values

    _, (stationarity, feasibility) = jax.jvp(
        residuals, [leaves[i] for i in moving], [changes[i] for i in moving]
    )
    kkt = [_curvature(problem, active, multipliers), _active_rows(problem, active, z)[0]]
    free, coupling, stiffness = with_rule(in_kernel(_inverse_kkt, *kkt), kkt, _inverse_changes)
    z_change = -matvec(free, stationarity) - vecmat(feasibility, coupling)
    multiplier_change = matvec(stiffness, feasibility) - matvec(coupling, stationarity)
    return [z_change, multiplier_change]


def _inverse_changes(_inverse: list[Array], kkt: list[Array], changes: list) -> list[Array]:
    filled = [jnp.zeros_like(a) if b is None else b for a, b in zip(kkt, changes, strict=True)]
    return list(jax.jvp(_inverse_kkt, kkt, filled)[1])


def _active_rows(problem: Problem, active: Array, z: Array) -> tuple[Array, Array]:
    """The gradient and the value of each slot's constraint; zero in a free slot."""
    count = problem.h.shape[0]
    linear = (active >= 0) & (active < count)
    index = jnp.where(linear, active, 0)
    rows = jnp.where(linear[:, None], problem.g.at[index].get(mode="promise_in_bounds"), 0)
    levels = jnp.where(linear, problem.h.at[index].get(mode="promise_in_bounds"), 0)
    values = matvec(rows, z) - levels
    for number, ball in enumerate(problem.balls, start=count):
        w = matvec(ball.a, z) + ball.b
        here = active == number
        rows = jnp.where(here[:, None], vecmat(w, ball.a)[None, :] / ball.radius, rows)
        values = jnp.where(here, (dot(w, w) - ball.radius**2) / (2 * ball.radius), values)
    return rows, values


def _curvature(problem: Problem, active: Array, multipliers: Array) -> Array:
    """The Hessian of the Lagrangian."""
    p = problem.p
    for number, ball in enumerate(problem.balls, start=problem.h.shape[0]):
        pull = jnp.sum(jnp.where(active == number, multipliers, 0))
        p = dense(p) + pull / ball.radius * matmul(ball.a.T, ball.a)
    return p


def _inverse_kkt(p: Array, rows: Array) -> tuple[Array, Array, Array]:
    """The blocks (T, E, S) of [[P, Aᵀ], [A, 0]]⁻¹ = [[T, Eᵀ], [E, -S]]."""
    whitening = Whitening.of(p)
    white = whitening.rows(rows)
    scales = inverse_lengths(white)
    basis = Basis.spanning(white * scales[:, None])
    duals = basis.duals * scales[:, None]
    w = dense(whitening.w)
    tangent = w - matmul(basis.duals.T, matmul(basis.rows, w))
    return matmul(tangent.T, tangent), matmul(duals, w), matmul(duals, duals.T)
