"""A call back to Python. `jax.pure_callback` needs a CPU device, which JAX_PLATFORMS=cuda lacks."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

_primitive = Primitive("cbfjax_callback")
_primitive.multiple_results = True


def on_host(
    function: Callable[[PyTree], PyTree], shapes: PyTree, tree: PyTree, batched: bool = False
) -> PyTree:
    """`function(tree)` on NumPy arrays, with results of these `shapes` and no derivative.

    Under `vmap` it is called for each row or, if `batched`, once with the leading axes.
    """
    (leaves, structure), (wanted, results) = jax.tree.flatten(tree), jax.tree.flatten(shapes)

    def flat(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        found = jax.tree.leaves(function(jax.tree.unflatten(structure, map(np.array, arrays))))
        return tuple(np.asarray(x, one.dtype) for x, one in zip(found, wanted, strict=True))

    types = tuple(jax.core.ShapedArray(one.shape, one.dtype) for one in wanted)
    operands = map(lax.stop_gradient, leaves)
    outputs = _primitive.bind(*operands, flat=flat, types=types, batched=batched)
    return jax.tree.unflatten(results, outputs)


def _lower(
    context: Any,
    *operands: mlir.ir.Value,
    flat: Callable[..., tuple[np.ndarray, ...]],
    **_: object,
) -> Sequence:
    types = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, flat, None, list(operands), *types, has_side_effect=False, returns_token=False
    )[0]


def _batch(operands: Sequence[Array], axes: Sequence, *, types: tuple, **params: object) -> tuple:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    rows = [batching.bdim_at_front(x, axis, size) for x, axis in zip(operands, axes, strict=True)]
    bind = functools.partial(_primitive.bind, **params)
    if params["batched"]:
        outputs = bind(*rows, types=tuple(t.update(shape=(size, *t.shape)) for t in types))
    else:
        outputs = lax.map(lambda row: bind(*row, types=types), rows)
    return outputs, [0] * len(outputs)


_primitive.def_impl(lambda *operands, flat, **_: [jnp.asarray(x) for x in flat(*operands)])
_primitive.def_abstract_eval(lambda *_, types, **__: list(types))
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, _lower, cacheable=False)
