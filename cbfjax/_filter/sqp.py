"""One cell's guarded answer, by SQP: linearise, test, solve, and back off or relax if refused."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays import select
from .._barriers.local import Flags, LocalConstraint, QpConstraint, Verdict
from .._barriers.operating_point import Iterate
from .._limits import gauge, room, trim
from .._linalg import matvec
from .._solvers.basis import is_slot
from .._solvers.problem import Answer, Problem, no_answer
from .._status import Status
from .backup import BackupInputs
from .data import ProblemData
from .relaxation import (
    BACKUP,
    ESCAPE,
    NOMINAL,
    RESIST,
    WALLS,
    acceleration_rows,
    braking_rows,
    for_walls,
    relaxed_program,
    still_solves,
)

_MOST_SOLVES = 4  # beyond two only while the guard refuses
_LEAST_SHARE = 0.25  # of a step, below which relaxing is likelier to help than backing off
_NEAR_THE_BRAKE = 4.0  # in units of the braking set

Minimise = Callable[[Problem], Answer]
Model = tuple[Array, ...]  # (f₂, G₂) of the last iterate's hold; empty if the brake's serve all


class CellProblem(NamedTuple):
    data: ProblemData
    constraints: tuple[LocalConstraint, ...]  # the cell's walls come first
    inputs: BackupInputs
    # (f₂, G₂) in the middle of a hold with a given acceleration.
    dynamics: Callable[[Array], tuple[Array, Array]] | None
    clearance: Float[Array, ""]  # the least among the constraints
    are_seen: tuple[bool, ...]  # for each constraint, whether its breach is `OBSTRUCTED`
    blocked: Flags  # the way to a stop runs into something
    # Whether what is seen gives way to the walls: under a push, while they can still be kept.
    walls_first: Flags
    waits: Flags  # blocked by a person but at rest, so the call is `ok` for as long as it stays so

    @property
    def can_be_cornered(self) -> bool:
        uncertain = self.data.now.stopping.is_uncertain
        return uncertain or any(one.can_corner for one in self.constraints)

    @property
    def first_model(self) -> Model:
        return () if self.dynamics is None else (self.data.now.drift, self.data.now.gain)


class SqpState(NamedTuple):
    u: Float[Array, " m"]
    relaxation: Int[Array, ""]
    solves: Int[Array, ""]
    share: Float[Array, ""]  # of the way from the backup input to the last answer
    answers: Answer  # one for each solve at this relaxation
    verdict: Verdict  # the guard's, on u
    status: Int[Array, ""]  # of the first solve that found no answer at all

    @staticmethod
    def at(u: Array, relaxation: Array) -> "SqpState":
        zero, no, whole = jnp.zeros((), jnp.int32), jnp.asarray(False), jnp.ones((), u.dtype)
        blank = no_answer(len(u) + 1, u.dtype, Status.INFEASIBLE)
        answers = jax.tree.map(lambda field: jnp.stack([field] * _MOST_SOLVES), blank)
        return SqpState(
            u, relaxation.astype(jnp.int32), zero, whole, answers, Verdict(no, no), zero
        )


def sqp(problem: CellProblem, relaxation: Array, minimise: Minimise) -> SqpState:
    def iterate(carry: tuple[SqpState, Answer, Model, Array]) -> tuple:
        state, last, model, _ = carry
        model, now = linearise(problem, model, state.u)
        verdict, accepted = guard(problem, now, state.relaxation)
        state = state._replace(verdict=verdict)
        answer, solved = solve(problem, now, state, last, accepted, minimise)

        stepped, unmoved = step(problem, state, answer, accepted)
        stands = (accepted & (state.solves > 0)) | (state.relaxation == BACKUP)
        may_back_off = (state.solves > 0) & (state.share / 2 >= _LEAST_SHARE)
        refused = select(
            may_back_off, back_off(problem, state, last), relax(problem, state, answer)
        )
        state = select(solved, stepped, select(stands, state, refused))
        model = select(solved | stands | may_back_off, model, problem.first_model)
        return state, select(solved, answer, last), model, jnp.where(solved, unmoved, stands)

    first = SqpState.at(first_guess(problem, relaxation), relaxation)
    blank = jax.tree.map(lambda field: field[0], first.answers)
    start = first, blank, problem.first_model, jnp.asarray(False)
    return lax.while_loop(lambda carry: ~carry[3], iterate, start)[0]


def first_guess(problem: CellProblem, relaxation: Array) -> Array:
    """The nominal input, so that a call which leaves it alone takes one solve.

    Rows from far away are poor, so a violent input is drawn toward the brake.
    """
    data, now, brake = problem.data, problem.data.now, problem.inputs.brake
    if data.cheapest is None:
        return brake
    nominal, limits = trim(data.inputs, data.cheapest), now.stopping.brake.limits
    if limits is None:
        share = jnp.asarray(data.inputs is not None and not now.drifts, brake.dtype)
    else:
        change = gauge(limits, matvec(now.gain, nominal - brake))[0]
        share = _NEAR_THE_BRAKE / jnp.maximum(change, _NEAR_THE_BRAKE)
    drawn = jnp.where(share < 1, brake + share * (nominal - brake), nominal)
    return jnp.where(relaxation == NOMINAL, drawn, brake)


def linearise(problem: CellProblem, model: Model, u: Array) -> tuple[Model, Iterate]:
    """The last iterate's `model` tells where this one's hold leads."""
    now = problem.data.now
    if problem.dynamics is not None:
        model = problem.dynamics(model[0] + matvec(model[1], u))
        now = dataclasses.replace(now, drift=model[0], gain=model[1])
    return model, now.trying(u)


def is_allowed(data: ProblemData, u: Array) -> Array:
    """Within the input limits, to rounding. Iterates are cut to a box or a ball before any test."""
    return room(data.inputs, u) >= -64 * float(jnp.finfo(u.dtype).eps) * jnp.sum(jnp.abs(u))


def guard(problem: CellProblem, now: Iterate, relaxation: Array) -> tuple[Verdict, Array]:
    """The verdict of every exact test, and whether that is enough at this relaxation."""

    def together(verdicts: list[Verdict]) -> Verdict:
        parts = zip(*verdicts, strict=True)
        hard, soft = (jnp.asarray(functools.reduce(operator.and_, one)) for one in parts)
        return Verdict(hard & is_allowed(problem.data, now.u), soft)

    each = [one.guard(now) for one in problem.constraints]
    verdict = together(each)
    accepted = (verdict.hard & (verdict.soft | (relaxation >= ESCAPE))) | (relaxation == BACKUP)
    if now.stopping.is_uncertain:  # An input that cannot outrun the world is taken if harmless.
        lenient = dataclasses.replace(now, lenient=True)
        harmless = together([one.guard(lenient) for one in problem.constraints]).hard
        if now.stopping.is_pushed:  # The brake may not keep what is seen, so that is soft too.
            pairs = zip(each, problem.are_seen, strict=True)
            softened = [Verdict(True, one.hard & one.soft) if seen else one for one, seen in pairs]
            verdict = together(softened)
        enough = verdict.hard & (verdict.soft | jnp.logical_not(problem.waits))
        enough |= jnp.logical_not(problem.walls_first)
        accepted |= (relaxation == RESIST) & harmless & enough
        accepted |= (relaxation == WALLS) & (harmless | verdict.hard)
    return verdict, accepted


def solve(
    problem: CellProblem,
    now: Iterate,
    state: SqpState,
    last: Answer,
    accepted: Array,
    minimise: Minimise,
) -> tuple[Answer, Array]:
    """The program's answer, and whether it is a new one."""
    answered = state.solves > 0
    wanted = (state.solves < 2) | (~accepted & (state.solves < _MOST_SOLVES))
    wanted &= (state.share == 1) & ~(answered & (state.relaxation == BACKUP))
    if now.stopping.is_pushed:  # With the nominal input given up, one more solve can only lose it.
        wanted &= ~(answered & accepted & state.verdict.soft & (state.relaxation == ESCAPE))
        # A brake that has passed the guard stands, since a harder one may not.
        wanted &= ~(state.verdict.hard & state.verdict.soft & (state.relaxation == BACKUP))
    # Outside the branch, they share their geometry with the guard.
    rows = _rows(problem, now, state.relaxation)

    def anew() -> tuple[Answer, Array]:
        program = relaxed_program(
            problem.data, now, rows, problem.inputs, state.relaxation, state.solves
        )
        settled = answered & still_solves(program, last, now.rounding[0])
        answer = lax.cond(settled, lambda: last, lambda: minimise(program))
        return answer, ~settled & (answer.status == Status.SOLVED.value)

    return lax.cond(wanted, anew, lambda: (last, jnp.asarray(False)))


def step(
    problem: CellProblem, state: SqpState, answer: Answer, accepted: Array
) -> tuple[SqpState, Array]:
    """Move to the answer. If that is the accepted iterate itself, it has been tested already."""
    u, slot = (
        trim(problem.data.inputs, answer.z[: len(state.u)]),
        is_slot(state.solves, _MOST_SOLVES),
    )
    rounding = 64 * float(jnp.finfo(u.dtype).eps) * jnp.max(jnp.abs(state.u))
    unmoved = accepted & (jnp.max(jnp.abs(u - state.u)) <= rounding)
    answers = jax.tree.map(
        lambda new, old: jnp.where(slot.reshape(-1, *[1] * new.ndim), new[None], old),
        answer,
        state.answers,
    )
    u = jnp.where(unmoved, state.u, u)
    return state._replace(u=u, solves=state.solves + 1, answers=answers), unmoved


def back_off(problem: CellProblem, state: SqpState, last: Answer) -> SqpState:
    """Half-way back to the backup input."""
    backup, share = problem.inputs.backup, state.share / 2
    u = trim(problem.data.inputs, backup + share * (last.z[: len(backup)] - backup))
    return state._replace(u=u, share=share)


def relax(problem: CellProblem, state: SqpState, answer: Answer) -> SqpState:
    """Start again from the brake, at the next relaxation that can differ from this one."""
    if problem.data.now.stopping.is_uncertain:
        skips = (state.relaxation == RESIST) & jnp.logical_not(problem.walls_first)
        relaxation = jnp.where(skips, BACKUP, state.relaxation + 1)
    else:
        relaxation = jnp.where(
            (state.relaxation < ESCAPE) & problem.can_be_cornered, ESCAPE, BACKUP
        )
    failed = jnp.where((state.solves == 0) & (state.status == 0), answer.status, state.status)
    return SqpState.at(problem.inputs.brake, relaxation)._replace(status=failed)


def _rows(problem: CellProblem, now: Iterate, relaxation: Array) -> list[QpConstraint]:
    pairs = zip(problem.constraints, problem.are_seen, strict=True)
    rows = [(block, seen) for one, seen in pairs for block in one.rows(now)]
    rows += [(block, False) for block in acceleration_rows(problem.data, now, problem.clearance)]
    rows += [(block, True) for block in braking_rows(now, problem.blocked)]
    if not now.stopping.is_pushed:
        return [block for block, _ in rows]
    return [for_walls(block, seen, relaxation) for block, seen in rows]


def retrace(problem: CellProblem, state: SqpState, differentiate: Callable[..., Array]) -> Array:
    """`state.u` as a differentiable function of the problem. Only its derivative is used."""
    backup, relaxation = problem.inputs.backup, state.relaxation

    def follow(carry: tuple, solve: tuple[Array, Answer]) -> tuple:
        (number, answer), used = solve, solve[0] < state.solves

        def solved() -> tuple:
            model, now = linearise(problem, carry[1], carry[0])
            rows = _rows(problem, now, relaxation)
            program = relaxed_program(problem.data, now, rows, problem.inputs, relaxation, number)
            return select(used, (differentiate(program, answer)[: len(backup)], model), carry)

        return lax.cond(eqxi.unvmap_any(used), solved, lambda: carry), None

    solves = jnp.arange(_MOST_SOLVES, dtype=jnp.int32), state.answers
    answer = lax.scan(follow, (first_guess(problem, relaxation), problem.first_model), solves)[0][0]
    return backup + state.share * (answer - backup)
