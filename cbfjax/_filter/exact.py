"""A call whose rows are all affine: find the cells, solve, judge, and fall back."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._arrays import recomputed, select
from .._kernel import changing_as, fits_in_kernel, if_any, in_kernel
from .._limits import trim
from .._solvers.active_set import ActiveSet
from .._solvers.base import Solver
from .._solvers.basis import argmax, pick
from .._solvers.derivative import differentiable_minimiser
from .._solvers.problem import Answer, apply, no_answer
from .._status import Status, first_of
from .base import BaseFilter
from .data import ProblemData
from .fallback import rescue_program
from .outputs import FilterOutput
from .program import exact_program
from .switch import Attempt, cheapest


class Decision(NamedTuple):
    answer: Answer  # the program's; or the recovery's and then the fallback's, end to end
    cell: Int[Array, ""]
    rescues: Int[Array, ""]  # 0; or 1 for the fallback, and 2 for the recovery


def exact_call(filt: BaseFilter, look: Callable[[], ProblemData]) -> FilterOutput:
    """The value comes from the native loop, and the derivative from the same program."""
    m, blend = filt.system.m, filt._blends
    # Dynamics that the loop cannot hold are evaluated before it.
    observed = None if fits_in_kernel(look) else look()

    def output_of(z: Array, decision: Decision) -> tuple[Array, ...]:
        relaxation = z[m + 1] if blend else filt.gains.m_min
        return z[:m], *(jnp.where(decision.rescues > 0, 0, y) for y in (z[m], relaxation))

    def compute() -> tuple[FilterOutput, Decision]:
        decision = _decide(observed or look(), filt.solver, blend)
        (u, alpha, relaxation), status = output_of(decision.answer.z, decision), decision.answer[3]
        ok = status == Status.SOLVED.value
        return FilterOutput(trim(filt.inputs, u), ok, status, alpha, relaxation), decision

    out, decision = in_kernel(compute)

    def moving() -> tuple[Array, ...]:
        return output_of(_retrace(observed or look(), decision, filt.solver, blend), decision)

    values: tuple[Array, ...] = out.u, out.alpha, out.m
    u, alpha, relaxation = changing_as(values, recomputed(moving))
    return out._replace(u=u, alpha=alpha, m=relaxation)


def _decide(data: ProblemData, solver: Solver, blend: bool) -> Decision:
    now, cells, m = data.now, data.states.cells, len(data.cost_q)
    if len(cells) == 1:
        best = cell = jnp.zeros((), jnp.int32)
        answer = solver._minimise(exact_program(data, cells.choice(cell), False))
    else:
        listed, levels = cells.rank(now)
        best = pick(listed, argmax(levels))
        if blend:
            answer, cell = solver._minimise(exact_program(data, cells, True)), best
        else:
            answer, cell = _switch(data, listed, levels, solver)

    checks = [one.exact_check(now) for one in data.states.speed_limits]
    checks.append(cells.choice(best).exact_check(now))
    inside, near = (functools.reduce(operator.and_, flags) for flags in zip(*checks, strict=True))
    status = first_of(
        (~data.valid, Status.NOT_FINITE),
        (~inside & ~(near & (answer.status > Status.INFEASIBLE.value)), Status.OUTSIDE),
        otherwise=answer.status,
    )
    fell_back, size = ~(data.valid & near & _solved(answer)), max(len(answer.z), 2 * m)

    def fall_back() -> tuple[Answer, Array]:
        first, last, rescues = _rescue(data, best, status == Status.OUTSIDE.value)
        return _padded([last, first], size, status), rescues

    solved = _padded([answer], size, status), jnp.zeros((), jnp.int32)
    answer, rescues = if_any(fell_back, fall_back, solved)
    return Decision(answer, jnp.where(fell_back, best, cell), rescues)


def _solved(answer: Answer) -> Bool[Array, ""]:
    return answer.status == Status.SOLVED.value


def _padded(answers: list[Answer], size: int, status: Array) -> Answer:
    spare = no_answer(size - sum(len(answer.z) for answer in answers), answers[0].z.dtype, 0)
    fields = zip(*(answer[:3] for answer in (*answers, spare)), strict=True)
    return Answer(*(jnp.concatenate([p for p in parts if len(p)]) for parts in fields), status)  # type: ignore[call-arg]


def _part(answer: Answer, start: int, size: int, used: Array) -> Answer:
    part = Answer(*(field[start : start + size] for field in answer[:3]), jnp.int32(Status.SOLVED))  # type: ignore[call-arg]
    return select(used, part, no_answer(size, answer.z.dtype, Status.INFEASIBLE))


def _rescue(data: ProblemData, cell: Array, outside: Array) -> tuple[Answer, Answer, Array]:
    """The fallback's answer, the last one found, and how many were."""
    walls, blank = data.states.cells.choice(cell), no_answer(len(data.cost_q), data.cost_q.dtype, 0)

    unusable = blank._replace(status=jnp.int32(Status.NOT_FINITE))

    def solve(carry: tuple) -> tuple:
        first, _, rescues, _ = carry
        answer = ActiveSet()._minimise(rescue_program(data, walls, first.z, rescues > 0))
        answer = select(jnp.isfinite(jnp.sum(answer.z)), answer, unusable)
        first, taken = select(rescues > 0, first, answer), (rescues == 0) | _solved(answer)
        more = outside & (rescues == 0)
        return first, select(taken, answer, first), jnp.where(taken, rescues + 1, rescues), more

    start = blank, blank, jnp.zeros((), jnp.int32), jnp.asarray(True)
    return lax.while_loop(lambda carry: carry[3], solve, start)[:3]


def _switch(
    data: ProblemData, listed: Array, levels: Array, solver: Solver
) -> tuple[Answer, Array]:
    m, dtype = len(data.cost_q), data.cost_q.dtype

    def attempt(cell: Array) -> Attempt:
        answer = solver._minimise(exact_program(data, data.states.cells.choice(cell), False))
        slope = jnp.abs(apply(data.cost_p, answer.z[:m]) + data.cost_q)
        unchanged = jnp.all(slope <= 8 * float(jnp.finfo(dtype).eps) * jnp.abs(data.cost_q))
        return Attempt(answer.z[:m], _solved(answer), _solved(answer) & unchanged, answer)

    no, lowest = jnp.asarray(False), jnp.minimum(jnp.max(levels), 0) - data.now.rounding[1]
    blank = Attempt(jnp.zeros(m, dtype), no, no, no_answer(m + 1, dtype, Status.INFEASIBLE))
    return cheapest(data, listed, levels, lowest, attempt, blank)


def _retrace(data: ProblemData, decision: Decision, solver: Solver, blend: bool) -> Array:
    """The decided z as a differentiable function of the data. Only its derivative is used."""
    (answer, cell, rescues), m = decision, len(data.cost_q)
    walls, size = data.states.cells.choice(cell), m + 1 + blend
    program = exact_program(data, data.states.cells if blend else walls, blend)
    solved = solver._differentiate(program, _part(answer, 0, size, rescues == 0))

    def follow(u: Array, stage: tuple[Answer, Array, Array]) -> tuple[Array, None]:
        found, recovers, used = stage
        moved = differentiable_minimiser(rescue_program(data, walls, u, recovers & used), found)
        return jnp.where(used, moved, u), None

    @jax.checkpoint
    def rescued() -> Array:
        stages = [
            (_part(answer, start, m, rescues > stage), jnp.asarray(stage > 0), rescues > stage)
            for stage, start in enumerate((m, 0))
        ]
        stacked, zeros = jax.tree.map(lambda *f: jnp.stack(f), *stages), jnp.zeros_like(solved[:m])
        return lax.cond(
            eqxi.unvmap_any(rescues > 0), lambda: lax.scan(follow, zeros, stacked)[0], lambda: zeros
        )

    return jnp.where(rescues > 0, jnp.pad(rescued(), (0, size - m)), solved)
