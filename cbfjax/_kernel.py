"""Run a small branching function as one native loop over the batch, on a CPU.

Under a plain `vmap` every lane takes both sides of each branch and waits for the slowest loop,
and XLA dispatches each operation apart. XLA's CPU compiler can instead emit a whole call as one
function with real control flow; it does so for tiny loops, and a call attribute requests it. The
attribute is undocumented, so it is used only on vetted operations, and only with the JAX releases
it was tested on (CBFJAX_NATIVE_LOOP=0 or 1 overrides that). Everywhere else the function runs
under a plain `vmap`, with the same results.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array

Out = TypeVar("Out")
Flat = Callable[..., list[Array]]

_TESTED_JAX = (0, 10), (0, 12)
# From 4,096 elements XLA hands arithmetic to a library that a native call cannot reach.
_MOST_ELEMENTS = 4000
_MOVES = frozenset(
    """broadcast_in_dim cond convert_element_type copy custom_jvp_call dynamic_slice gather jit
    reshape scan slice squeeze stop_gradient while""".split()  # noqa: SIM905
)
_ARITHMETIC = frozenset(
    """abs add and argmax argmin clamp concatenate cos div dynamic_update_slice eq ge gt integer_pow
    iota is_finite le lt max min mul ne neg not or pad reduce_and reduce_max reduce_min reduce_or
    reduce_sum select_n sin sqrt stack sub transpose unstack unvmap_any""".split()  # noqa: SIM905
)


def in_kernel(function: Callable[..., Out], *args: Any) -> Out:
    """`function(*args)`, as a constant: no derivative passes through it."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    operands = [*closed.consts, *jax.tree.leaves(args)]
    split = len(closed.consts)

    def flat(*values: Array) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, values[:split], *values[split:])

    run = _batch_as_loop(flat, flat) if _is_vetted(closed.jaxpr) and _is_enabled() else flat
    outputs = run(*[lax.stop_gradient(jnp.asarray(operand)) for operand in operands])
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def in_kernel_differentiable(function: Callable[..., Out], *args: Any) -> Out:
    """`function(*args)`, with its ordinary derivative. `function` must close over no tracer."""
    fast = jax.custom_jvp(functools.partial(in_kernel, function))
    fast.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return fast(*args)


def if_any(condition: Array, compute: Callable[[], Out], otherwise: Out) -> Out:
    """`compute()` where `condition` holds; a batch in which it never holds skips the work."""

    def chosen() -> Out:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), compute(), otherwise)

    return lax.cond(eqxi.unvmap_any(condition), chosen, lambda: otherwise)


def _is_vetted(jaxpr: core.Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name not in _MOVES:
            sizes = [getattr(var.aval, "size", 0) for var in (*equation.invars, *equation.outvars)]
            if name not in _ARITHMETIC or max(sizes) > _MOST_ELEMENTS:
                return False
        if not all(map(_is_vetted, core.jaxprs_in_params(equation.params))):
            return False
    return True


def _as_one_call(function: Flat) -> Flat:
    def anchored(*values: Array) -> list[Array]:
        # XLA aborts on a native call with an unused parameter, and its optimiser can leave one
        # unused. So each of them feeds a test that is always true, though XLA cannot see that.
        firsts = [value[(0,) * value.ndim] for value in values]
        always = sum((first < 1).astype(jnp.int32) for first in firsts) >= 0
        *outputs, last = function(*values)
        return [*outputs, jnp.where(always, last, jnp.zeros_like(last))]

    def tagged(*values: Array) -> list[Array]:
        from jax.experimental.xla_metadata import set_xla_metadata

        if any(value.size == 0 for value in values):
            return function(*values)
        # The barrier keeps constants from being moved inside, which also frees their parameters.
        outputs = jax.jit(anchored)(*lax.optimization_barrier(values))
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    return tagged


def _batch_as_loop(looped: Flat, vectorised: Flat) -> Flat:
    """Two forms of one function: `vmap` adds a loop to the first, and an axis to the second."""

    @jax.custom_batching.custom_vmap
    def call(*values: Array) -> list[Array]:
        return lax.platform_dependent(*values, cpu=_as_one_call(looped), default=vectorised)

    @call.def_vmap
    def batched(_size: int, mapped: list[bool], *values: Array) -> tuple[list[Array], list[bool]]:
        def loop(*whole: Array) -> list[Array]:
            def one(lane: list[Array | None]) -> list[Array]:
                return looped(*[w if v is None else v for v, w in zip(lane, whole, strict=True)])

            return lax.map(one, [v if m else None for v, m in zip(whole, mapped, strict=True)])

        axes = tuple(0 if m else None for m in mapped)
        outputs = _batch_as_loop(loop, jax.vmap(vectorised, in_axes=axes))(*values)
        return outputs, [True] * len(outputs)

    return call


def _is_enabled() -> bool:
    tested = _TESTED_JAX[0] <= jax.__version_info__[:2] <= _TESTED_JAX[1]
    return os.environ.get("CBFJAX_NATIVE_LOOP", "1" if tested else "0") != "0"
