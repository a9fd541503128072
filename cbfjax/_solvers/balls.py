"""Norm bounds, by Newton's method on a sequence of polyhedral problems.

Each round replaces a ball by its tangent plane facing the last point, and adds the ball's
curvature to the cost. A tangent plane only relaxes the problem, so infeasibility is real.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._linalg import dot, matmul, matvec, norm, vecmat
from .._status import Status, first_of
from .problem import Answer, Problem, dense, no_answer

_MOST_ROUNDS = 60


def minimise_with_balls(minimise: Callable[[Problem], Answer], problem: Problem) -> Answer:
    dtype, first_ball = problem.q.dtype, problem.h.shape[0]
    eps = float(jnp.finfo(dtype).eps)
    radii = jnp.stack([ball.radius for ball in problem.balls])
    # Aim just inside, so that a converged point is in the ball despite rounding.
    aims = radii * (1 - 32 * eps)

    def one_round(carry: tuple) -> tuple:
        _, facing, pulls, _, rounds = carry
        p, q, g, h = dense(problem.p), problem.q, [problem.g], [problem.h]
        for ball, normal, pull, aim in zip(problem.balls, facing, pulls, aims, strict=True):
            p = p + pull / aim * matmul(ball.a.T, ball.a)
            q = q + pull / aim * vecmat(ball.b - aim * normal, ball.a)
            g.append(vecmat(normal, ball.a)[None, :])
            h.append((aim - dot(normal, ball.b))[None])
        answer = minimise(
            Problem(p, q, jnp.concatenate(g), jnp.concatenate(h), floors=problem.floors)
        )
        new_facing, new_pulls, settled = [], [], []
        for index, ball in enumerate(problem.balls):
            w = matvec(ball.a, answer.z) + ball.b
            length = norm(w)
            pull = jnp.sum(jnp.where(answer.active == first_ball + index, answer.multipliers, 0))
            still = norm(w - aims[index] * facing[index]) <= 4 * eps**0.5 * radii[index]
            idle = (pull <= 0) & (pulls[index] <= 0)
            settled.append((length <= radii[index]) & (still | idle))
            # A ball that held without its plane's help keeps that plane.
            turn = (length > aims[index]) | (pull > 0)
            new_facing.append(jnp.where(turn, w / length, facing[index]))
            new_pulls.append(jnp.maximum(pull, 0))
        done = jnp.all(jnp.stack(settled)) | (answer.status != Status.SOLVED.value)
        return answer, new_facing, jnp.stack(new_pulls), done, rounds + 1

    def unfinished(carry: tuple) -> Array:
        return ~carry[3] & (carry[4] < _MOST_ROUNDS)

    start = (
        no_answer(len(problem.q), dtype, Status.ITERATION_LIMIT),
        [jnp.zeros_like(ball.b) for ball in problem.balls],
        jnp.zeros_like(radii),
        jnp.asarray(False),
        jnp.zeros((), jnp.int32),
    )
    answer, _, _, done, _ = lax.while_loop(unfinished, one_round, start)
    return answer._replace(status=first_of((done, answer.status), otherwise=Status.ITERATION_LIMIT))
