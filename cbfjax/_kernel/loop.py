"""The native loop.

Under a plain `vmap` every lane takes both sides of each branch and waits for the slowest loop,
and XLA dispatches each operation apart. XLA's CPU compiler can instead emit a whole call as one
function with real control flow; it does so for tiny loops, and a call attribute requests it. The
attribute is undocumented, so it is used only on vetted operations, and only with the JAX releases
it was tested on (CBFJAX_NATIVE_LOOP=0 or 1 overrides that). Everywhere else the function runs
under a plain `vmap`, with the same results.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .operations import has_products, is_vetted, without_products

Out = TypeVar("Out")
Flat = Callable[..., list[Array]]

_TESTED_JAX = (0, 10), (0, 12)


def in_kernel(function: Callable[..., Out], *args: Any) -> Out:
    """`function(*args)`, as a constant: no derivative passes through it."""
    plain, native, operands, structure = _trace(function, args)
    return jax.tree.unflatten(structure, (native or plain)(*map(lax.stop_gradient, operands)))


def in_kernel_differentiable(function: Callable[..., Out], *args: Any) -> Out:
    """`function(*args)`, with its ordinary derivative."""
    plain, native, operands, structure = _trace(function, args)
    if native is None:
        return jax.tree.unflatten(structure, plain(*operands))
    outputs = native(*map(lax.stop_gradient, operands))
    return jax.tree.unflatten(structure, map(with_derivative_of, outputs, plain(*operands)))


def fits_in_kernel(function: Callable[..., Any], *args: Any) -> bool:
    """Whether `function` may be called as it is from inside a kernel."""
    return _is_enabled() and is_vetted(jax.make_jaxpr(function)(*args).jaxpr)


@jax.custom_jvp
def with_derivative_of(value: Array, _surrogate: Array) -> Array:
    """`value`, changing as the surrogate does. Without a derivative, XLA drops the surrogate."""
    return value


with_derivative_of.defjvp(lambda primals, tangents: (with_derivative_of(*primals), tangents[1]))


def if_any(condition: Array, compute: Callable[[], Out], otherwise: Out) -> Out:
    """`compute()` where `condition` holds; a batch in which it never holds skips the work."""

    def chosen() -> Out:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), compute(), otherwise)

    return lax.cond(eqxi.unvmap_any(condition), chosen, lambda: otherwise)


def _trace(function: Callable[..., Any], args: tuple) -> tuple[Flat, Flat | None, list[Array], Any]:
    """A function of flat operands, plain and native; those operands; and the result's structure."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    leaves = jax.tree.leaves(args)
    operands = [jnp.asarray(operand) for operand in (*closed.consts, *leaves)]
    split = len(closed.consts)

    def plain(*values: Array) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, values[:split], *values[split:])

    def summed(*values: Array) -> list[Array]:
        return without_products(closed.jaxpr, values[:split], *values[split:])

    native = None
    if _is_enabled():
        looped, jaxpr = plain, closed.jaxpr
        if has_products(jaxpr):
            looped, jaxpr = summed, jax.make_jaxpr(summed)(*operands).jaxpr
        native = _batch_as_loop(looped, plain) if is_vetted(jaxpr) else None
    return plain, native, operands, jax.tree.structure(shapes)


def _as_one_call(function: Flat) -> Flat:
    def anchored(*values: Array) -> list[Array]:
        # XLA aborts on a native call with an unused parameter, and fails on one whose only result
        # it splits among threads. A spare result that reads every parameter rules out both.
        spare = sum(
            (value[(0,) * value.ndim].astype(jnp.float32) < 1).astype(jnp.int32) for value in values
        )
        return [*function(*values), jnp.asarray(spare)]

    def tagged(*values: Array) -> list[Array]:
        from jax.experimental.xla_metadata import set_xla_metadata

        if any(value.size == 0 for value in values):
            return function(*values)
        # The barrier keeps constants from being moved inside, which also frees their parameters.
        outputs = jax.jit(anchored)(*lax.optimization_barrier(values))
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")[:-1]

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
    if os.environ.get("CBFJAX_NATIVE_LOOP", "1" if tested else "0") == "0":
        return False
    # XLA could spread a batch over several devices, and a native call cannot talk to the others.
    alone = jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual
    return alone and jax.default_backend() == "cpu"
