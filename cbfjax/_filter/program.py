"""Rows as a quadratic program, in u and a few more variables that rest on floors."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._barriers.local import Floor, QpConstraint, Rows
from .._constraints.cells import Cells
from .._constraints.walls import Walls
from .._limits import Limits, balls, halfspaces
from .._solvers.problem import NormBound, Problem
from .data import ProblemData


def exact_program(data: ProblemData, region: Walls | Cells, blend: bool) -> Problem:
    """The paper's program: in (u, α) for one cell, and in (u, α, M) for a blend."""
    now, gains, one = data.now, data.gains, jnp.ones(1, data.cost_q.dtype)
    blocks = [block for one in (region, *data.states.speed_limits) for block in one.exact_rows(now)]
    raised = [block.least for block in blocks if isinstance(block, Floor)]
    floors = [Rows(-functools.reduce(jnp.maximum, raised, now.alpha)[None], on_alpha=one)]
    weights = [gains.alpha_weight[None]]
    if blend:
        floors.append(Rows(-gains.m_min[None], on_m=one))
        weights.append(gains.m_weight[None])
    ceiling = [Rows(one / now.dt, on_alpha=-one)] if now.dt else []
    blocks = [*floors, *ceiling, *blocks, *input_constraints(data.inputs, len(data.cost_q))]
    extra = jnp.concatenate(weights)
    return assemble(data.cost_p, data.cost_q, blocks, extra, jnp.zeros_like(extra))


def input_constraints(limits: Limits | None, m: int) -> list[QpConstraint]:
    c, d = halfspaces(limits, m)
    rounded = [
        NormBound(
            weights[:, None] * np.eye(m, dtype=weights.dtype), jnp.zeros_like(weights), radius
        )
        for weights, radius in balls(limits, m)
    ]
    return [*([Rows(d, -c)] if len(d) else []), *rounded]


def assemble(
    p: Array, q: Array, constraints: Sequence[QpConstraint], weights: Array, prices: Array
) -> Problem:
    """Minimise ½ uᵀPu + qᵀu, plus ½ weight·y² + price·y for each extra variable y.

    The first rows must be the floors of those variables.
    """
    m, extra = len(q), len(weights)
    blocks = [block for block in constraints if isinstance(block, Rows)]
    blocks = blocks or [Rows(jnp.ones(1, q.dtype))]

    def columns(block: Rows) -> Array:
        shapes = [(len(block.constant), width) for width in [m] + [1] * extra]
        parts = [
            jnp.zeros(shape, q.dtype) if part is None else -part.reshape(shape)
            for part, shape in zip(block[1:4], shapes, strict=False)
        ]
        return jnp.concatenate(parts, axis=1)

    g = jnp.concatenate([columns(block) for block in blocks])
    h = jnp.concatenate([block.constant for block in blocks])
    rounded = tuple(
        ball._replace(a=jnp.pad(ball.a, ((0, 0), (0, extra))))
        for ball in constraints
        if isinstance(ball, NormBound)
    )
    if p.ndim == 1:
        p = jnp.concatenate([p, weights])
    elif extra:
        diagonal = jnp.pad(weights, (m, 0))
        p = jnp.pad(p, (0, extra)) + np.eye(m + extra, dtype=h.dtype) * diagonal[None, :]
    return Problem(p, jnp.concatenate([q, prices]), g, h, rounded, floors=extra)
