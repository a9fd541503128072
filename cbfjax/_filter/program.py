"""Rows as a quadratic program, in u and a few more variables that rest on floors."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._constraints.base import Constraint
from .._constraints.situation import Demand, Floor, Rows
from .._limits import Limits, balls, halfspaces
from .._solvers.problem import NormBound, Problem
from .task import Task


def exact_program(task: Task, region: Constraint, blend: bool) -> Problem:
    """The paper's program: in (u, α) for one cell, and in (u, α, M) for a blend."""
    now, gains, one = task.now, task.gains, jnp.ones(1, task.cost_q.dtype)
    demands = [demand for kind in (region, *task.shared) for demand in kind.rows(now)]
    raised = [demand.least for demand in demands if isinstance(demand, Floor)]
    floors = [Rows(-functools.reduce(jnp.maximum, raised, now.alpha)[None], on_alpha=one)]
    weights = [gains.alpha_weight[None]]
    if blend:
        floors.append(Rows(-gains.m_min[None], on_m=one))
        weights.append(gains.m_weight[None])
    ceiling = [Rows(one / now.dt, on_alpha=-one)] if now.dt else []
    demands = [*floors, *ceiling, *demands, *input_demands(task.inputs, len(task.cost_q))]
    extra = jnp.concatenate(weights)
    return assemble(task.cost_p, task.cost_q, demands, extra, jnp.zeros_like(extra))


def input_demands(limits: Limits | None, m: int) -> list[Demand]:
    c, d = halfspaces(limits, m)
    rounded = [
        NormBound(
            weights[:, None] * np.eye(m, dtype=weights.dtype), jnp.zeros_like(weights), radius
        )
        for weights, radius in balls(limits, m)
    ]
    return [*([Rows(d, -c)] if len(d) else []), *rounded]


def assemble(
    p: Array, q: Array, demands: Sequence[Demand], weights: Array, prices: Array
) -> Problem:
    """Minimise ½ uᵀPu + qᵀu, plus ½ weight·y² + price·y for each extra variable y.

    The first rows must be the floors of those variables.
    """
    m, extra = len(q), len(weights)
    blocks = [demand for demand in demands if isinstance(demand, Rows)]
    blocks = blocks or [Rows(jnp.ones(1, q.dtype))]

    def columns(block: Rows) -> Array:
        shapes = [(len(block.constant), width) for width in [m] + [1] * extra]
        parts = [
            jnp.zeros(shape, q.dtype) if part is None else -part.reshape(shape)
            for part, shape in zip(block[1:], shapes, strict=False)
        ]
        return jnp.concatenate(parts, axis=1)

    g = jnp.concatenate([columns(block) for block in blocks])
    h = jnp.concatenate([block.constant for block in blocks])
    rounded = tuple(
        demand._replace(a=jnp.pad(demand.a, ((0, 0), (0, extra))))
        for demand in demands
        if isinstance(demand, NormBound)
    )
    if p.ndim == 1:
        p = jnp.concatenate([p, weights])
    elif extra:
        diagonal = jnp.pad(weights, (m, 0))
        p = jnp.pad(p, (0, extra)) + np.eye(m + extra, dtype=h.dtype) * diagonal[None, :]
    return Problem(p, jnp.concatenate([q, prices]), g, h, rounded, floors=extra)
