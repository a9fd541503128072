"""What a GPU gives a thread, in a lane of a CPU's vectors: one call of generated C for all rows."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

from .._arrays import is_traced
from .._codegen import Unsupported, has_avx2, is_key
from .blocks import Flat
from .generated import handler_for, slots_of, target_of
from .operations import check_small
from .primitive import evaluate
from .settings import why_no_loop
from .threads import Function, trace_of_map

_call = core.Primitive("cbfjax_lanes")
_call.multiple_results = True


def has_lanes() -> bool:
    try:
        return not why_no_loop() and has_avx2()
    except Unsupported:
        return False


def map_in_lanes(
    function: Function, shared: PyTree, rows: PyTree, watched: Array
) -> tuple[PyTree, PyTree]:
    """As `map_in_threads`, but only under `jit`."""
    (jaxpr, batches, known, whole), operands, structure = trace_of_map(function, shared, rows)
    if any(is_key(operand.dtype) for operand in operands):
        raise Unsupported("it holds a random key of its own")
    check_small(jaxpr)
    source, axes = handler_for(jaxpr, batches, known, whole)
    slots = slots_of(watched, count := len(operands[-1]))
    orders = [[0, *(axis + 1 for axis in order)] for order in axes]

    def stored(k: int, aval: Any) -> jax.core.ShapedArray:
        shape = count if k < whole else len(watched), *aval.shape
        return jax.core.ShapedArray([shape[axis] for axis in orders[k]], aval.dtype)

    def in_xla(*given: Array) -> list[Array]:
        mapped = [0 if is_mapped else None for is_mapped in batches[0]]
        results = jax.vmap(lambda *row: evaluate(jaxpr, *row), mapped)(*given[:-1])
        for k in range(whole, len(results)):
            places = jnp.where(given[-1] < 0, len(watched), given[-1])
            blank = jnp.zeros((len(watched), *results[k].shape[1:]), results[k].dtype)
            results[k] = blank.at[places].set(results[k], mode="drop").transpose(orders[k])
        return results

    types = tuple(stored(k, var.aval) for k, var in enumerate(jaxpr.outvars))
    results = _call.bind(*operands, slots, source=source, types=types, in_xla=in_xla)
    for k in range(whole, len(results)):
        results[k] = results[k].transpose(np.argsort(orders[k]))
        # A row that is listed twice has only one slot.
        if is_traced(watched) or len(set(np.asarray(watched))) < len(watched):
            results[k] = results[k][slots[watched]]
    return jax.tree.unflatten(structure, results)


def _lower(
    context: mlir.LoweringRuleContext,
    *operands: mlir.ir.Value,
    source: str,
    in_xla: Flat,
    **_: object,
) -> Sequence:
    try:
        return jax.ffi.ffi_lowering(target_of(source))(context, *operands)
    except Unsupported:  # The compiler failed, and a warning has said so.
        return mlir.lower_fun(in_xla, multiple_results=True)(context, *operands)


_call.def_abstract_eval(lambda *_, types, **__: list(types))
mlir.register_lowering(_call, _lower, platform="cpu")
