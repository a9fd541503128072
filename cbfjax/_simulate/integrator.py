"""The default fixed-step integrator, tolerances for implicit ones, and the path between steps."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arrays import AnyArray, Scalar, Tree
from .._systems.base import System
from .._systems.ode import Ode

# Where in a step the position is checked.
WATCHED = np.array([0.0, 0.25, 0.5, 0.75])


class RungeKutta4(diffrax.AbstractSolver):
    """The classic rule, which diffrax lacks. Its state is the slope at the start of the step.

    Unrolled stages run faster, and rolled ones compile faster.
    """

    unroll: bool = eqx.field(static=True)
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., diffrax.LocalLinearInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: float | AnyArray,
        t1: float | AnyArray,
        y0: Tree,
        args: object,
    ) -> Tree:
        return terms.vf(t0, y0, args)

    def func(
        self, terms: diffrax.AbstractTerm, t0: float | AnyArray, y0: Tree, args: object
    ) -> Tree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Any,
        t1: Any,
        y0: Tree,
        args: object,
        solver_state: Tree,
        made_jump: object,
    ) -> tuple:
        span = t1 - t0

        def advance(y: Tree, slope: Tree, share: Scalar) -> Tree:
            return jax.tree.map(lambda value, rate: value + share * span * rate, y, slope)

        def stage(carry: tuple, shares: tuple[float, float] | Array) -> tuple:
            slope = terms.vf(t0 + shares[0] * span, advance(y0, carry[0], shares[0]), args)
            return (slope, advance(carry[1], slope, shares[1])), None

        tableau = [(1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6)]
        carry = solver_state, advance(y0, solver_state, 1 / 6)
        if self.unroll:
            for shares in tableau:
                carry = stage(carry, shares)[0]
        else:
            carry = lax.scan(stage, carry, jnp.asarray(tableau, span.dtype))[0]
        return carry[1], None, {"y0": y0, "y1": carry[1]}, None, diffrax.RESULTS.successful


def with_tolerance(solver: diffrax.AbstractSolver, tolerance: float) -> diffrax.AbstractSolver:
    """`solver`, with the tolerances that its root finder would take from a step controller."""
    unset = diffrax.Kvaerno3().root_finder.rtol

    def fill(path: tuple, leaf: object) -> object:
        if leaf is not unset:
            return leaf
        return _largest if path[-1].name == "norm" else tolerance

    return jax.tree.map_with_path(fill, solver)


def _largest(tree: object) -> Array:
    return jnp.max(jnp.stack([jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(tree)]))


def moving_input(system: System, u: Array) -> Array | None:
    """`u`, if it may be a rate of the position itself, as it may in an ODE."""
    return u if isinstance(system, Ode) else None


def positions_between(
    system: System, start: Array, end: Array, span: Array, u: Array | None
) -> Float[Array, "4 n"]:
    """Points on the cubic through two states, which is exact for constant acceleration."""

    def rates(x: Array) -> Array:
        return system._rates(x) if u is None else system.layout.split(system.derivative(x, u))[0]

    (q, v), (last_q, last_v) = (
        (system.layout.split(x)[0][None], rates(x)[None]) for x in (start, end)
    )
    s, leaving, arriving = WATCHED.astype(start.dtype)[:, None], span * v, span * last_v
    return q + s * s * (3 - 2 * s) * (last_q - q) + s * (1 - s) * ((1 - s) * leaving - s * arriving)
