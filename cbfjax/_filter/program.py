"""The filter's quadratic program, in z = (u, α) for one cell and z = (u, α, M) for a blend.

Every barrier gives the row  rate + α·B + M·gap ≥ 0.  The rate is Ḃ in continuous time and
(B(x⁺) − B(x))/dt with a held input; both are affine in u, and the first is the second at dt = 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._limits import Ball, Limits, halfspaces
from .._linalg import dot, matmul, matvec, vecmat
from .._safe_set import cell_levels, face_barriers
from .._solvers.problem import NormBound, Problem
from .situation import Situation, brake_rate

# The least speed reserve where the acceleration drifts during a hold.
_DRIFT_RESERVE = 0.25


class Rows(NamedTuple):
    """constant + on_input·u + on_alpha·α + on_m·M ≥ 0, with None for zeros."""

    constant: Array
    on_input: Array | None = None
    on_alpha: Array | None = None
    on_m: Array | None = None


def cell_program(now: Situation, normals: Float[Array, "faces n"], offsets: Array) -> Problem:
    """The program that keeps the state in one cell."""
    heights, look_ahead = face_barriers(normals, offsets, now, now.x)
    position, velocity = _wall_rows(now, normals, heights, look_ahead, None)
    if now.dt:
        return _assemble(now, [velocity, position], now.alpha_floor, blend=False)
    # In continuous time u is absent from the position rows, so together they only bound α. In the
    # safe set that bound is below γ, and capping it there keeps a tiny height from inflating it.
    binding = (heights > 0) & (position.constant + now.alpha_floor * heights < 0)
    needed = jnp.max(jnp.where(binding, -position.constant, 0) / jnp.where(binding, heights, 1))
    floor = jnp.maximum(now.alpha_floor, jnp.minimum(needed, now.gamma))
    return _assemble(now, [velocity], floor, blend=False)


def blend_program(now: Situation) -> Problem:
    """The paper's program, with the rows of every cell."""
    cells, faces, n = now.normals.shape
    normals = now.normals.reshape(-1, n)
    heights, look_ahead = face_barriers(normals, now.offsets.reshape(-1), now, now.x)
    levels = cell_levels(now.normals, now.offsets, now, now.x)
    gaps = jnp.broadcast_to((jnp.max(levels) - levels)[:, None], (cells, faces)).reshape(-1)
    rows = _wall_rows(now, normals, heights, look_ahead, gaps)
    return _assemble(now, list(rows), now.alpha_floor, blend=True)


def input_rows(limits: Limits | None, m: int, size: int) -> tuple[list[Rows], list[NormBound]]:
    """The input limits, in a program of `size` variables."""
    if limits is None:
        return [], []
    if isinstance(limits, Ball):
        dtype = limits.radius.dtype
        return [], [NormBound(jnp.eye(m, size, dtype=dtype), jnp.zeros(m, dtype), limits.radius)]
    c, d = halfspaces(limits, m)
    return [Rows(d, -c)], []


def stack_rows(blocks: list[Rows], widths: list[int]) -> tuple[Array, Array]:
    """(G, h) of Gz ≤ h, where z has `widths` inputs, α's and M's."""

    def columns(block: Rows) -> Array:
        shapes = [(len(block.constant), width) for width in widths]
        parts = [
            jnp.zeros(shape, block.constant.dtype) if part is None else -part.reshape(shape)
            for part, shape in zip(block[1:], shapes, strict=False)
        ]
        return jnp.concatenate(parts, axis=1)

    g = jnp.concatenate([columns(block) for block in blocks])
    return g, jnp.concatenate([block.constant for block in blocks])


def _wall_rows(
    now: Situation, normals: Array, heights: Array, look_ahead: Array, gaps: Array | None
) -> tuple[Rows, Rows]:
    speed, drift, gain = (
        matvec(normals, now.v),
        matvec(normals, now.drift),
        matmul(normals, now.gain),
    )
    half = now.dt / 2
    lever = 1 + now.gamma * half
    return (
        Rows(speed + half * drift, half * gain, heights, gaps),
        Rows(now.gamma * speed + lever * drift, lever * gain, look_ahead, gaps),
    )


def _speed_rows(now: Situation, size: int) -> tuple[list[Rows], list[NormBound]]:
    limits, (n, m) = now.velocity, now.gain.shape
    if limits is None:
        return [], []
    # A rate, as a share of the limit, that keeps drift and rounding from carrying v over it.
    share = jnp.maximum(now.speed_reserve, _DRIFT_RESERVE) if now.drifts else now.speed_reserve
    rounding = 8 * float(jnp.finfo(now.x.dtype).eps) / now.dt if now.dt else 0.0
    reserve = share * brake_rate(now.gamma, now.dt) + rounding
    if not isinstance(limits, Ball):
        c, d = halfspaces(limits, n)
        binds = jnp.isfinite(d)
        d = jnp.where(binds, d, 0)
        constant = jnp.where(binds, -matvec(c, now.drift) - reserve * d, jnp.inf)
        return [Rows(constant, -matmul(c, now.gain), d - matvec(c, now.v))], []
    if now.dt:
        step = jnp.pad(now.dt * now.gain, ((0, 0), (0, size - m)))
        radius = limits.radius * (1 - reserve * now.dt)
        return [], [NormBound(step, now.v + now.dt * now.drift, radius)]
    # (r² − ‖v‖²)/2r has the zero set of r − ‖v‖, and is smooth at rest.
    outward = now.v / limits.radius
    level = (limits.radius - dot(now.v, outward)) / 2
    return [
        Rows(-dot(outward, now.drift + reserve * now.v)[None], -vecmat(outward, now.gain), level)
    ], []


def _assemble(now: Situation, walls: list[Rows], alpha_floor: Array, blend: bool) -> Problem:
    m, one, gains = now.gain.shape[1], jnp.ones(1, now.x.dtype), now.gains
    floors, weights = [Rows(-alpha_floor[None], on_alpha=one)], [gains.alpha_weight[None]]
    if blend:
        floors.append(Rows(-gains.m_min[None], on_m=one))
        weights.append(gains.m_weight[None])
    extra = len(floors)
    ceiling = [Rows(one / now.dt, on_alpha=-one)] if now.dt else []
    speed, speed_balls = _speed_rows(now, m + extra)
    inputs, input_balls = input_rows(now.inputs, m, m + extra)
    g, h = stack_rows([*floors, *ceiling, *walls, *speed, *inputs], [m] + [1] * extra)
    if now.cost_p.ndim == 1:
        p = jnp.concatenate([now.cost_p, *weights])
    else:
        diagonal = jnp.pad(jnp.concatenate(weights), (m, 0))
        p = jnp.pad(now.cost_p, (0, extra)) + np.eye(m + extra, dtype=h.dtype) * diagonal[None, :]
    q = jnp.pad(now.cost_q, (0, extra))
    return Problem(p, q, g, h, (*speed_balls, *input_balls), floors=extra)
