"""The program of a guarded call, in (u, σ). Each rung gives up more than the one before.

σ eases the demands that may be eased, toward what the anchor meets. Its price is so high that it
stays 0 wherever the demands can be met.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._constraints.situation import Demand, Rows, Situation
from .._limits import balls
from .._linalg import dot, matvec, norm, vecmat
from .._solvers.problem import Answer, NormBound, Problem, apply, dense
from .anchor import Inputs
from .program import assemble, input_demands
from .task import Task

# Follow the nominal input; escape what moves; resist the world as well as can be; just brake.
NOMINAL, ESCAPE, RESIST, ANCHOR = range(4)
OWN_ROWS = 2  # the bounds on σ, which come before the demands
_LEAST_AGILITY = 2.0  # in units of the braking set
_OVERSHOOT = 1.0
_PRICE = 100.0  # of σ, over the slope of the cost at the anchor


def guarded_program(
    task: Task,
    now: Situation,
    demands: Sequence[Demand],
    inputs: Inputs,
    rung: Array,
    solves: Array,
) -> Problem:
    """The trial is the answer of the last of so many `solves`, or a first guess."""
    assert now.trial is not None
    anchor, trial = inputs.anchor, now.trial.u
    m, dtype, used = len(anchor), anchor.dtype, rung < ANCHOR
    blocks = [one for one in demands if isinstance(one, Rows)]
    constant = jnp.where(used, jnp.concatenate([block.constant for block in blocks]), jnp.inf)
    on_input = jnp.where(used, jnp.concatenate([block.on_input for block in blocks]), 0)  # type: ignore[misc]
    # Once the guard has refused, a row that was missed is overshot, since it will err again.
    missed = jnp.maximum(-constant - matvec(on_input, trial), 0)
    beyond = jnp.where(solves >= 2, _OVERSHOOT * missed, 0)
    constant -= beyond
    ease = jnp.maximum(-constant - matvec(on_input, anchor), 0)
    if any(block.soft is not None for block in blocks):
        softness = jnp.concatenate([_softness(block, rung) for block in blocks])
        ease = jnp.minimum(ease, softness + beyond)
    # In units of the input, so that its price compares with the cost.
    lengths = norm(on_input)
    # A row that no input moves, as the position's at rest, must not set that scale.
    idle = lengths <= float(jnp.finfo(dtype).eps) ** 0.5 * jnp.max(lengths)
    lengths = jnp.where(idle, jnp.max(lengths), lengths)
    most = jnp.max(ease / jnp.where(lengths > 0, lengths, 1))
    eased = Rows(constant, on_input, ease / jnp.where(most > 0, most, 1))

    plain = jnp.ones(m, dtype) if task.cost_p.ndim == 1 else dense(jnp.ones(m, dtype))
    p = jnp.where(rung == NOMINAL, task.cost_p, plain)
    q = jnp.where(rung == NOMINAL, task.cost_q, -anchor)
    weight, one = jnp.max(p), jnp.ones(1, dtype)
    price = _PRICE * (norm(apply(p, anchor) + q) + weight * most)
    bending = jnp.where(solves > 0, _bending(now, inputs, apply(p, trial) + q), 0)
    p, q = p + bending * plain, q - bending * trial
    bounds = [Rows(0 * one, on_alpha=one), Rows(most * one, on_alpha=-one)]
    rounded = [_eased(ball, anchor, rung) for ball in demands if isinstance(ball, NormBound)]
    demands = [*bounds, eased, *rounded, *input_demands(task.inputs, m)]
    return assemble(p, q, demands, weight[None], price[None])


def _bending(now: Situation, inputs: Inputs, slope: Array) -> Array:
    """The rows' share of the Lagrangian's Hessian, as one number, from the cost's `slope`.

    Without it, an input that turns the velocity much in one hold swings from side to side.
    """
    assert now.trial is not None
    brake, trial, total = now.rules.brake, now.trial, jnp.zeros((), slope.dtype)
    time = jnp.maximum(trial.segment.time, 1 / brake.gamma)
    for weights, radius in balls(brake.limits, len(now.v)):
        whole = jnp.sum((weights[:, None] / radius * now.gain) ** 2)
        total += jnp.maximum(whole - jnp.sum(vecmat(trial.time_slope, now.gain) ** 2), 0) / time
    rising = (1 - 1 / (brake.gamma * time) ** 2) / 2
    pull = jnp.maximum(-dot(inputs.onward, slope), 0) / (time + now.dt / 2)
    return pull * rising * total * now.dt


def _softness(block: Rows, rung: Array) -> Array:
    if block.soft is None:
        return jnp.full_like(block.constant, jnp.inf)
    given_up = rung >= jnp.where(block.yields, ESCAPE, RESIST).astype(rung.dtype)
    return jnp.where(given_up, jnp.inf, jnp.maximum(block.soft, 0))


def _eased(ball: NormBound, anchor: Array, rung: Array) -> NormBound:
    met = jnp.maximum(ball.radius, 1.001 * norm(matvec(ball.a, anchor) + ball.b))
    a, b = jnp.where(rung < ANCHOR, ball.a, 0), jnp.where(rung < ANCHOR, ball.b, 0)
    return NormBound(a, b, jnp.where(rung < RESIST, ball.radius, jnp.where(rung < ANCHOR, met, 1)))


def acceleration_rows(task: Task, now: Situation, clearance: Array) -> list[Rows]:
    """A limit on each axis's acceleration, where the inputs may allow far more than the brake.

    A wrong model errs in step with the acceleration. And a linearised row errs by the square of
    the velocity's change, which must fit in what the guard leaves of the `clearance`.
    """
    rules, doubt = now.rules, now.rules.doubt
    rounded = balls(rules.brake.limits, len(now.v))
    if doubt is not None and doubt.acceleration is not None:
        most = doubt.acceleration
    elif rounded and (now.drifts or task.inputs is None):
        weights, radius = rounded[0]
        square = (clearance - rules.stand_off / 2) / (radius * now.dt**2)
        most = (
            radius * jnp.sqrt(jnp.maximum(square, _LEAST_AGILITY**2)) / jnp.maximum(weights, 1e-3)
        )
        most += 0 if doubt is None else _LEAST_AGILITY * doubt.push
    else:
        return []
    constant = jnp.concatenate([most - now.drift, most + now.drift])
    soft = jnp.zeros_like(constant) if rules.is_uncertain else None
    return [Rows(constant, jnp.concatenate([-now.gain, now.gain]), soft=soft)]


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
