"""A strictly convex program, and a solver's answer to it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._linalg import inverse_factor, inverse_lengths, matmul, matvec, norm, vecmat
from .._status import Status

_LEAST_COSTLY = 6  # variables, from which a dense factor costs more than the steps that follow


class NormBound(NamedTuple):
    """‖a z + b‖ ≤ radius."""

    a: Float[Array, "k size"]
    b: Float[Array, " k"]
    radius: Float[Array, ""]


class Problem(eqx.Module):
    """Minimise ½ zᵀPz + qᵀz subject to Gz ≤ h and the norm bounds.

    A flat `p` is a diagonal. `floors` promises that the first so many rows are lower bounds on
    the last so many variables, which the cost presses against them and couples to nothing else.
    """

    p: Float[Array, "size size"] | Float[Array, " size"]
    q: Float[Array, " size"]
    g: Float[Array, "rows size"]
    h: Float[Array, " rows"]
    balls: tuple[NormBound, ...] = ()
    floors: int = eqx.field(static=True, default=0)


class Answer(NamedTuple):
    """A minimiser with independent active rows, in fixed slots. The norm bounds number after G."""

    z: Float[Array, " size"]
    active: Int[Array, " size"]  # -1 in a free slot
    multipliers: Float[Array, " size"]
    status: Int[Array, ""]


def no_answer(size: int, dtype: jnp.dtype, status: int | Array) -> Answer:
    zeros = jnp.zeros(size, dtype)
    return Answer(zeros, jnp.full(size, -1, jnp.int32), zeros, jnp.asarray(status, jnp.int32))


def floor_slots(size: int, floors: int) -> np.ndarray:
    """The active rows when only the floors are."""
    return np.maximum(np.arange(size, dtype=np.int32) - (size - floors), -1)


def on_floors(problem: Problem) -> Answer:
    """The minimum of a diagonal cost, heeding no constraint but the floors."""
    size, floors = len(problem.q), problem.floors
    free, active = size - floors, floor_slots(size, floors)
    z = jnp.concatenate([-problem.q[:free] / problem.p[:free], -problem.h[:floors]])
    multipliers = jnp.where(active >= 0, problem.p * z + problem.q, 0)
    return Answer(z, jnp.asarray(active), multipliers, jnp.int32(Status.SOLVED))


def is_feasible(problem: Problem, z: Float[Array, " size"]) -> Bool[Array, ""]:
    holds = jnp.all(matvec(problem.g, z) <= problem.h)
    for ball in problem.balls:
        holds &= norm(matvec(ball.a, z) + ball.b) <= ball.radius
    return holds


def dense(p: Array) -> Float[Array, "size size"]:
    return p if p.ndim == 2 else jnp.eye(p.shape[0], dtype=p.dtype) * p[None, :]


def apply(p: Array, z: Float[Array, " size"]) -> Float[Array, " size"]:
    return matvec(p, z) if p.ndim == 2 else p * z


class Whitening(NamedTuple):
    """Coordinates y, with z = Wᵀy, in which the cost is a squared distance."""

    w: Array

    @staticmethod
    def of(p: Array) -> "Whitening":
        return Whitening(inverse_factor(p) if p.ndim == 2 else 1 / jnp.sqrt(p))

    def row(self, row: Float[Array, " size"]) -> Float[Array, " size"]:
        return apply(self.w, row)

    def rows(self, g: Float[Array, "rows size"]) -> Float[Array, "rows size"]:
        if self.w.ndim == 1:
            return g * self.w[None, :]
        return matmul(g, self.w.T)

    def to_z(self, y: Float[Array, " size"]) -> Float[Array, " size"]:
        return vecmat(y, self.w) if self.w.ndim == 2 else self.w * y


def _whitened(p: Array, g: Array) -> tuple[Whitening, Array]:
    def by(cost: Array) -> tuple[Whitening, Array]:
        whitening = Whitening.of(cost)
        return Whitening(dense(whitening.w) if p.ndim == 2 else whitening.w), whitening.rows(g)

    if p.ndim == 1 or len(p) < _LEAST_COSTLY:
        return by(p)
    # A diagonal cost stays diagonal until a ball pulls.
    on = np.eye(len(p), dtype=bool)
    diagonal = jnp.sum(jnp.where(on, p, 0), axis=0)
    return lax.cond(jnp.all(on | (p == 0)), lambda: by(diagonal), lambda: by(p))


class Projection(NamedTuple):
    """A polyhedral problem as: find the y nearest `target` with rows·y ≤ levels, for unit rows."""

    target: Float[Array, " size"]
    rows: Float[Array, "rows size"]
    levels: Float[Array, " rows"]
    scales: Float[Array, " rows"]
    whitening: Whitening

    @staticmethod
    def of(problem: Problem) -> "Projection":
        whitening, rows = _whitened(problem.p, problem.g)
        scales = inverse_lengths(rows)
        target = -whitening.row(problem.q)
        return Projection(target, rows * scales[:, None], problem.h * scales, scales, whitening)
