"""The program of a guarded call, in (u, σ). Each relaxation gives up more than the one before.

σ eases the rows that may be eased, toward what the backup input meets. Its price is so high that
it stays 0 wherever they can be met.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._barriers.local import Flags, QpConstraint, Rows
from .._barriers.operating_point import Iterate
from .._limits import balls
from .._linalg import dot, matmul, matvec, norm, vecmat
from .._solvers.problem import Answer, NormBound, Problem, apply, dense
from .backup import BackupInputs
from .data import ProblemData
from .program import assemble, input_constraints

# Follow the nominal input; escape what moves; resist the world as well as can be; resist it only
# at walls and limits, whatever is seen; just brake.
NOMINAL, ESCAPE, RESIST, WALLS, BACKUP = range(5)
OWN_ROWS = 2  # the bounds on σ, which come before the constraints
_LEAST_AGILITY = 2.0  # in units of the braking set: enough to turn while braking in full
_PRICE = 100.0  # of σ, over the slope of the cost at the backup input


def relaxed_program(
    data: ProblemData,
    now: Iterate,
    constraints: Sequence[QpConstraint],
    inputs: BackupInputs,
    relaxation: Array,
    solves: Array,
) -> Problem:
    """The iterate is the answer of the last of so many `solves`, or a first guess."""
    backup = inputs.backup
    m, dtype, used = len(backup), backup.dtype, relaxation < BACKUP
    plain = jnp.ones(m, dtype) if data.cost_p.ndim == 1 else dense(jnp.ones(m, dtype))
    p = jnp.where(relaxation == NOMINAL, data.cost_p, plain)
    q = jnp.where(relaxation == NOMINAL, data.cost_q, -backup)
    slope = apply(p, now.u) + q
    blocks = [one for one in constraints if isinstance(one, Rows)]
    if now.stopping.is_pushed:
        blocks.append(_earlier_rows(now, slope, solves))
    constant = jnp.where(used, jnp.concatenate([block.constant for block in blocks]), jnp.inf)
    on_input = jnp.where(used, jnp.concatenate([block.on_input for block in blocks]), 0)  # type: ignore[misc]
    # Once the guard has refused, a row that was missed is overshot, since it will err again.
    missed = jnp.maximum(-constant - matvec(on_input, now.u), 0)
    beyond = jnp.where(solves >= 2, missed, 0)
    constant -= beyond
    short = -constant - matvec(on_input, backup)
    if inputs.leeway is not None:
        # The brake does not answer a push, so a row that it meets may bar the input that does.
        soft = jnp.concatenate([jnp.broadcast_to(one.soft, one.constant.shape) for one in blocks])
        leeway = jnp.sum(jnp.abs(matmul(on_input, inputs.leeway.T)), axis=1)
        short += jnp.where((relaxation == ESCAPE) | (soft & (relaxation == RESIST)), leeway, 0)
    ease = jnp.maximum(short, 0)
    if any(block.slack is not None for block in blocks):
        slack = jnp.concatenate([_slack(block, relaxation) for block in blocks])
        ease = jnp.minimum(ease, slack + beyond)
    # In units of the input, so that its price compares with the cost.
    lengths = norm(on_input)
    # A row that no input moves, as the position's at rest, must not set that scale.
    idle = lengths <= float(jnp.finfo(dtype).eps) ** 0.5 * jnp.max(lengths)
    lengths = jnp.where(idle, jnp.max(lengths), lengths)
    most = jnp.max(ease / jnp.where(lengths > 0, lengths, 1))
    eased = Rows(constant, on_input, ease / jnp.where(most > 0, most, 1))

    weight, one = jnp.max(p), jnp.ones(1, dtype)
    price = _PRICE * (norm(apply(p, backup) + q) + weight * most)
    bending = jnp.where(solves > 0, _bending(now, inputs, slope), 0)
    p, q = p + bending * plain, q - bending * now.u
    bounds = [Rows(0 * one, on_alpha=one), Rows(most * one, on_alpha=-one)]
    rounded = [
        _eased(ball, backup, relaxation) for ball in constraints if isinstance(ball, NormBound)
    ]
    whole: list[QpConstraint] = [*bounds, eased, *rounded, *input_constraints(data.inputs, m)]
    return assemble(p, q, whole, weight[None], price[None])


def _earlier_rows(now: Iterate, slope: Array, solves: Array) -> Rows:
    """One row for all that the last solve knew: it found nothing cheaper than the iterate.

    Between two obstacles a row sees only the nearer, and answers would swing from one to the other.
    """
    length, like = norm(slope), now.dt**2 * jnp.max(norm(now.gain))  # as long as the others
    is_due = (solves >= 2) & (length > 0)
    facing = jnp.where(is_due, like * slope / jnp.where(is_due, length, 1), 0)
    return Rows(jnp.where(is_due, -dot(facing, now.u), jnp.inf)[None], facing[None])


def _bending(now: Iterate, inputs: BackupInputs, slope: Array) -> Array:
    """The rows' share of the Lagrangian's Hessian, as one number, from the cost's `slope`.

    Without it, an input that turns the velocity much in one hold swings from side to side.
    """
    brake, total = now.stopping.brake, jnp.zeros((), slope.dtype)
    time = jnp.maximum(now.ahead.time, 1 / brake.gamma)
    for weights, radius in balls(brake.limits, len(now.v)):
        whole = jnp.sum((weights[:, None] / radius * now.gain) ** 2)
        total += jnp.maximum(whole - jnp.sum(vecmat(now.time_slope, now.gain) ** 2), 0) / time
    rising = (1 - 1 / (brake.gamma * time) ** 2) / 2
    pull = jnp.maximum(-dot(inputs.onward, slope), 0) / (time + now.dt / 2)
    return pull * rising * total * now.dt


def _slack(block: Rows, relaxation: Array) -> Array:
    if block.slack is None:
        return jnp.full_like(block.constant, jnp.inf)
    given_up = relaxation >= jnp.where(block.soft, ESCAPE, RESIST).astype(relaxation.dtype)
    return jnp.where(given_up, jnp.inf, jnp.maximum(block.slack, 0))


def _eased(ball: NormBound, backup: Array, relaxation: Array) -> NormBound:
    met = jnp.maximum(ball.radius, 1.001 * norm(matvec(ball.a, backup) + ball.b))
    a, b = jnp.where(relaxation < BACKUP, ball.a, 0), jnp.where(relaxation < BACKUP, ball.b, 0)
    return NormBound(
        a, b, jnp.where(relaxation < RESIST, ball.radius, jnp.where(relaxation < BACKUP, met, 1))
    )


def acceleration_rows(data: ProblemData, now: Iterate, clearance: Array) -> list[Rows]:
    """A limit on each axis's acceleration, where the inputs may allow far more than the brake.

    A wrong model errs in step with the acceleration. And a linearised row errs by the square of
    the velocity's change, which must fit in what the guard leaves of the `clearance`.
    """
    stopping, bounds = now.stopping, now.stopping.bounds
    rounded = balls(stopping.brake.limits, len(now.v))
    if bounds is not None and bounds.acceleration is not None:
        most = bounds.acceleration
    elif rounded and (now.drifts or data.inputs is None):
        weights, radius = rounded[0]
        square = (clearance - stopping.stand_off / 2) / (radius * now.dt**2)
        most = (
            radius * jnp.sqrt(jnp.maximum(square, _LEAST_AGILITY**2)) / jnp.maximum(weights, 1e-3)
        )
        most += 0 if bounds is None else _LEAST_AGILITY * bounds.push
    else:
        return []
    constant = jnp.concatenate([most - now.drift, most + now.drift])
    slack = jnp.zeros_like(constant) if stopping.is_uncertain else None
    return [Rows(constant, jnp.concatenate([-now.gain, now.gain]), slack=slack)]


def braking_rows(now: Iterate, blocked: Flags) -> list[Rows]:
    """A robot whose way is blocked slows at least as the brake would, however it steers.

    Without this, the rows would raise a stopping point that lies in an obstacle by driving on.
    """
    if blocked is False or not now.stopping.is_pushed:
        return []
    way = now.stopping.layout.travelling(now.v)
    still = now.stopping._replace(bounds=None).is_at_rest(now.segment.time, now.dt)
    moves = blocked & (norm(way) > 0) & ~still
    way *= now.dt**2 / jnp.where(moves, norm(way), 1)
    constant = jnp.where(moves, -dot(way, now.brake_rate * now.v + now.drift), jnp.inf)
    return [Rows(constant[None], -jnp.where(moves, vecmat(way, now.gain), 0)[None])]


def for_walls(block: QpConstraint, is_seen: bool, relaxation: Array) -> QpConstraint:
    """At WALLS, nothing of what is seen, and of the rest no more than the guard needs."""
    if not isinstance(block, Rows):
        return block
    if is_seen:
        return block._replace(constant=jnp.where(relaxation == WALLS, jnp.inf, block.constant))
    if block.slack is None:
        return block
    spare = jnp.where(relaxation == WALLS, jnp.maximum(block.slack, 0), 0)
    return block._replace(constant=block.constant + spare)


def still_solves(problem: Problem, answer: Answer, rounding: Array) -> Bool[Array, ""]:
    """Whether the answer to an earlier linearisation holds, and binds as it did, in this one."""
    eps = 256 * float(jnp.finfo(answer.z.dtype).eps)
    spare = [problem.h - matvec(problem.g, answer.z)]
    noise = [rounding + eps * matvec(jnp.abs(problem.g), jnp.abs(answer.z))]
    for ball in problem.balls:
        spare.append((ball.radius - norm(matvec(ball.a, answer.z) + ball.b))[None])
        noise.append(eps * ball.radius[None])
    spares, noises = jnp.concatenate(spare), jnp.concatenate(noise)
    binds = jnp.any(
        jnp.arange(len(spares), dtype=jnp.int32)[:, None] == answer.active[None], axis=1
    )
    return jnp.all((spares >= -noises) & (~binds | (spares <= noises)))
