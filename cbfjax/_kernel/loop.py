"""The native loop.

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
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jaxtyping import Array

from .blocks import Flat, in_blocks
from .generated import Known, known_among
from .operations import is_vetted
from .primitive import bind, evaluate, rewritten
from .rules import short_reduction_unrolled

Out = TypeVar("Out")

_TESTED_JAX = (0, 10), (0, 12)


def in_kernel(function: Callable[..., Out], *args: Any) -> Out:
    """`function(*args)`, as a constant: no derivative passes through it."""
    jaxpr, operands, structure, known = _trace(function, args)
    call: Flat = functools.partial(evaluate, jaxpr)
    if is_vetted(jaxpr, choosy=False):
        call = functools.partial(bind, jaxpr, known=known) if _is_enabled() else in_blocks(jaxpr)
    return jax.tree.unflatten(structure, call(*map(lax.stop_gradient, operands)))


def in_kernel_differentiable(function: Callable[..., Out], *args: Any, nested: bool = False) -> Out:
    """`function(*args)`, with its ordinary derivative. If `nested`, it takes in other kernels."""
    jaxpr, operands, structure, known = _trace(function, args)
    plain = functools.partial(evaluate, jaxpr)
    if not (_is_enabled() and is_vetted(jaxpr, choosy=True, nested=nested)):
        return jax.tree.unflatten(structure, plain(*operands))
    outputs = bind(jaxpr, *map(lax.stop_gradient, operands), known=known)
    return jax.tree.unflatten(structure, _changing_as(plain, outputs, operands))


def as_one_call(function: Callable[..., Out], *args: Any) -> Out:
    """`in_kernel`, for a whole program that is started often and has little to do."""
    jaxpr, operands, structure, _ = _trace(function, args)
    call = bind if _is_enabled() and is_vetted(jaxpr, choosy=False) else evaluate
    lean = rewritten(jaxpr, short_reduction_unrolled) if _is_enabled() else jaxpr
    return jax.tree.unflatten(structure, call(lean, *operands))


def fits_in_kernel(function: Callable[..., Any], *args: Any) -> bool:
    """Whether `function` may be called from inside a kernel, and is no slower there."""
    return is_vetted(jax.make_jaxpr(function)(*args).jaxpr, choosy=True)


def changing_as(value: Out, surrogate: Callable[[], Out]) -> Out:
    """`value`, changing as `surrogate()` does, which is lowered only for a derivative."""
    jaxpr, operands, structure, _ = _trace(surrogate, ())
    plain = functools.partial(evaluate, jaxpr)
    return jax.tree.unflatten(structure, _changing_as(plain, jax.tree.leaves(value), operands))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _changing_as(_surrogate: Flat, values: list[Array], _operands: list[Array]) -> list[Array]:
    return values


def _change(surrogate: Flat, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    (values, operands), changes = primals, tangents[1]
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def varied(*moved: Array) -> list[Array]:
        replaced = dict(zip(moving, moved, strict=True))
        return surrogate(*(replaced.get(i, operand) for i, operand in enumerate(operands)))

    slopes = jax.jvp(varied, [operands[i] for i in moving], [changes[i] for i in moving])[1]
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


def _trace(function: Callable[..., Any], args: tuple) -> tuple[core.Jaxpr, list[Array], Any, Known]:
    """The function's jaxpr, its flat operands, the result's structure, and what is known."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    operands = [jnp.asarray(operand) for operand in (*closed.consts, *jax.tree.leaves(args))]
    return closed.jaxpr, operands, jax.tree.structure(shapes), known_among(closed.consts)


def why_disabled() -> str | None:
    """Why no function at all gets the native loop, even on a CPU."""
    setting = os.environ.get("CBFJAX_NATIVE_LOOP")
    if setting == "0":
        return "CBFJAX_NATIVE_LOOP is 0"
    if setting is None and not _TESTED_JAX[0] <= jax.__version_info__[:2] <= _TESTED_JAX[1]:
        return (
            f"the native loop is untested with JAX {jax.__version__}; CBFJAX_NATIVE_LOOP=1 tries it"
        )
    return None


def _is_enabled() -> bool:
    return why_disabled() is None
