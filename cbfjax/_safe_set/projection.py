"""Steps that stay in the safe set, for searches over its states.

Distances are measured in the position q and the stopping point z = q + τv, with τ held fixed.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import cast
from .._kernel import in_kernel
from .._limits import balls, halfspaces
from .._linalg import norm
from .._solvers.active_set import ActiveSet
from .._solvers.problem import NormBound, Problem
from .._status import Status
from .safe_set import SafeSet

# Where the projection is not exact, these shares of its velocity are tried in turn.
_SLOWER = (*(0.9**power for power in range(24)), 0.0)


def step_within(safe_set: SafeSet, x: Array, slope: Array, size: Array) -> Float[Array, " 2n"]:
    """Move up the `slope` of a function of x, as steeply as can be in (q, z)."""
    if not safe_set._backup.is_straight:
        return _try(safe_set, x, slope, size)
    (by_q, by_v), gamma = safe_set._layout.split(slope), _rate(cast(safe_set, x.dtype), x)
    return _move(safe_set, x, jnp.concatenate([by_q - gamma * by_v, gamma * by_v]), size)


def throw_within(
    safe_set: SafeSet, x: Array, key: PRNGKeyArray, size: float | Array
) -> Float[Array, " 2n"]:
    """A random step of about `size`. Long ones land on the boundary's faces, edges and corners."""
    normal_key, choice_key = jax.random.split(key)
    draws = jax.random.normal(normal_key, (len(x) + 1,), x.dtype)
    # Changing a few components at a time keeps what is good about the rest.
    chosen = jax.random.uniform(choice_key, x.shape, x.dtype) < 2.5 / len(x)
    if not safe_set._backup.is_straight:
        return _try(safe_set, x, jnp.where(chosen, draws[1:], 0), size * jnp.exp(draws[0]))
    in_q, in_v = safe_set._layout.split(jnp.where(chosen, draws[1:], 0))
    return _move(safe_set, x, jnp.concatenate([in_q, in_q + in_v]), size * jnp.exp(draws[0]))


def _try(safe_set: SafeSet, x: Array, direction: Array, size: Array) -> Array:
    """The longest of a few steps that stays safe, since along a curved way nothing is convex."""
    states = cast(safe_set, x.dtype)._states()
    stride = states.stride(states.stopping.layout.split(x)[1][None], None, 0.0)
    step = 4 * size * stride * direction / jnp.maximum(norm(direction), 1e-12)
    tried = x[None] + jnp.array([*_SLOWER[::3], 0.0], x.dtype)[:, None] * step[None]
    return tried[jnp.argmax((jax.vmap(states.barrier)(tried) >= 0).at[-1].set(True))]


def _move(safe_set: SafeSet, x: Array, direction: Array, size: Array) -> Float[Array, " 2n"]:
    """Move by `size` widths of the best cell, then project back on that cell's states."""
    safe_set, n = cast(safe_set, x.dtype), safe_set.region.dim
    gamma, (q, v), states = _rate(safe_set, x), safe_set._layout.split(x), safe_set._states()
    walls = states.cells.choice(jnp.argmax(states.cell_levels(x)))
    a = walls.normals
    heights = jnp.sum(a * q[None], axis=1) + walls.offsets
    # The unknowns are q and z less the present q, which keeps far-off maps precise.
    reach = size * 2 * jnp.max(heights) / jnp.where(norm(direction) > 0, norm(direction), 1)
    target = jnp.concatenate([jnp.zeros_like(q), v / gamma]) + reach * direction
    inside = 64 * float(jnp.finfo(x.dtype).eps) * (jnp.max(heights) + jnp.sum(jnp.abs(q)))
    g = [jnp.pad(-a, ((0, 0), (0, n))), jnp.pad(-a, ((0, 0), (n, 0)))]
    h = [heights - inside, heights - states.stopping.stand_off - inside]
    to_velocity = gamma * jnp.hstack([-jnp.eye(n), jnp.eye(n)]).astype(x.dtype)
    rounded = [
        NormBound(weights[:, None] * to_velocity, jnp.zeros_like(q), radius - gamma * inside)
        for weights, radius in balls(safe_set.velocity, n)
    ]
    c, d = cast(halfspaces(safe_set.velocity, n), x.dtype)
    rows, levels = jnp.concatenate([*g, c @ to_velocity]), jnp.concatenate([*h, d - gamma * inside])
    problem = Problem(jnp.ones_like(x), -target, rows, levels, (*rounded,))
    answer = in_kernel(ActiveSet()._minimise, problem)
    moved = jnp.concatenate([q + answer.z[:n], gamma * (answer.z[n:] - answer.z[:n])])
    moved = jnp.where(answer.status == Status.SOLVED.value, moved, x)
    if not safe_set._is_guarded:
        return moved
    tried = jnp.stack([*(moved.at[n:].multiply(share) for share in _SLOWER), (moved + x) / 2, x])
    return tried[jnp.argmax((jax.vmap(states.barrier)(tried) >= 0).at[-1].set(True))]


def _rate(safe_set: SafeSet, x: Array) -> Array:
    """1/τ, which is γ for the paper's brake."""
    if safe_set.braking is None:
        return safe_set.gamma
    stopping = safe_set._states().stopping
    return 1 / stopping.brake.look_ahead(stopping.segment(x).time)
