"""Each condition of the guard, by an input that it alone refuses and a near one that it accepts.

`python -m benchmarks mutants` removes each condition in turn, and checks that a test here fails.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.hostile import coast
from cbfjax._barriers.local import Verdict
from cbfjax._constraints.neighbours import Neighbours
from cbfjax._constraints.walls import Walls
from cbfjax._filter import guarded, sqp
from cbfjax._filter.data import problem_data
from cbfjax._filter.relaxation import BACKUP, NOMINAL
from cbfjax._stopping.bounds import UncertaintyBounds
from cbfjax.constraints import Avoid, Constraint, Function

# The stand-off is 0.1. From rest, an input u moves the stopping point by u/40.
POINT, FIELD, DT = cj.systems.DoubleIntegrator(2), cj.Region.box([0, 0], [100, 100]), 0.1


class Above(Constraint):
    def margins(self, segment):
        return jnp.stack([segment.start[1], segment.end[1]]) - 5


class Rowless(Above):
    def rows(self, now):
        return []


def above(q):
    return q[1] - 5


def undefined_far_right(q):
    return q[1] - 5 + 0 * jnp.sqrt(60 - q[0])


def filter_with(kind=None, velocity=None, push=None, offset=None, inputs=None):
    constraints = [] if kind is None else [kind()]
    bounds = None if offset is None else UncertaintyBounds.of_offset(jnp.full(2, offset), DT)
    if push is not None:
        world, none = (
            cj.Uncertainty(disturbance=push),
            UncertaintyBounds.of_offset(jnp.zeros(2), DT),
        )
        bounds = dataclasses.replace(none, push=jnp.full(2, push), source=world)
    safe_set = cj.SafeSet(FIELD, 5.0, 0.5, velocity, cj.Ball(2.0), constraints, _bounds=bounds)
    return cj.SafetyFilter(POINT, safe_set, inputs or cj.Ball(60.0), DT)


def neighbour(room):
    sides, no = Walls(jnp.array([[0.0, 1]]), jnp.array([-5.0])), jnp.asarray(False)
    return (Neighbours(sides, jnp.asarray(room), no[None], ~no, no),)


class Case(NamedTuple):
    x: list
    refused: list
    accepted: list
    options: dict | None = None
    obstacles: Any = None
    room: float | None = None


BALL = dict(kind=lambda: Avoid(cj.Body.ball(0.0)))
CURVE = dict(kind=lambda: Function(above, curvature=0.0))
SLOW = dict(velocity=cj.Ball(2.0))
CASES = {
    "half the stand-off": Case([0.12, 5, 0, 0], [-3.2, 0], [-2.4, 0]),
    "no worse than now": Case([0.03, 5, 0, 0], [-0.4, 0], [0, 0]),
    "never across 0": Case([0, 50, 0, 0], [-1e-12, 0], [0, 0]),
    "tightening": Case([0.32, 5, 0, 0], [-3.2, 0], [-2.4, 0], dict(offset=0.2)),
    "outrun a push": Case([0.02, 5, 0, 0], [0.1, 0], [0.8, 0], dict(push=0.5)),
    "speed": Case([5, 5, 1.95, 0], [1, 0], [0.4, 0], SLOW),
    "outrun a push in speed": Case([5, 5, 1.99, 0], [-0.1, 0], [-0.8, 0], SLOW | dict(push=0.5)),
    "obstacle": Case([5, 5, 0, 0], [3.2, 0], [2.4, 0], BALL, dict(centres=[[5.12, 5]])),
    "person behind": Case([5, 5, 1, 0], [2, 0], [0, 0], BALL, dict(centres=[[3.45, 5]], speed=2)),
    "moving obstacle": Case(
        [5, 5, 0, 0], [0, 0], [-2, 0], BALL, dict(centres=[[5.08, 5]], velocities=[[-0.2, 0]])
    ),
    "curve": Case([50, 5.12, 0, 0], [0, -3.2], [0, -2.4], CURVE),
    "arc beside a curve": Case([50, 5.06, 0, 0], [0, 50], [0, 40], CURVE),
    "end of a curve": Case([50, 5.02, 0, 0.3], [0, -2], [0, -1], CURVE | dict(push=0.5)),
    "undefined curve": Case(
        [59, 9, 0, 0], [30, 0], [10, 0], dict(kind=lambda: Function(undefined_far_right, 0.0))
    ),
    "own margins": Case([50, 5.12, 0, 0], [0, -3.2], [0, -2.4], dict(kind=Above)),
    "arc beside own margins": Case([50, 5.06, 0, 0], [50, 0], [40, 0], dict(kind=Above)),
    "neighbour": Case([50, 5.12, 0, 0], [0, -3.2], [0, -2.4], room=9.0),
    "robots beyond": Case([50, 9, 0, 0], [2.4, 0], [1.6, 0], room=0.05),
    "input limits": Case([50, 9, 0, 0], [3, 3], [2, 2], dict(inputs=cj.Polytope([[-1, -1]], [5]))),
}


def problem_at(filt, x, obstacles=None, added=()):
    states, x = filt.safe_set._states().seeing(obstacles), jnp.asarray(x, float)
    problem, checks = guarded.prepare(filt, problem_data(filt, states, x, jnp.zeros(2), added))
    return guarded.in_cell(filt, problem, jnp.int32(0)), checks


@pytest.mark.parametrize("name", CASES)
def test_a_condition(name):
    case = CASES[name]
    obstacles = case.obstacles and cj.Obstacles(radii=0.0, **case.obstacles)
    added = () if case.room is None else neighbour(case.room)
    problem = problem_at(filter_with(**case.options or {}), case.x, obstacles, added)[0]
    iterates = [problem.data.now.trying(jnp.asarray(u, float)) for u in case[1:3]]
    assert [bool(sqp.guard(problem, now, NOMINAL)[1]) for now in iterates] == [False, True]


@pytest.mark.parametrize("name", ["sound", "too weak", "no authority", "uncertain"])
def test_the_untested_brake_is_ok_only_if_it_brakes(name):
    filt = filter_with(
        inputs=cj.Ball(1.9 if name == "too weak" else 2.0),
        push=0.01 if name == "uncertain" else None,
    )
    if name == "no authority":
        stuck = cj.systems.from_functions(lambda x: jnp.zeros(2), lambda x: jnp.zeros((2, 2)), 2, 2)
        filt = dataclasses.replace(filt, system=stuck)
    problem, checks = problem_at(filt, [5, 5, 1, 0])
    state = sqp.SqpState.at(problem.inputs.backup, jnp.asarray(BACKUP))._replace(
        solves=jnp.int32(1), verdict=Verdict(jnp.asarray(False), jnp.asarray(True))
    )
    assert (guarded.status_of(problem, checks, state) == cj.Status.SOLVED) == (name == "sound")


def test_the_guard_alone_keeps_a_constraint_that_gives_no_rows():
    filt, x = filter_with(Rowless, inputs=cj.Ball(3.0)), jnp.array([50.0, 7, 0, 0])
    for _ in range(60):
        out = filt(x, [0.0, -3.0])
        x = coast(x, out.u, DT)
        assert out.ok and x[1] >= 5
    assert x[1] < 5.1 and np.abs(x[2:]).max() < 1e-3


def test_an_answer_beyond_the_limits_is_cut_before_it_is_tested():
    problem = problem_at(filter_with(inputs=cj.Box(-2, 2)), [5, 5, 0, 0])[0]
    state = sqp.SqpState.at(jnp.zeros(2), jnp.asarray(NOMINAL))
    answer = state.answers._make(field[0] for field in state.answers)._replace(
        z=jnp.array([9.0, 1, 0])
    )
    assert sqp.step(problem, state, answer, False)[0].u.tolist() == [2, 1]
    assert sqp.back_off(problem, state, answer).u.tolist() == [2, 0.5]
