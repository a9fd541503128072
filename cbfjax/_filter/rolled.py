"""A call whose backup is a policy. Safety rests on the guard, which rolls out the very answer."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import all_finite, select
from .._barriers.local import Rows
from .._kernel import changing_as, in_kernel
from .._limits import Ball, Box, Limits, parts_of, room, trim
from .._linalg import dot, matvec
from .._obstacles.obstacles import Obstacles
from .._rollout.conditions import ABSENT
from .._rollout.course import Margins
from .._rollout.flow import larger, smaller
from .._rollout.rollout import RolloutStates
from .._solvers.basis import argmax, pick
from .._solvers.problem import Answer, Problem, apply
from .._status import Status, first_of
from .base import BaseFilter
from .data import cost_of
from .outputs import GuardedOutput
from .program import assemble, input_constraints

_TRIES = 5  # of the guard, before the backup's own input is sent
_RECOVERY = 0.25  # of γ: the rate at which a margin that is inside its stand-off must grow
_ATTAINABLE = 0.8  # of what the limits could add to a margin, the most that its row asks for
HARSHER = 1.25  # times the disturbance, that rows lean against it, so that a margin comes back
_SLACK_PRICE = 1e4


class Plan(NamedTuple):
    """One policy's program, from its margins and their slopes at its own input."""

    backup: Float[Array, " m"]
    margins: Margins  # under `backup`
    problem: Problem
    rows: int  # for the margins, after the slack's floor


class Candidate(NamedTuple):
    u: Float[Array, " m"]
    share: Float[Array, ""]  # of the way from the backup's input to the program's answer
    answer: Answer
    level: Float[Array, ""]  # of the trajectory that follows `u`
    hard: Float[Array, ""]  # the same, without what was seen at this call
    clearances: Float[Array, " names"]
    number: Int[Array, ""]
    is_free: Bool[Array, ""]  # no margin binds, so no other policy could give a cheaper input


class Call(NamedTuple):
    filt: BaseFilter
    x: Array
    u_nom: Array
    obstacles: Obstacles | None
    pending: Array


def rolled_call(
    filt: BaseFilter, x: Array, u_nom: Array, obstacles: Obstacles | None, pending: Array | None
) -> GuardedOutput:
    pending = jnp.zeros((0, len(u_nom)), x.dtype) if pending is None else pending
    call = Call(filt, x, u_nom, obstacles, pending)
    out, best = in_kernel(_decide, call)

    def moving() -> tuple[Array, Array]:
        found = []
        for number in range(len(states_of(filt).backup.policies)):
            # A policy that was not chosen may have diverged, and must not spoil the gradient.
            own = _Situation.of(select(best.number == number, call, lax.stop_gradient(call)))
            plan = own.plan(number)
            z = filt.solver._differentiate(plan.problem, best.answer)
            u = _between(plan.backup, z[:-1], best.share)
            found.append((u, jnp.min(own.clearances(plan.margins.least))))
        chosen = found[0]
        for number, other in enumerate(found[1:], start=1):
            chosen = select(best.number == number, other, chosen)
        return chosen

    u, clearance = changing_as((out.u, out.clearance), moving)
    return out._replace(u=u, clearance=clearance)


def states_of(filt: BaseFilter) -> RolloutStates:
    """With the filter's own model and limits, so that a change or a gradient reaches them."""
    states = filt.safe_set._states()
    assert isinstance(states, RolloutStates)
    backup = dataclasses.replace(states.backup.on(filt.system), inputs=filt.inputs)
    return dataclasses.replace(states, backup=backup)


class _Situation(NamedTuple):
    """A call as of the time at which its input acts, with zeros for what is not finite."""

    filt: BaseFilter
    states: RolloutStates
    x: Array
    u_nom: Array
    committed: Float[Array, " kinds"]  # the margins across the pending inputs
    valid: Bool[Array, ""]

    @staticmethod
    def of(call: Call) -> "_Situation":
        filt, states = call.filt, states_of(call.filt).seeing(call.obstacles)
        given = call.x, call.u_nom, call.pending
        x, u_nom, pending = (jnp.where(all_finite(one), one, 0) for one in given)
        valid = functools.reduce(jnp.logical_and, map(all_finite, given))
        valid &= (filt.safe_set.gamma > 0) & (filt.safe_set.epsilon > 0)
        x, committed = states.course.after(x, pending)
        return _Situation(filt, states, x, u_nom, committed, valid)

    @property
    def inputs(self) -> Limits | None:
        return self.states.course.inputs_at(self.x)

    def margins(self, number: int, u: Array) -> Margins:
        found = self.states.course.follow(self.states.backup.policies[number], self.x, u)
        return found._replace(committed=smaller(found.committed, self.committed))

    def plan(self, number: int) -> Plan:
        filt, own, stand_off = self.filt, self.states.backup, self.states.stopping.stand_off
        backup = self.states.course.input(own.policies[number], self.x)
        backup = jnp.where(all_finite(backup), backup, own.centre)

        def rows(u: Array) -> tuple[Array, tuple[Array, Margins]]:
            found = self.states.course.follow(own.policies[number], self.x, u)
            values = jnp.concatenate([found.later.ravel(), found.levels])
            return values, (values, found)

        slopes, (values, found) = jax.jacfwd(rows, has_aux=True)(backup)

        def by_row(each: Array) -> Array:
            spans, kinds = found.later.shape
            return jnp.concatenate([*[each[:kinds]] * spans, each[kinds:]])

        # From here on, in stand-offs. Each margin may fall by a share of its room over one.
        units = by_row(own.spreads[number]) * stand_off
        slopes = jnp.where(jnp.abs(slopes) < ABSENT, slopes, 0) / units[:, None]
        pushed = HARSHER * matvec(jnp.abs(slopes), own.push)
        # A robot that leans on a limit is nearer to it than its pending inputs say.
        aim = 1 + own.delay * pushed * (np.arange(len(values)) < found.later.shape[1])
        values, spare = values / units, by_row(found.least) / units - aim
        rate = jnp.minimum(filt.safe_set.gamma * own.flow.dt, 1)
        wanted = aim + (1 - rate * jnp.where(spare < 0, _RECOVERY, 1)) * spare + pushed
        # Past a limit, no input may put off the return that the backup would make.
        wanted = jnp.where(spare < -aim, larger(wanted, smaller(values, aim)), wanted)
        lower, upper = _box_around(self.inputs, backup)
        reach = jnp.sum(larger(slopes * upper[None], slopes * lower[None]), axis=1)
        asked = smaller(wanted - values, _ATTAINABLE * reach)

        # The backup's input meets every row if the slack, which all rows share, is the most asked.
        scale = jnp.max(jnp.where(asked > 0, jnp.sum(jnp.abs(slopes), axis=1), 0))
        ones = jnp.where(asked > 0, scale, 0)
        blocks = [
            Rows(jnp.zeros(1, backup.dtype), None, jnp.ones(1, backup.dtype)),
            Rows(-asked - matvec(slopes, backup), slopes, ones),
            *input_constraints(self.inputs, len(backup)),
        ]
        p, q = cost_of(filt, self.x, self.u_nom)
        pull = jnp.max(jnp.abs(apply(p, backup) + q)) / jnp.max(upper - lower)
        price = _SLACK_PRICE * (jnp.max(jnp.abs(p)) + pull)[None]
        problem = assemble(p, q, blocks, price, jnp.zeros_like(price))
        found = found._replace(committed=smaller(found.committed, self.committed))
        return Plan(backup, found, problem, len(values))

    def candidate(self, number: int) -> Candidate:
        """The program's answer, moved toward the backup's input until the guard accepts it."""
        plan, filt = self.plan(number), self.filt
        answer = filt.solver._minimise(plan.problem)
        spreads = self.states.backup.spreads[number]

        def judged(found: Margins) -> Array:
            """The holds that are committed need no stand-off: no later call has them to keep."""
            later = found._replace(committed=found.later[0]).least
            now = found.committed / spreads[: len(found.committed)]
            return jnp.concatenate([self.states.levels(number, later), now])

        before = judged(plan.margins)
        floors = smaller(before, jnp.zeros_like(before))

        def input_at(share: Array) -> Array:
            return trim(self.inputs, _between(plan.backup, answer.z[:-1], share))

        def guard(state: tuple) -> tuple:
            share, _, _, tries = state
            after = judged(found := self.margins(number, input_at(share)))
            fails = ~(after >= floors)
            crossing = jnp.min(jnp.where(fails, (before - floors) / (before - after), 1))
            lower = jnp.where(tries + 1 < _TRIES, share * jnp.clip(0.8 * crossing, 0.2, 0.7), 0)
            accepted = ~jnp.any(fails)
            return jnp.where(accepted, share, lower), accepted, found.least, tries + 1

        is_solved = self.valid & (answer.status == Status.SOLVED.value)
        start = is_solved.astype(before.dtype), jnp.asarray(False), plan.margins.least, jnp.int32(0)
        share, accepted, after, _ = lax.while_loop(lambda s: ~s[1] & (s[0] > 0), guard, start)
        share = jnp.where(accepted, share, 0)
        levels = self.states.levels(number, jnp.where(accepted, after, plan.margins.least))
        course = self.states.course
        is_seen = np.repeat([one.is_seen for one in course.conditions], course.kinds())
        hard = jnp.where(np.pad(is_seen, (0, len(levels) - len(is_seen))), ABSENT, levels)
        clearances = self.clearances(plan.margins.least)
        binds = jnp.any((answer.active > 0) & (answer.active <= plan.rows))
        is_free = (share == 1) & (jnp.min(levels) >= 0) & ~binds
        figures = jnp.min(levels), jnp.min(hard), clearances, jnp.int32(number), is_free
        return Candidate(jnp.where(accepted, input_at(share), plan.backup), share, answer, *figures)

    def clearances(self, margins: Array) -> Float[Array, " names"]:
        """Of the user's constraints, or else of the walls."""
        kinds, count = self.states.course.kinds(), len(self.filt.safe_set.constraints)
        parts = jnp.split(margins, np.cumsum(kinds))[:-1]
        return jnp.stack([jnp.min(part) for part in (parts[-count:] if count else parts[:1])])

    def is_better(self, new: Candidate, old: Candidate) -> Bool[Array, ""]:
        """Walls come first, then what was seen, and then the cost."""
        p, q = cost_of(self.filt, self.x, self.u_nom)
        gain = dot(old.u - new.u, apply(p, old.u + new.u) / 2 + q)
        better = gain > 0
        for a, b in (new.level, old.level), (new.hard, old.hard):
            better = jnp.where(smaller(a, 0 * a) == smaller(b, 0 * b), better, a > b)
        return better


def _decide(call: Call) -> tuple[GuardedOutput, Candidate]:
    now = _Situation.of(call)
    best = now.candidate(0)
    for number in range(1, len(now.states.backup.policies)):

        def better(best: Candidate = best, number: int = number) -> Candidate:
            other = now.candidate(number)
            return select(now.is_better(other, best), other, best)

        best = lax.cond(best.is_free, lambda best=best: best, better)

    # Half of the stand-off is left, in which a disturbance or a rounding may put the robot.
    lowest, solver = -now.states.stopping.stand_off / 2, best.answer.status
    rounding = 64 * float(jnp.finfo(best.u.dtype).eps) * jnp.sum(jnp.abs(best.u))
    sees_nan = (jnp.min(best.clearances) <= -ABSENT) & (best.hard >= lowest)
    is_known = now.valid & all_finite(call.filt.system._field(now.x, best.u)) & ~sees_nan
    status = first_of(
        (~is_known, Status.NOT_FINITE),
        (~(best.hard >= lowest), Status.OUTSIDE),
        (solver > Status.INFEASIBLE.value, solver),
        (~(room(call.filt.inputs, best.u) >= -rounding), Status.INFEASIBLE),
        (~(best.level >= lowest), Status.OBSTRUCTED),
        otherwise=Status.SOLVED,
    )
    nearest, zero = argmax(-best.clearances), jnp.zeros_like(best.share)
    out = GuardedOutput(
        u=best.u,
        ok=status == Status.SOLVED.value,
        status=status,
        alpha=jnp.where(best.share > 0, call.filt.safe_set.gamma, zero),
        m=zero,
        guard=1 - best.share,
        clearance=jnp.where(
            status == Status.NOT_FINITE.value, jnp.nan, pick(best.clearances, nearest)
        ),
        nearest=nearest,
    )
    return out, best


def _between(backup: Array, answer: Array, share: Array) -> Array:
    moved = jnp.where(share > 0, backup + share * (answer - backup), backup)
    return jnp.where(share == 1, answer, moved)


def _box_around(limits: Limits | None, u: Array) -> tuple[Array, Array]:
    """Bounds on how far an input within the limits lies below and above `u`."""
    lower, upper = jnp.full_like(u, -ABSENT), jnp.full_like(u, ABSENT)
    for part in parts_of(limits):
        if isinstance(part, Box | Ball):
            box = (part.lower, part.upper) if isinstance(part, Box) else (-part.radius, part.radius)
            lower, upper = larger(lower, box[0]), smaller(upper, box[1])
    return lower - u, upper - u
