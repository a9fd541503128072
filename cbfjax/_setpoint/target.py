"""The nearest position at which a robot may rest."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._kernel import in_kernel
from .._linalg import norm
from .._safe_set import SafeSet
from .._solvers.active_set import ActiveSet
from .._solvers.basis import argmax, is_slot, pick
from .._solvers.problem import Problem
from .._status import Status


def nearest_rest(safe_set: SafeSet, target: Float[Array, " n"]) -> Float[Array, " n"]:
    """`target`, moved into the region by the least that leaves the resting margin to each wall."""
    states = safe_set._states()
    cells, stopping = states.cells, states.stopping
    at_rest = jnp.zeros((), target.dtype)
    bounds = stopping.tightening(lambda box: _products(jnp.abs(cells.normals), box), at_rest)
    heights = _products(cells.normals, target) + cells.offsets - stopping.stand_off - bounds
    cell = jnp.zeros((), jnp.int32)
    if len(cells) > 1:
        cell = _nearest_cell(*lax.stop_gradient((cells.normals, heights)))
    problem, solver = _move_into(cells.normals, heights, cell), ActiveSet()
    answer = in_kernel(solver._minimise, lax.stop_gradient(problem))
    # A target that cannot be moved stays, and the filter still stops the robot short of it.
    moves = (answer.status == Status.SOLVED.value) & (jnp.min(problem.h) < 0)
    return target + jnp.where(moves, solver._differentiate(problem, answer), 0)


def _products(normals: Float[Array, "cells faces n"], vector: Array) -> Array:
    return jnp.sum(normals * vector[None, None], axis=-1)


def _move_into(normals: Array, heights: Array, cell: Array) -> Problem:
    zeros = jnp.zeros(normals.shape[-1], heights.dtype)
    return Problem(zeros + 1, zeros, -pick(normals, cell), pick(heights, cell))


def _nearest_cell(normals: Array, heights: Array) -> Array:
    """No cell is nearer than its most violated wall, so cells are tried in that order."""

    def may_improve(carry: tuple) -> Array:
        bounds, distance, _ = carry
        return jnp.min(bounds) < distance

    def attempt(carry: tuple) -> tuple:
        bounds, least, best = carry
        cell = argmax(-bounds)
        answer = ActiveSet()._minimise(_move_into(normals, heights, cell))
        distance = jnp.where(answer.status == Status.SOLVED.value, norm(answer.z), jnp.inf)
        bounds = jnp.where(is_slot(cell, len(bounds)), jnp.inf, bounds)
        return bounds, jnp.minimum(distance, least), jnp.where(distance < least, cell, best)

    bounds = jnp.maximum(-jnp.min(heights, axis=1), 0)
    least = jnp.where(jnp.min(bounds) > 0, jnp.inf, jnp.min(bounds))
    return lax.while_loop(may_improve, attempt, (bounds, least, argmax(-bounds)))[2]
