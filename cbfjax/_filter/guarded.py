"""A call with rows that are not affine. Safety rests on the guard; the rows only make it smooth."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import recomputed
from .._constraints.brake import Segment
from .._constraints.situation import Standing
from .._kernel import changing_as, fits_in_kernel, in_kernel
from .._limits import room, trim
from .._solvers.basis import argmax, pick
from .._status import Status, first_of
from .anchor import braking_inputs, hurried, is_braking
from .outputs import GuardedOutput
from .rungs import ANCHOR, NOMINAL, OWN_ROWS, RESIST
from .settings import Settings
from .steering import Setup, Steering, retrace, steer, tried, unsteered
from .switch import Attempt, cheapest
from .task import Task, midway

# Within a longer hold, the input changes the dynamics enough to evaluate them again for each trial.
SHORT_HOLD = 0.002


def guarded_call(filt: Settings, look: Callable[[], Task]) -> GuardedOutput:
    observed = None if fits_in_kernel(look) else look()

    def compute(minimise: Callable[..., Any]) -> tuple[GuardedOutput, Steering, Array]:
        return _decide(filt, observed or look(), minimise)

    whole = jax.jit(functools.partial(compute, filt.solver._minimise))
    if fits_in_kernel(whole):
        out, steering, cell = in_kernel(whole)
    else:  # The native loop can still hold each solve.
        apart = jax.lax.stop_gradient((filt, observed or look()))
        out, steering, cell = _decide(*apart, functools.partial(in_kernel, filt.solver._minimise))

    def moving() -> tuple[Array, Array]:
        setup, standings = _prepare(filt, observed or look())
        setup = _in_cell(filt, setup, cell)
        own = setup.task.cells.choice(cell)._standing(setup.task.now)
        clearance = jnp.min(_clearances([own, *standings]))
        return retrace(setup, steering, filt.solver._differentiate), clearance

    u, clearance = changing_as((out.u, out.clearance), recomputed(moving))
    return out._replace(u=u, clearance=clearance)


def _any(flags: list[Any]) -> Any:
    return functools.reduce(operator.or_, flags, False)


def _prepare(filt: Settings, task: Task) -> tuple[Setup, list[Standing]]:
    """All that does not depend on the cell."""
    inputs = braking_inputs(task.now)
    now = tried(task.now, inputs.brake)
    kinds = tuple(kind._at(now) for kind in task.shared)
    standings = [kind._standing(now) for kind in kinds]
    valid = functools.reduce(operator.and_, [one.sound for one in standings], task.valid)
    urgent = _any([flag for one in standings for flag in (one.halts, one.hurried)])
    inputs = hurried(now, task.inputs, inputs, urgent)
    dynamics = None
    if now.drifts and now.dt > SHORT_HOLD:
        dynamics = functools.partial(midway, filt.system, now.q, now.v, dt=now.dt)
    found = [jnp.min(one.clearances) for one in standings if one.clearances is not None]
    clearance = functools.reduce(jnp.minimum, found, jnp.asarray(jnp.inf, now.q.dtype))
    return Setup(task._replace(now=now, valid=valid), kinds, inputs, dynamics, clearance), standings


def _in_cell(filt: Settings, setup: Setup, cell: Array) -> Setup:
    now, cells = setup.task.now, setup.task.cells
    walls = cells.blended(now, _m(setup.task)) if filt._blends else cells.choice(cell)
    clearance = jnp.minimum(setup.clearance, jnp.min(walls.margins(Segment.at(now.segment.end))))
    return setup._replace(kinds=(walls, *setup.kinds), clearance=clearance)


def _m(task: Task) -> Array:
    return jnp.maximum(task.gains.m_min, task.now.alpha)


def _clearances(standings: list[Standing]) -> Array:
    """Of the user's constraints, or else of the walls, which come first."""
    found = [one.clearances for one in standings if one.clearances is not None]
    return jnp.concatenate(found[1:] or found)


def _decide(
    filt: Settings, task: Task, minimise: Callable[..., Any]
) -> tuple[GuardedOutput, Steering, Array]:
    setup, standings = _prepare(filt, task)
    task, now, cells = setup.task, setup.task.now, task.cells
    halted = RESIST if now.rules.is_uncertain else ANCHOR
    halts = jnp.asarray(_any([one.halts for one in standings]))
    rung = first_of((~task.valid, ANCHOR), (halts, halted), otherwise=NOMINAL)

    def attempt(cell: Array) -> Attempt:
        steering = steer(_in_cell(filt, setup, cell), rung, minimise)
        active = steering.answers.active - OWN_ROWS
        faces = (active >= 0) & (
            active < sum(len(rows[0]) for rows in cells.choice(cell).rows(now))
        )
        usable = (steering.rung == NOMINAL) & task.valid
        free = usable & ~jnp.any(faces) & (steering.share == 1)
        return Attempt(steering.u, usable, free | (rung > NOMINAL), steering)

    best = cell = jnp.zeros((), jnp.int32)
    if len(cells) > 1:
        listed, levels = cells.rank(now)
        best = cell = pick(listed, argmax(levels))
    if len(cells) == 1 or filt._blends:
        steering = attempt(cell).result
    else:
        lowest = jnp.minimum(jnp.max(levels), -now.rules.epsilon / 2) - now.rounding[1]
        no, u = jnp.asarray(False), setup.inputs.brake
        blank = Attempt(u, no, no, unsteered(u, rung))
        steering, cell = cheapest(task, listed, levels, lowest, attempt, blank)

    standings = [cells.choice(best)._standing(now), *standings]
    status, clearances = _status(setup, standings, steering), _clearances(standings)
    nearest, followed = argmax(-clearances), steering.rung == NOMINAL
    out = GuardedOutput(
        u=trim(task.inputs, jnp.where(jnp.isfinite(steering.u), steering.u, 0)),
        ok=status == Status.SOLVED.value,
        status=status,
        alpha=jnp.where(followed, now.alpha, 0),
        m=jnp.where(followed, _m(task), 0),
        guard=jnp.where(followed, 1 - steering.share, 1),
        clearance=jnp.where(status == Status.NOT_FINITE.value, jnp.nan, pick(clearances, nearest)),
        nearest=nearest,
    )
    return out, steering, cell


def _status(setup: Setup, standings: list[Standing], steering: Steering) -> Array:
    task, (brake, anchor, _) = setup.task, setup.inputs

    def breached(trouble: Status) -> Array:
        return jnp.asarray(_any([~one.inside for one in standings if one.trouble == trouble]))

    # The brake needs no test, provided that it exists and the limits allow it.
    slack = 64 * float(jnp.finfo(anchor.dtype).eps) * jnp.sum(jnp.abs(anchor))
    trusted = (room(task.inputs, anchor) >= -slack) & is_braking(task.now, brake)
    trusted &= (steering.solves > 0) & (not task.now.rules.is_uncertain)
    firm = jnp.where(steering.rung == ANCHOR, trusted, steering.firm)
    # A program that may have no answer is judged by the guard alone, unless none was found.
    excused = setup.can_be_cornered & (steering.rung < ANCHOR)
    return first_of(
        (~task.valid, Status.NOT_FINITE),
        (breached(Status.OUTSIDE), Status.OUTSIDE),
        (~excused & (steering.status > Status.INFEASIBLE.value), steering.status),
        (~firm, Status.INFEASIBLE),
        (breached(Status.OBSTRUCTED) | ~steering.yielding, Status.OBSTRUCTED),
        otherwise=Status.SOLVED,
    )
