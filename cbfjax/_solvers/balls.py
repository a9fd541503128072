"""Norm bounds, by Newton's method on a sequence of polyhedral problems.

Each round replaces a ball by its tangent plane facing the last point, and adds the ball's
curvature to the cost. A tangent plane only relaxes the problem, so infeasibility is real. But one
plane rarely shows it. So if the rounds do not settle, a last one for each ball asks how near its
centre the rows allow a point to be.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._linalg import norm
from .._status import Status, first_of
from .problem import Answer, NormBound, Problem, dense, no_answer

_MOST_ROUNDS = 60


class _Tangents(NamedTuple):
    answer: Answer
    facing: Float[Array, "balls k"]  # each tangent plane's normal, or zero for no plane
    pulls: Float[Array, " balls"]  # each ball's multiplier
    done: Array
    rounds: Array


def minimise_with_balls(
    minimise: Callable[[Problem], Answer], problem: Problem, guess: Array | None = None
) -> Answer:
    """The first planes face `guess`, which saves a round."""
    dtype, first_ball, count = problem.q.dtype, problem.h.shape[0], len(problem.balls)
    eps, numbers = float(jnp.finfo(dtype).eps), np.arange(count, dtype=np.int32)
    a, b, radii = _stacked(problem.balls)
    # Aim just inside, so that a converged point is in the ball despite rounding.
    aims = radii * (1 - 32 * eps)
    curvatures = jnp.sum(a[:, :, :, None] * a[:, :, None, :], axis=1)
    overriding = jnp.max(problem.p) / jnp.sum(a * a, axis=(1, 2)) / eps**0.5

    def reach(z: Array) -> tuple[Array, Array]:
        w = jnp.sum(a * z[None, None, :], axis=2) + b
        return w, norm(w)

    def linearised(state: _Tangents) -> Problem:
        given_up, probed = state.rounds >= _MOST_ROUNDS, state.rounds == _MOST_ROUNDS + numbers
        normals = jnp.where(probed[:, None], 0, state.facing)
        weights = jnp.where(probed, overriding, jnp.where(given_up, 0, state.pulls / aims))
        offsets = weights[:, None] * (b - aims[:, None] * normals)
        return Problem(
            dense(problem.p) + jnp.sum(weights[:, None, None] * curvatures, axis=0),
            jnp.where(given_up, 0, problem.q) + jnp.sum(offsets[:, :, None] * a, axis=(0, 1)),
            jnp.concatenate([problem.g, jnp.sum(normals[:, :, None] * a, axis=1)]),
            jnp.concatenate([problem.h, aims - jnp.sum(normals * b, axis=1)]),
            floors=problem.floors,
        )

    def one_round(state: _Tangents) -> _Tangents:
        answer = minimise(linearised(state))
        w, lengths = reach(answer.z)
        own = answer.active[None, :] == first_ball + numbers[:, None]
        pulls = jnp.maximum(jnp.sum(jnp.where(own, answer.multipliers[None, :], 0), axis=1), 0)
        still = norm(w - aims[:, None] * state.facing) <= 4 * eps**0.5 * radii
        idle = (pulls <= 0) & (state.pulls <= 0)
        settled = (state.rounds < _MOST_ROUNDS) & jnp.all((lengths <= radii) & (still | idle))
        out_of_reach = jnp.any((state.rounds == _MOST_ROUNDS + numbers) & (lengths > aims))
        # A ball that held without its plane's help keeps that plane.
        turn = (lengths > aims) | (pulls > 0)
        facing = jnp.where(turn[:, None], w / lengths[:, None], state.facing)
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
        return _Tangents(answer._replace(status=status), facing, pulls, done, rounds)

    facing = jnp.zeros_like(b)
    if guess is not None:
        w, lengths = reach(guess)
        facing = jnp.where((lengths > aims)[:, None], w / lengths[:, None], 0)
    start = _Tangents(
        no_answer(len(problem.q), dtype, Status.ITERATION_LIMIT),
        facing,
        jnp.zeros_like(radii),
        jnp.asarray(False),
        jnp.zeros((), jnp.int32),
    )
    return lax.while_loop(
        lambda state: ~state.done & (state.rounds < _MOST_ROUNDS + count), one_round, start
    ).answer


def _stacked(balls: tuple[NormBound, ...]) -> tuple[Array, Array, Array]:
    """All the balls in one of each array, padded with zeros, so that their code compiles once."""
    k = max(len(ball.b) for ball in balls)
    return (
        jnp.stack([jnp.pad(ball.a, ((0, k - len(ball.b)), (0, 0))) for ball in balls]),
        jnp.stack([jnp.pad(ball.b, (0, k - len(ball.b))) for ball in balls]),
        jnp.stack([ball.radius for ball in balls]),
    )
