"""Nested loops under a plain `vmap`, in which a state that has finished holds up no other.

`vmap` runs both sides of a branch, and the body of a loop, for every state, and throws away what a
state did not need. But the loops inside still wait for that work. So here each state carries a flag
for whether its work will be used, and a loop goes on only for those.
"""

from collections.abc import Sequence

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array

from .operations import KERNEL, equations


def masked(jaxpr: core.Jaxpr, *operands: Array, active: Array | bool = True) -> list[Array]:
    """The results for its constants and then its arguments. They are arbitrary unless `active`."""
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), operands, strict=True))

    def read(var: core.Var | core.Literal) -> Array:
        return var.val if isinstance(var, core.Literal) else values[var]

    for equation in jaxpr.eqns:
        results = _results(equation, [read(var) for var in equation.invars], active)
        values.update(zip(equation.outvars, results, strict=True))
    return [jnp.asarray(read(var), var.aval.dtype) for var in jaxpr.outvars]  # type: ignore[attr-defined]


def _call(closed: core.ClosedJaxpr, operands: Sequence[Array], active: Array | bool) -> list[Array]:
    return masked(closed.jaxpr, *closed.consts, *operands, active=active)


def iterates(jaxpr: core.Jaxpr) -> bool:
    return any(equation.primitive.name == "while" for equation in equations(jaxpr))


def _results(equation: core.JaxprEqn, xs: list[Array], active: Array | bool) -> Sequence[Array]:
    primitive, params = equation.primitive, equation.params
    if primitive.name == "while" and not params["cond_jaxpr"].out_avals[0].shape:
        return _while(xs, active, **params)
    if any(map(iterates, core.jaxprs_in_params(params))):
        if primitive.name == "cond" and not params.get("branches_platforms"):
            return _cond(xs[0], xs[1:], active, params["branches"])
        if primitive.name == "jit":
            return _call(params["jaxpr"], xs, active)
        if primitive.name == KERNEL and not params["batches"]:
            return masked(params["jaxpr"], *xs, active=active)
    with equation.ctx.manager:
        results = primitive.bind(*xs, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def _while(
    xs: list[Array],
    active: Array | bool,
    *,
    cond_jaxpr: core.ClosedJaxpr,
    body_jaxpr: core.ClosedJaxpr,
    cond_nconsts: int,
    body_nconsts: int,
) -> list[Array]:
    for_test, for_body = xs[:cond_nconsts], xs[cond_nconsts : cond_nconsts + body_nconsts]

    def flagged(state: list[Array], going: Array | bool) -> tuple[list[Array], Array]:
        test = _call(cond_jaxpr, [*for_test, *state], going)[0]
        return state, test & going

    def step(carry: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        return flagged(_call(body_jaxpr, [*for_body, *carry[0]], carry[1]), carry[1])

    start = flagged(xs[cond_nconsts + body_nconsts :], active)
    return lax.while_loop(lambda carry: carry[1], step, start)[0]


def _cond(
    index: Array, xs: list[Array], active: Array | bool, branches: Sequence[core.ClosedJaxpr]
) -> list[Array]:
    def taken(k: int, branch: core.ClosedJaxpr) -> list[Array]:
        own = active & (index == k)
        if not iterates(branch.jaxpr):
            return _call(branch, xs, own)
        blank = [jnp.zeros(aval.shape, aval.dtype) for aval in branch.out_avals]
        return lax.cond(eqxi.unvmap_any(own), lambda: _call(branch, xs, own), lambda: blank)

    cases = zip(*map(taken, range(len(branches)), branches), strict=True)
    return [lax.select_n(index, *results) for results in cases]
