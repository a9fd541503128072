"""One cell's guarded answer: solve, linearise again, test exactly, and give way if need be."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import select
from .._constraints.base import Constraint
from .._constraints.situation import Demand, Situation, Trial
from .._limits import gauge, trim
from .._linalg import matvec
from .._solvers.basis import is_slot
from .._solvers.problem import Answer, Problem, no_answer
from .._status import Status
from .anchor import Inputs
from .rungs import ANCHOR, ESCAPE, NOMINAL, RESIST, acceleration_rows, guarded_program, still_solves
from .task import Task

_MOST_SOLVES = 4  # beyond two only while the guard refuses
_LEAST_SHARE = 0.25
_NEAR_THE_BRAKE = 4.0  # in units of the braking set

# (f₂, G₂) in the middle of a hold with this acceleration; None to keep those of the brake's hold.
Dynamics = Callable[[Array], tuple[Array, Array]] | None


class Setup(NamedTuple):
    task: Task
    kinds: tuple[Constraint, ...]  # the cell's walls come first
    inputs: Inputs
    dynamics: Dynamics
    clearance: Float[Array, ""]  # the least among the kinds

    @property
    def can_be_cornered(self) -> bool:
        return self.task.now.rules.is_uncertain or any(kind._can_corner for kind in self.kinds)


class Steering(NamedTuple):
    u: Float[Array, " m"]
    rung: Int[Array, ""]
    solves: Int[Array, ""]
    share: Float[Array, ""]  # of the way from the anchor to the last answer
    answers: Answer  # one for each solve of this rung
    firm: Bool[Array, ""]  # the guard's verdict on u
    yielding: Bool[Array, ""]
    status: Int[Array, ""]  # of the first solve that found no answer at all


def unsteered(u: Array, rung: Array) -> Steering:
    zero, no = jnp.zeros((), jnp.int32), jnp.asarray(False)
    blank = no_answer(len(u) + 1, u.dtype, Status.INFEASIBLE)
    answers = jax.tree.map(lambda field: jnp.stack([field] * _MOST_SOLVES), blank)
    return Steering(u, rung.astype(jnp.int32), zero, jnp.ones((), u.dtype), answers, no, no, zero)


def tried(now: Situation, u: Array) -> Situation:
    """The situation with `u` on trial."""
    a, brake = now.drift + matvec(now.gain, u), now.rules.brake
    v, lead = now.v + now.dt * a, now.dt / 2
    trial = Trial(u, a, brake.segment(now.braked.start, v, lead), *brake.slopes(v, lead))
    return dataclasses.replace(now, trial=trial)


def _first_trial(setup: Setup, rung: Array) -> Array:
    """The nominal input, so that a call which leaves it alone takes one solve.

    Rows from far away are poor, so a violent input is drawn toward the brake.
    """
    task, now, brake = setup.task, setup.task.now, setup.inputs.brake
    if task.cost_p.ndim == 2:
        return brake
    nominal, limits = trim(task.inputs, -task.cost_q), now.rules.brake.limits
    if limits is None:
        share = jnp.asarray(task.inputs is not None and not now.drifts, brake.dtype)
    else:
        change = gauge(limits, matvec(now.gain, nominal - brake))[0]
        share = _NEAR_THE_BRAKE / jnp.maximum(change, _NEAR_THE_BRAKE)
    drawn = jnp.where(share < 1, brake + share * (nominal - brake), nominal)
    return jnp.where(rung == NOMINAL, drawn, brake)


def _refined(setup: Setup, model: tuple, u: Array) -> tuple[tuple, Situation]:
    """`model` is (f₂, G₂) of the last trial, and tells where this one's hold leads."""
    now = setup.task.now
    if setup.dynamics is not None:
        model = setup.dynamics(model[0] + matvec(model[1], u))
        now = dataclasses.replace(now, drift=model[0], gain=model[1])
    return model, tried(now, u)


def _demands(setup: Setup, now: Situation) -> list[Demand]:
    demands = [demand for kind in setup.kinds for demand in kind.rows(now)]
    return [*demands, *acceleration_rows(setup.task, now, setup.clearance)]


def _guard(setup: Setup, now: Situation) -> tuple[Array, Array]:
    verdicts = zip(*(kind._guard(now) for kind in setup.kinds), strict=True)
    firm, yielding = (jnp.asarray(functools.reduce(operator.and_, one)) for one in verdicts)
    return firm, yielding


def steer(setup: Setup, rung: Array, minimise: Callable[[Problem], Answer]) -> Steering:
    (brake, anchor, _), uncertain = setup.inputs, setup.task.now.rules.is_uncertain
    m, start = len(brake), unsteered(brake, rung)

    def next_rung(rung: Array) -> Array:
        if uncertain:
            return rung + 1
        return jnp.where((rung < ESCAPE) & setup.can_be_cornered, ESCAPE, ANCHOR).astype(jnp.int32)

    def step(carry: tuple) -> tuple:
        state, last, model, _ = carry
        model, now = _refined(setup, model, state.u)
        answered, no, (firm, yielding) = state.solves > 0, jnp.asarray(False), _guard(setup, now)
        state = state._replace(firm=firm, yielding=yielding)
        accepted = (firm & (yielding | (state.rung >= ESCAPE))) | (state.rung == ANCHOR)
        if uncertain:  # An input that cannot outrun the world is still taken, if it does no harm.
            accepted |= (state.rung == RESIST) & _guard(
                setup, dataclasses.replace(now, lenient=True)
            )[0]
        passes = answered & accepted
        wanted = (state.solves < 2) | (~passes & (state.solves < _MOST_SOLVES))
        wanted &= (state.share == 1) & ~(answered & (state.rung == ANCHOR))

        # Outside the branch, the rows share their geometry with the guard.
        demands = _demands(setup, now)

        def solve() -> tuple[Answer, Array]:
            problem = guarded_program(
                setup.task, now, demands, setup.inputs, state.rung, state.solves
            )
            settled = answered & still_solves(problem, last, now.rounding[0])
            answer = lax.cond(settled, lambda: last, lambda: minimise(problem))
            return answer, ~settled & (answer.status == Status.SOLVED.value)

        answer, solved = lax.cond(wanted, solve, lambda: (last, no))
        slot = is_slot(state.solves, _MOST_SOLVES)
        answers = jax.tree.map(
            lambda new, old: jnp.where(slot.reshape(-1, *[1] * new.ndim), new[None], old),
            answer,
            state.answers,
        )
        onward = state._replace(u=answer.z[:m], solves=state.solves + 1, answers=answers)
        share = state.share / 2
        gentler = state._replace(u=anchor + share * (last.z[:m] - anchor), share=share)
        failed = jnp.where(~answered & (state.status == 0), answer.status, state.status)
        lower = start._replace(rung=next_rung(state.rung), status=failed)
        done = ~solved & (passes | (state.rung == ANCHOR))
        refused = select(answered & (share >= _LEAST_SHARE), gentler, lower)
        rounding = 64 * float(jnp.finfo(brake.dtype).eps) * jnp.max(jnp.abs(state.u))
        # An answer that is the trial itself has been tested already.
        same = solved & accepted & (jnp.max(jnp.abs(onward.u - state.u)) <= rounding)
        state = select(
            solved,
            onward._replace(u=jnp.where(same, state.u, onward.u)),
            select(done, state, refused),
        )
        model, done = select(solved | done | (state.solves > 0), model, _model(setup)), done | same
        return state, select(solved, answer, last), model, done

    first = (
        start._replace(u=_first_trial(setup, rung)),
        no_answer(m + 1, brake.dtype, Status.INFEASIBLE),
        _model(setup),
        False,
    )
    return lax.while_loop(lambda carry: ~carry[3], step, first)[0]


def _model(setup: Setup) -> tuple:
    return () if setup.dynamics is None else (setup.task.now.drift, setup.task.now.gain)


def retrace(setup: Setup, steering: Steering, differentiate: Callable[..., Array]) -> Array:
    """The steered input as a differentiable function of the setup. Only its derivative is used."""
    brake, anchor, _ = setup.inputs

    def follow(carry: tuple, solve: tuple[Array, Answer]) -> tuple:
        (number, answer), used = solve, solve[0] < steering.solves

        def solved() -> tuple:
            model, now = _refined(setup, carry[1], carry[0])
            demands, rung = _demands(setup, now), steering.rung
            problem = guarded_program(setup.task, now, demands, setup.inputs, rung, number)
            z = differentiate(problem, answer)
            return select(used, (z[: len(brake)], model), carry)

        return lax.cond(eqxi.unvmap_any(used), solved, lambda: carry), None

    solves = jnp.arange(_MOST_SOLVES, dtype=jnp.int32), steering.answers
    answer = lax.scan(follow, (_first_trial(setup, steering.rung), _model(setup)), solves)[0][0]
    return anchor + steering.share * (answer - anchor)
