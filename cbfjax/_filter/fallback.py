"""What to do without an answer from the paper's program.

The fallback brakes, and steers the look-ahead point back into a cell. Outside the safe set, the
recovery then finds the cheapest input that comes back at least as fast.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._barriers.local import QpConstraint, Rows
from .._constraints.walls import Walls
from .._limits import trim
from .._linalg import matmul, matvec, norm, vecmat
from .._solvers.problem import NormBound, Problem, dense
from .data import ProblemData
from .program import assemble, input_constraints


def rescue_program(
    data: ProblemData, walls: Walls, fallback: Array, recovers: Bool[Array, ""]
) -> Problem:
    """The fallback's program; or, where it `recovers`, the one that follows the `fallback` input.

    They share one shape, so that one solver serves both.
    """
    now, none = data.now, jnp.zeros(0, fallback.dtype)
    look_ahead = walls.barrier_rows(now)[1]
    assert look_ahead.on_alpha is not None
    blocks = [_no_worse(look_ahead, now.alpha, fallback, recovers, look_ahead.on_alpha < 0)]
    for speed in data.states.speed_limits:
        blocks += [
            _no_worse(one, now.alpha, fallback, recovers, False) for one in speed.exact_rows(now)
        ]
    p, q = _fallback_cost(data, walls)
    p, q = jnp.where(recovers, dense(data.cost_p), p), jnp.where(recovers, data.cost_q, q)
    return assemble(p, q, [*input_constraints(data.inputs, len(q)), *blocks], none, none)


def _no_worse(
    block: QpConstraint, alpha: Array, u: Array, used: Array, matched: Array | bool
) -> QpConstraint:
    """The constraint, eased until `u` meets it. Where `matched`, it asks for all that `u` gives."""
    # Without some slack, an input on the edge of a ball would be the only one.
    slack = float(jnp.finfo(u.dtype).eps) ** 0.5
    if isinstance(block, NormBound):
        radius = jnp.maximum(block.radius, (1 + slack) * norm(matvec(block.a, u) + block.b))
        a, b = jnp.where(used, block.a, 0), jnp.where(used, block.b, 0)
        return NormBound(a, b, jnp.where(used, radius, 1))
    assert isinstance(block, Rows) and block.on_input is not None
    assert block.on_alpha is not None
    on_input = block.on_input.reshape(-1, len(u))
    given = slack * matvec(jnp.abs(on_input), jnp.abs(u)) - matvec(on_input, u)
    eased = jnp.maximum(block.constant + alpha * block.on_alpha, given)
    constant = jnp.where(used, jnp.where(matched, given, eased), jnp.inf)
    return Rows(constant, jnp.where(used, on_input, 0))


def _fallback_cost(
    data: ProblemData, walls: Walls
) -> tuple[Float[Array, "m m"], Float[Array, " m"]]:
    """The distance from the wanted acceleration, which in the safe set is the brake itself."""
    now, m, dtype = data.now, len(data.cost_q), data.cost_q.dtype
    look_ahead = walls.barriers(now.segment, now.stopping)[1]
    crossed, rate = look_ahead < 0, now.brake_rate
    # Aim past the boundary, to be back inside in finite time. The mean cannot overshoot a corner.
    distances = (
        jnp.where(crossed, now.stopping.epsilon / 2 - look_ahead, 0) / now.stopping.brake.gamma
    )
    shift = vecmat(distances, walls.normals) / jnp.maximum(jnp.sum(crossed.astype(dtype)), 1)
    # Coming back no faster than the speed limit keeps the robot from overshooting the region.
    homeward = jnp.maximum(now.alpha, rate) * shift
    for speed in data.states.speed_limits:
        homeward = trim(speed.limits, homeward)
    wanted = rate * (homeward - now.v)

    p, q = matmul(now.gain.T, now.gain), vecmat(now.drift - wanted, now.gain)
    usable = jnp.isfinite(jnp.sum(p) + jnp.sum(q * q))
    p, q = jnp.where(usable, p, 0), jnp.where(usable, q, 0)
    # A little damping makes the answer unique when inputs are redundant or have no effect.
    damping = jnp.where(p > 0, 16 * m * float(jnp.finfo(dtype).eps) * p, 1)
    return p + jnp.eye(m, dtype=dtype) * damping, q
