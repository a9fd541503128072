"""Norm bounds, by Newton's method on a sequence of polyhedral problems.

Each round replaces a ball by its tangent plane facing the last point, and adds the ball's
curvature to the cost. A tangent plane only relaxes the problem, so infeasibility is real. But one
plane rarely shows it. So if the rounds do not settle, a last one for each ball asks how near its
centre the rows allow a point to be.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._linalg import dot, matmul, matvec, norm, vecmat
from .._status import Status, first_of
from .problem import Answer, Problem, dense, no_answer

_MOST_ROUNDS = 60


class _State(NamedTuple):
    answer: Answer
    facing: list[Array]  # each tangent plane's normal, or zero for no plane
    pulls: Array  # each ball's multiplier
    done: Array
    rounds: Array


def minimise_with_balls(minimise: Callable[[Problem], Answer], problem: Problem) -> Answer:
    dtype, first_ball, count = problem.q.dtype, problem.h.shape[0], len(problem.balls)
    eps = float(jnp.finfo(dtype).eps)
    radii = jnp.stack([ball.radius for ball in problem.balls])
    # Aim just inside, so that a converged point is in the ball despite rounding.
    aims = radii * (1 - 32 * eps)

    def linearised(state: _State) -> Problem:
        given_up = state.rounds >= _MOST_ROUNDS
        p, q, g, h = dense(problem.p), jnp.where(given_up, 0, problem.q), [problem.g], [problem.h]
        for index, ball in enumerate(problem.balls):
            probed = state.rounds == _MOST_ROUNDS + index
            normal = jnp.where(probed, 0, state.facing[index])
            overriding = jnp.max(problem.p) / jnp.sum(ball.a**2) / eps**0.5
            weight = jnp.where(given_up, 0, state.pulls[index] / aims[index])
            weight = jnp.where(probed, overriding, weight)
            p = p + weight * matmul(ball.a.T, ball.a)
            q = q + weight * vecmat(ball.b - aims[index] * normal, ball.a)
            g.append(vecmat(normal, ball.a)[None, :])
            h.append((aims[index] - dot(normal, ball.b))[None])
        return Problem(p, q, jnp.concatenate(g), jnp.concatenate(h), floors=problem.floors)

    def one_round(state: _State) -> _State:
        answer = minimise(linearised(state))
        facing, pulls = [], []
        settled, out_of_reach = state.rounds < _MOST_ROUNDS, jnp.asarray(False)
        for index, ball in enumerate(problem.balls):
            w = matvec(ball.a, answer.z) + ball.b
            length = norm(w)
            pull = jnp.sum(jnp.where(answer.active == first_ball + index, answer.multipliers, 0))
            still = norm(w - aims[index] * state.facing[index]) <= 4 * eps**0.5 * radii[index]
            idle = (pull <= 0) & (state.pulls[index] <= 0)
            settled &= (length <= radii[index]) & (still | idle)
            out_of_reach |= (state.rounds == _MOST_ROUNDS + index) & (length > aims[index])
            # A ball that held without its plane's help keeps that plane.
            turn = (length > aims[index]) | (pull > 0)
            facing.append(jnp.where(turn, w / length, state.facing[index]))
            pulls.append(jnp.maximum(pull, 0))
        failed = answer.status != Status.SOLVED.value
        status = first_of(
            (failed | settled, answer.status),
            (out_of_reach, Status.INFEASIBLE),
            otherwise=Status.ITERATION_LIMIT,
        )
        # A ball out of reach pulls ever harder, until rounding defeats the solver: ask at once.
        swamped = (answer.status > Status.INFEASIBLE.value) & (state.rounds < _MOST_ROUNDS)
        swamped &= jnp.any(state.pulls > 0)
        done = (failed | settled | out_of_reach) & ~swamped
        rounds = jnp.where(swamped, _MOST_ROUNDS, state.rounds + 1)
        return _State(answer._replace(status=status), facing, jnp.stack(pulls), done, rounds)

    start = _State(
        no_answer(len(problem.q), dtype, Status.ITERATION_LIMIT),
        [jnp.zeros_like(ball.b) for ball in problem.balls],
        jnp.zeros_like(radii),
        jnp.asarray(False),
        jnp.zeros((), jnp.int32),
    )
    return lax.while_loop(
        lambda state: ~state.done & (state.rounds < _MOST_ROUNDS + count), one_round, start
    ).answer
