"""How far a polyhedron reaches along each axis."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._limits import Ball, Box, Limits, halfspaces, parts_of
from .._linalg import dot, norm, vecmat
from .._status import Status
from .active_set import ActiveSet
from .problem import Problem


def _reaches(c: Float[Array, "rows n"], d: Float[Array, " rows"]) -> Float[Array, " 2n"]:
    """Upper bounds on each w[i], then on each -w[i], over c·w ≤ d; +inf where there is none.

    The projection of a far point has multipliers λ ≥ 0 with cᵀλ nearly along the axis, and then
    λ·d bounds the reach. The bounds carry 1% to spare for the "nearly".
    """
    n = c.shape[1]
    far = 1e4 * jnp.max(jnp.where(jnp.isfinite(d), d, 0))

    def reach(axis: Array) -> Array:
        answer = ActiveSet()._minimise(Problem(jnp.ones(n, c.dtype), -far * axis, c, d))
        used = answer.active >= 0
        weights = jnp.where(used, answer.multipliers / far, 0)
        bound = dot(weights, jnp.where(used, d[answer.active], 0))
        aligned = norm(vecmat(weights, c[answer.active]) - axis) < 1e-3
        solved = answer.status == Status.SOLVED.value
        return jnp.where(solved & aligned, bound, jnp.inf)

    axes = jnp.eye(n, dtype=c.dtype)
    bounds = jax.vmap(reach)(jnp.concatenate([axes, -axes]))
    return bounds + 0.01 * jnp.max(bounds)


def bounding_box(limits: Limits, n: int) -> tuple[Array, Array]:
    """(lower, upper) of a box around the limits."""
    boxes = []
    for part in parts_of(limits):
        if isinstance(part, Ball):
            boxes.append((-part.radius, part.radius))
        elif isinstance(part, Box):
            boxes.append((part.lower, part.upper))
        else:
            extent = _reaches(*halfspaces(part, n))
            boxes.append((-extent[n:], extent[:n]))
    lower, upper = (
        jnp.stack([jnp.broadcast_to(bound, (n,)) for bound in side])
        for side in zip(*boxes, strict=True)
    )
    return jnp.max(lower, axis=0), jnp.min(upper, axis=0)
