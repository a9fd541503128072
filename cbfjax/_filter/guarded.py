"""A call with rows that are not affine. Safety rests on the guard; the rows only make it smooth."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import recomputed
from .._barriers.holds import for_every_hold
from .._barriers.local import Flags, StateCheck
from .._kernel import changing_as, fits_in_kernel, in_kernel
from .._kernel.settings import wants_threads
from .._limits import trim
from .._solvers.basis import argmax, pick
from .._status import Status, first_of
from .._stopping.brake import Segment
from .backup import backup_inputs, is_braking
from .base import BaseFilter
from .data import ProblemData, midway
from .outputs import GuardedOutput
from .relaxation import BACKUP, NOMINAL, OWN_ROWS, RESIST
from .sqp import CellProblem, Minimise, SqpState, is_allowed, retrace, sqp
from .switch import Attempt, cheapest

# Within a longer hold, an input changes the dynamics enough to evaluate them for each iterate.
SHORT_HOLD = 0.002


def guarded_call(filt: BaseFilter, look: Callable[[], ProblemData]) -> GuardedOutput:
    observed = None if fits_in_kernel(look) else look()
    whole = jax.jit(lambda: decide(filt, observed or look(), filt.solver._minimise))
    if wants_threads() or fits_in_kernel(whole):
        out, state, cell = in_kernel(whole)
    else:  # The native loop can still hold each solve.
        apart = jax.lax.stop_gradient((filt, observed or look()))
        out, state, cell = decide(*apart, functools.partial(in_kernel, filt.solver._minimise))

    def moving() -> tuple[Array, Array]:
        problem, checks = prepare(filt, observed or look())
        problem = in_cell(filt, problem, cell)
        walls = problem.data.states.cells.choice(cell).check(problem.data.now)
        clearance = jnp.min(_clearances([walls, *checks]))
        return retrace(problem, state, filt.solver._differentiate), clearance

    u, clearance = changing_as((out.u, out.clearance), recomputed(moving))
    return out._replace(u=u, clearance=clearance)


def _any(flags: list[Flags]) -> Flags:
    return functools.reduce(operator.or_, flags, False)


def _breached(checks: list[StateCheck], status: Status) -> Array:
    return jnp.asarray(_any([~one.inside for one in checks if one.status == status]))


def prepare(filt: BaseFilter, data: ProblemData) -> tuple[CellProblem, list[StateCheck]]:
    """All that does not depend on the cell."""
    now = data.now
    shared = *data.states.shared(now, data.x), *data.added
    constraints = tuple(for_every_hold(one, now) for one in shared)
    checks = [one.check(now) for one in constraints]
    valid = functools.reduce(operator.and_, [one.finite for one in checks], data.valid)
    urgent = _any([flag for one in checks for flag in (one.blocked, one.full_braking)])
    inputs, dynamics = backup_inputs(now, data.inputs, urgent), None
    if now.drifts and now.dt > SHORT_HOLD:
        dynamics = functools.partial(midway, filt.system, now.q, now.v, dt=now.dt)
    found = [jnp.min(one.clearances) for one in checks if one.clearances is not None]
    clearance = functools.reduce(jnp.minimum, found, jnp.asarray(jnp.inf, now.q.dtype))
    seen = tuple(one.status == Status.OBSTRUCTED for one in checks)
    data, blocked = data._replace(valid=valid), _any([one.blocked for one in checks])
    inside = now.stopping.is_pushed and ~_breached(checks, Status.OUTSIDE)
    flags = seen, blocked, inside, blocked & ~_breached(checks, Status.OBSTRUCTED)
    return CellProblem(data, constraints, inputs, dynamics, clearance, *flags), checks


def in_cell(filt: BaseFilter, problem: CellProblem, cell: Array) -> CellProblem:
    now, cells = problem.data.now, problem.data.states.cells
    walls = cells.blended(now, _m(problem.data), cell) if filt._blends else cells.choice(cell)
    clearance = jnp.minimum(problem.clearance, jnp.min(walls.margins(Segment.at(now.segment.end))))
    return problem._replace(
        constraints=(for_every_hold(walls, now), *problem.constraints),
        clearance=clearance,
        are_seen=(False, *problem.are_seen),
        walls_first=now.stopping.is_pushed
        and problem.walls_first & cells.choice(cell).check(now).inside,
    )


def _m(data: ProblemData) -> Array:
    return jnp.maximum(data.gains.m_min, data.now.alpha)


def _clearances(checks: list[StateCheck]) -> Array:
    """Of the user's constraints, or else of the walls, which come first."""
    named = [one for one in checks if one.clearances is not None]
    found = [one.clearances for one in named if one.first_name is None]
    whole = jnp.concatenate(found[1:] or found)  # type: ignore[arg-type]
    for one in named:
        if one.first_name is not None and one.clearances is not None:
            around = one.first_name, len(whole) - one.first_name - len(one.clearances)
            whole = jnp.minimum(whole, jnp.pad(one.clearances, around, constant_values=jnp.inf))
    return whole


def decide(
    filt: BaseFilter, data: ProblemData, minimise: Minimise
) -> tuple[GuardedOutput, SqpState, Array]:
    problem, checks = prepare(filt, data)
    data, now, cells = problem.data, data.now, data.states.cells
    blocked = jnp.asarray(problem.blocked)
    halted = RESIST if now.stopping.is_pushed else BACKUP
    relaxation = first_of((~data.valid, BACKUP), (blocked, halted), otherwise=NOMINAL)

    def attempt(cell: Array) -> Attempt:
        state = sqp(in_cell(filt, problem, cell), relaxation, minimise)
        wall_rows = for_every_hold(cells.choice(cell), now).rows(now.trying(state.u))
        active = state.answers.active - OWN_ROWS
        at_a_wall = jnp.any((active >= 0) & (active < sum(len(rows[0]) for rows in wall_rows)))
        usable = (state.relaxation == NOMINAL) & data.valid
        free = usable & ~at_a_wall & (state.share == 1)
        return Attempt(state.u, usable, free | (relaxation > NOMINAL), state)

    best = cell = jnp.zeros((), jnp.int32)
    if len(cells) > 1:
        listed, levels = cells.rank(now)
        best = cell = pick(listed, argmax(levels))
    if len(cells) == 1 or filt._blends:
        state = attempt(cell).result
    else:
        lowest = jnp.minimum(jnp.max(levels), -now.stopping.epsilon / 2) - now.rounding[1]
        no, u = jnp.asarray(False), problem.inputs.brake
        blank = Attempt(u, no, no, SqpState.at(u, relaxation))
        state, cell = cheapest(data, listed, levels, lowest, attempt, blank)

    checks = [cells.choice(best).check(now), *checks]
    status, clearances = status_of(problem, checks, state), _clearances(checks)
    backup = problem.inputs.backup
    nearest, followed = argmax(-clearances), state.relaxation == NOMINAL
    # The backup input needs no test, but a solver's answer near it would.
    untested = (state.relaxation == BACKUP) & is_allowed(data, backup)
    if now.stopping.is_pushed:
        untested &= ~state.verdict.hard
    u = jnp.where(untested, backup, state.u)
    out = GuardedOutput(
        u=trim(data.inputs, jnp.where(jnp.isfinite(u), u, 0)),  # no change to one that is `ok`
        ok=status == Status.SOLVED.value,
        status=status,
        alpha=jnp.where(followed, now.alpha, 0),
        m=jnp.where(followed, _m(data), 0),
        guard=jnp.where(followed, 1 - state.share, 1),
        clearance=jnp.where(status == Status.NOT_FINITE.value, jnp.nan, pick(clearances, nearest)),
        nearest=nearest,
    )
    return out, state, cell


def status_of(problem: CellProblem, checks: list[StateCheck], state: SqpState) -> Array:
    data, (brake, backup) = problem.data, problem.inputs[:2]

    # The brake needs no test, provided that it exists and the limits allow it.
    trusted = is_allowed(data, backup) & is_braking(data.now, brake)
    # It does not answer a push, so there the guard decides.
    trusted &= state.verdict.hard if data.now.stopping.is_pushed else state.solves > 0
    hard = jnp.where(state.relaxation == BACKUP, trusted, state.verdict.hard)
    # A program that may have no answer is judged by the guard alone, unless none was found.
    by_guard_alone = problem.can_be_cornered & (state.relaxation < BACKUP)
    return first_of(
        (~data.valid, Status.NOT_FINITE),
        (_breached(checks, Status.OUTSIDE), Status.OUTSIDE),
        (~by_guard_alone & (state.status > Status.INFEASIBLE.value), state.status),
        (~hard, Status.INFEASIBLE),
        (_breached(checks, Status.OBSTRUCTED) | ~state.verdict.soft, Status.OBSTRUCTED),
        otherwise=Status.SOLVED,
    )
