"""Steps that stay in the safe set, for searches over its states.

Distances are measured in the position q and the look-ahead point z = q + v/γ.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ._arrays import cast
from ._geometry import cell_faces
from ._kernel import in_kernel
from ._limits import Ball, halfspaces
from ._linalg import norm
from ._safe_set import SafeSet, cell_levels
from ._solvers.active_set import ActiveSet
from ._solvers.problem import NormBound, Problem
from ._status import Status


def step_within(safe_set: SafeSet, x: Array, slope: Array, size: Array) -> Float[Array, " 2n"]:
    """Move up the `slope` of a function of x, as steeply as can be in (q, z)."""
    (by_q, by_v), gamma = jnp.split(slope, 2), safe_set.gamma.astype(x.dtype)
    return _move(safe_set, x, jnp.concatenate([by_q - gamma * by_v, gamma * by_v]), size)


def throw_within(safe_set: SafeSet, x: Array, key: PRNGKeyArray, size: Any) -> Float[Array, " 2n"]:
    """A random step of about `size`. Long ones land on the boundary's faces, edges and corners."""
    normal_key, choice_key = jax.random.split(key)
    draws = jax.random.normal(normal_key, (len(x) + 1,), x.dtype)
    # Changing a few components at a time keeps what is good about the rest.
    chosen = jax.random.uniform(choice_key, x.shape, x.dtype) < 2.5 / len(x)
    in_q, in_v = jnp.split(jnp.where(chosen, draws[1:], 0), 2)
    return _move(safe_set, x, jnp.concatenate([in_q, in_q + in_v]), size * jnp.exp(draws[0]))


def _move(safe_set: SafeSet, x: Array, direction: Array, size: Array) -> Float[Array, " 2n"]:
    """Move by `size` widths of the best cell, then project back on that cell's states."""
    safe_set, n = cast(safe_set, x.dtype), safe_set.region.dim
    gamma, q, v = safe_set.gamma, x[:n], x[n:]
    normals, offsets = cell_faces(safe_set.region)
    cell = jnp.argmax(cell_levels(normals, offsets, safe_set, x))
    a = normals[cell]
    heights = jnp.sum(a * q[None], axis=1) + offsets[cell]
    # The unknowns are q and z less the present q, which keeps far-off maps precise.
    reach = size * 2 * jnp.max(heights) / jnp.where(norm(direction) > 0, norm(direction), 1)
    target = jnp.concatenate([jnp.zeros_like(q), v / gamma]) + reach * direction
    inside = 64 * float(jnp.finfo(x.dtype).eps) * (jnp.max(heights) + jnp.sum(jnp.abs(q)))
    g = [jnp.pad(-a, ((0, 0), (0, n))), jnp.pad(-a, ((0, 0), (n, 0)))]
    h = [heights - inside, heights - safe_set.epsilon / gamma - inside]
    to_velocity, balls = gamma * jnp.hstack([-jnp.eye(n), jnp.eye(n)]).astype(x.dtype), []
    if isinstance(safe_set.velocity, Ball):
        radius = safe_set.velocity.radius - gamma * inside
        balls.append(NormBound(to_velocity, jnp.zeros_like(q), radius))
    elif safe_set.velocity is not None:
        c, d = halfspaces(safe_set.velocity, n)
        g, h = [*g, c @ to_velocity], [*h, d - gamma * inside]
    problem = Problem(jnp.ones_like(x), -target, jnp.concatenate(g), jnp.concatenate(h), (*balls,))
    answer = in_kernel(ActiveSet()._minimise, problem)
    moved = jnp.concatenate([q + answer.z[:n], gamma * (answer.z[n:] - answer.z[:n])])
    return jnp.where(answer.status == Status.SOLVED.value, moved, x)
