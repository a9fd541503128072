"""What to do without an answer: brake, and steer the look-ahead point back into a cell."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._limits import trim
from .._linalg import matmul, vecmat
from .._safe_set import face_barriers
from .._solvers.problem import Problem
from .program import Rows, input_rows, stack_rows
from .situation import Situation, brake_rate


def fallback_program(now: Situation, normals: Float[Array, "faces n"], offsets: Array) -> Problem:
    """Find the input within the limits whose acceleration is nearest the wanted one.

    Its only constraints are the limits, so it always has an answer. In the safe set the wanted
    acceleration is the brake itself.
    """
    m, dtype = now.gain.shape[1], now.x.dtype
    look_ahead = face_barriers(normals, offsets, now, now.x)[1]
    crossed = look_ahead < 0
    # Aim past the boundary, to be back inside in finite time. The mean cannot overshoot a corner.
    distances = jnp.where(crossed, now.epsilon / 2 - look_ahead, 0) / now.gamma
    shift = vecmat(distances, normals) / jnp.maximum(jnp.sum(crossed.astype(dtype)), 1)
    rate = brake_rate(now.gamma, now.dt)
    # Coming back no faster than the speed limit keeps the robot from overshooting the region.
    homeward = trim(now.velocity, jnp.maximum(now.alpha_floor, rate) * shift)
    wanted = rate * (homeward - now.v)

    p, q = matmul(now.gain.T, now.gain), vecmat(now.drift - wanted, now.gain)
    usable = jnp.isfinite(jnp.sum(p) + jnp.sum(q * q))
    p, q = jnp.where(usable, p, 0), jnp.where(usable, q, 0)
    # A little damping makes the answer unique when inputs are redundant or have no effect.
    damping = jnp.where(p > 0, 16 * m * float(jnp.finfo(dtype).eps) * p, 1)
    rows, balls = input_rows(now.inputs, m, m)
    g, h = stack_rows(rows or [Rows(jnp.ones(1, dtype))], [m])
    return Problem(p + jnp.eye(m, dtype=dtype) * damping, q, g, h, tuple(balls))
