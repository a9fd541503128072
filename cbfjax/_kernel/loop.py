"""The native loop.

Under a plain `vmap` every lane takes both sides of each branch and waits for the slowest loop,
and XLA dispatches each operation apart. XLA's CPU compiler can instead emit a whole call as one
function with real control flow; it does so for tiny loops, and a call attribute requests it. The
attribute is undocumented, so it is used only on vetted operations, and only with the JAX releases
it was tested on. Generated C needs no attribute. Where neither serves, the function runs under a
plain `vmap`, with the same results.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jaxtyping import Array, PyTreeDef

from .blocks import Flat, in_blocks
from .generated import Known, known_among
from .operations import is_vetted
from .primitive import bind, evaluate, jvp_of_moving, rewritten
from .rules import short_reduction_unrolled
from .settings import wants_threads, why_no_loop, why_no_native_call

Out = TypeVar("Out")


def in_kernel(function: Callable[..., Out], *args: object) -> Out:
    """`function(*args)`, as a constant: no derivative passes through it."""
    jaxpr, operands, structure, known = flat_trace(function, args)
    call: Flat = functools.partial(evaluate, jaxpr)
    is_native = (vetted := is_vetted(jaxpr, choosy=False)) and not why_no_loop()
    if is_native or (wants_threads() and not jaxpr.effects):
        call = functools.partial(bind, jaxpr, known=known, native=is_native)
    elif vetted:
        call = in_blocks(jaxpr)
    return jax.tree.unflatten(structure, call(*map(lax.stop_gradient, operands)))


def in_kernel_differentiable(
    function: Callable[..., Out], *args: object, nested: bool = False
) -> Out:
    """`function(*args)`, with its ordinary derivative. If `nested`, it takes in other kernels."""
    jaxpr, operands, structure, known = flat_trace(function, args)
    plain = functools.partial(evaluate, jaxpr)
    if why_no_loop() or not is_vetted(jaxpr, choosy=True, nested=nested):
        return jax.tree.unflatten(structure, plain(*operands))
    outputs = bind(jaxpr, *map(lax.stop_gradient, operands), known=known)
    return jax.tree.unflatten(structure, _changing_as(plain, outputs, operands))


def as_one_call(function: Callable[..., Out], *args: object) -> Out:
    """`in_kernel`, for a whole program that is started often and has little to do."""
    jaxpr, operands, structure, _ = flat_trace(function, args)
    is_native = not why_no_native_call()
    call = bind if is_native and is_vetted(jaxpr, choosy=False) else evaluate
    lean = rewritten(jaxpr, short_reduction_unrolled) if is_native else jaxpr
    return jax.tree.unflatten(structure, call(lean, *operands))


def fits_in_kernel(function: Callable[..., object], *args: object) -> bool:
    """Whether `function` may be called from inside a kernel, and is no slower there."""
    return is_vetted(jax.make_jaxpr(function)(*args).jaxpr, choosy=True)


def changing_as(value: Out, surrogate: Callable[[], Out]) -> Out:
    """`value`, changing as `surrogate()` does, which is lowered only for a derivative."""
    jaxpr, operands, structure, _ = flat_trace(surrogate, ())
    plain = functools.partial(evaluate, jaxpr)
    return jax.tree.unflatten(structure, _changing_as(plain, jax.tree.leaves(value), operands))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _changing_as(_surrogate: Flat, values: list[Array], _operands: list[Array]) -> list[Array]:
    return values


def _change(surrogate: Flat, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    values, operands = primals
    slopes = jvp_of_moving(surrogate, operands, tangents[1], SymbolicZero)[1]
    return _changing_as(surrogate, values, operands), slopes


_changing_as.defjvp(_change, symbolic_zeros=True)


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


def flat_trace(
    function: Callable[..., object], args: tuple
) -> tuple[core.Jaxpr, list[Array], PyTreeDef, Known]:
    """The function's jaxpr, its flat operands, the result's structure, and what is known."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    operands = [jnp.asarray(operand) for operand in (*closed.consts, *jax.tree.leaves(args))]
    return closed.jaxpr, operands, jax.tree.structure(shapes), known_among(closed.consts)
