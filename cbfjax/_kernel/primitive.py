"""A function over a batch, as one JAX operation that takes its form only when it is lowered.

`vmap` merely notes which operands carry a new axis, so the function is traced once. On one CPU
device the axes then become loops inside one native call; anywhere else they become a plain `vmap`.
"""

import contextlib
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir
from jaxtyping import Array

from .._codegen import KERNEL, Unsupported
from .blocks import Flat
from .generated import Batches, Known, target_for
from .masking import iterates, masked
from .operations import equations
from .rules import Rule, product_as_sum

_FEWEST_ROWS = 16  # for generated C
_LARGE = 4000  # operations, from which C compiles sooner than XLA, and so serves any batch

_kernel = core.Primitive(KERNEL)
_kernel.multiple_results = True


def bind(jaxpr: core.Jaxpr, *operands: Array, known: Known = ()) -> list[Array]:
    """Evaluate a vetted `jaxpr` on its constants and then its arguments. It has no derivative."""
    return _kernel.bind(*operands, jaxpr=jaxpr, batches=(), native=True, known=known)


def evaluate(jaxpr: core.Jaxpr, *operands: Array) -> list[Array]:
    split = len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, operands[:split], *operands[split:])


def _vectorised(*operands: Array, jaxpr: core.Jaxpr, batches: Batches, **_: Any) -> list[Array]:
    function: Flat = functools.partial(masked if batches and iterates(jaxpr) else evaluate, jaxpr)
    for mapped in batches:
        function = jax.vmap(function, in_axes=tuple(0 if m else None for m in mapped))
    return function(*operands)


def _looped(*operands: Array, jaxpr: core.Jaxpr, batches: Batches) -> list[Array]:
    if not batches:
        return evaluate(jaxpr, *operands)

    def one(lane: list[Array | None]) -> list[Array]:
        values = [whole if v is None else v for v, whole in zip(lane, operands, strict=True)]
        return _looped(*values, jaxpr=jaxpr, batches=batches[:-1])

    return lax.map(one, [v if m else None for v, m in zip(operands, batches[-1], strict=True)])


def _native(*operands: Array, jaxpr: core.Jaxpr, batches: Batches, **_: Any) -> list[Array]:
    from jax.experimental.xla_metadata import set_xla_metadata

    def anchored(*read: Array) -> list[Array]:
        # XLA aborts on a native call with an unused parameter, and fails on one whose only result
        # it splits among threads. A spare result that reads every parameter rules out both.
        spare = sum(
            (value[(0,) * value.ndim].astype(jnp.float32) < 1).astype(jnp.int32) for value in read
        )
        rest = iter(read)
        values = [next(rest) if v.size else jnp.zeros(v.shape, v.dtype) for v in operands]
        summed = rewritten(jaxpr, product_as_sum)
        return [*_looped(*values, jaxpr=summed, batches=batches), jnp.asarray(spare)]

    # The barrier keeps constants from being moved inside, which also frees their parameters.
    outputs = jax.jit(anchored)(*lax.optimization_barrier([v for v in operands if v.size]))
    return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")[:-1]


def rewritten(part: Any, rule: Rule) -> Any:
    """A jaxpr, at every depth, with each operation for which `rule` has a function replaced."""

    def replaced(equation: core.JaxprEqn) -> core.JaxprEqn:
        if function := rule(equation):
            jaxpr = jax.make_jaxpr(function)(*(var.aval for var in equation.invars)).jaxpr
            params = {"jaxpr": jaxpr, "batches": (), "native": False, "known": ()}
            return equation.replace(primitive=_kernel, params=params)
        if not any(core.jaxprs_in_params(equation.params)):
            return equation
        return equation.replace(params={k: rewritten(v, rule) for k, v in equation.params.items()})

    if type(part) is tuple:
        return tuple(rewritten(one, rule) for one in part)
    if isinstance(part, core.Jaxpr):
        return part.replace(eqns=[replaced(equation) for equation in part.eqns])
    if isinstance(part, core.ClosedJaxpr):
        return part.replace(jaxpr=rewritten(part.jaxpr, rule))
    return part


@_kernel.def_abstract_eval
def _shapes(*operands: Any, jaxpr: core.Jaxpr, batches: Batches, **_: Any) -> list[Any]:
    results = [var.aval for var in jaxpr.outvars]
    for depth, mapped in enumerate(batches):
        operand = mapped.index(True)
        size = operands[operand].shape[sum(outer[operand] for outer in batches[depth + 1 :])]
        results = [core.unmapped_aval(size, 0, result) for result in results]
    return results


def _batch(operands: tuple, axes: tuple, *, batches: Batches, **params: Any) -> tuple[list, list]:
    if any(any(jax.typeof(operand).sharding.spec) for operand in operands):
        function = functools.partial(_vectorised, batches=batches, **params)
        outputs = jax.vmap(function, in_axes=tuple(axes))(*operands)
    else:
        pairs = zip(operands, axes, strict=True)
        moved = [
            operand if axis is None else jnp.moveaxis(operand, axis, 0) for operand, axis in pairs
        ]
        mapped = tuple(axis is not None for axis in axes)
        outputs = _kernel.bind(*moved, batches=(*batches, mapped), **params)
    return outputs, [0] * len(outputs)


def _suits_c(rows: int, jaxpr: core.Jaxpr, batches: Batches) -> bool:
    return rows >= _FEWEST_ROWS or (bool(batches) and sum(1 for _ in equations(jaxpr)) >= _LARGE)


def _lower_for_cpu(context: Any, *operands: Any, **params: Any) -> Any:
    # XLA could spread a batch over several devices, and a native call cannot talk to the others.
    axes = context.module_context.axis_context
    if isinstance(axes, mlir.ShardingContext):
        alone = axes.num_devices == 1
    else:
        alone = set(axes.mesh.axis_names) <= axes.manual_axes
    has_work = all(
        any(aval.size for aval in side) for side in (context.avals_in, context.avals_out)
    )
    form = _native if alone and has_work and params["native"] else _vectorised
    rows = math.prod(context.avals_out[0].shape[: len(params["batches"])]) if has_work else 0
    # An exported program must run in a process that has none of our code.
    exported = context.module_context.lowering_parameters.for_export
    if form is _native and not exported and _suits_c(rows, params["jaxpr"], params["batches"]):
        with contextlib.suppress(Unsupported):
            target = target_for(params["jaxpr"], params["batches"], params["known"])
            return jax.ffi.ffi_lowering(target)(context, *operands)
    return mlir.lower_fun(form, multiple_results=True)(context, *operands, **params)


_kernel.def_impl(_vectorised)
batching.primitive_batchers[_kernel] = _batch
mlir.register_lowering(_kernel, mlir.lower_fun(_vectorised, multiple_results=True))
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")
