"""Which operations a native call can hold, and matrix products rewritten into them."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

# From 4,096 elements XLA hands arithmetic to a library that a native call cannot reach.
_MOST_ELEMENTS = 4000
_MOVES = {
    *("broadcast_in_dim", "convert_element_type", "copy", "dynamic_slice", "gather", "reshape"),
    *("reshard", "slice", "squeeze", "stop_gradient"),
    *("cond", "custom_jvp_call", "custom_vjp_call", "jit", "remat2", "scan", "while"),
}
# Sorting and scattering are missing: XLA has no native form of them.
_ARITHMETIC = {
    *("abs", "add", "add_any", "clamp", "div", "max", "min", "mul", "neg", "rem", "sign", "sub"),
    *("cbrt", "integer_pow", "pow", "rsqrt", "sqrt", "square", "ceil", "floor", "round"),
    *("acos", "asin", "atan", "atan2", "cos", "sin", "tan", "cosh", "sinh", "tanh"),
    *("erf", "erfc", "exp", "exp2", "expm1", "log", "log1p", "logistic"),
    *("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "xor"),
    *("argmax", "argmin", "cumsum", "reduce_and", "reduce_max", "reduce_min", "reduce_or"),
    *("reduce_prod", "reduce_sum", "unvmap_any"),
    *("concatenate", "dynamic_update_slice", "iota", "pad", "rev", "select_n", "split", "stack"),
    *("tile", "transpose", "unstack"),
}


def is_vetted(jaxpr: core.Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name not in _MOVES:
            sizes = [getattr(var.aval, "size", 0) for var in (*equation.invars, *equation.outvars)]
            if name not in _ARITHMETIC or max(sizes) > _MOST_ELEMENTS:
                return False
        if not all(map(is_vetted, core.jaxprs_in_params(equation.params))):
            return False
    return True


def has_products(jaxpr: core.Jaxpr) -> bool:
    """Whether it is straight-line code with matrix products, which `without_products` takes."""
    names = _inlined_names(jaxpr)
    return "dot_general" in names and not names & {"cond", "custom_jvp_call", "scan", "while"}


def _inlined_names(jaxpr: core.Jaxpr) -> set[str]:
    names = {equation.primitive.name for equation in jaxpr.eqns}
    calls = [equation for equation in jaxpr.eqns if equation.primitive.name == "jit"]
    return names.union(*(_inlined_names(call.params["jaxpr"].jaxpr) for call in calls))


def without_products(jaxpr: core.Jaxpr, consts: Sequence[Any], *args: Any) -> list[Array]:
    """Evaluate `jaxpr` with its matrix products, which are library calls, as sums."""
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args), strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, core.Literal) else values[var]

    for equation in jaxpr.eqns:
        primitive, params, inputs = equation.primitive, equation.params, map(read, equation.invars)
        if primitive.name == "dot_general":
            dtype = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
            a, b = (jnp.asarray(value, dtype) for value in inputs)
            outputs = [_sum_of_products(a, b, *params["dimension_numbers"])]
        elif primitive.name == "jit":
            outputs = without_products(params["jaxpr"].jaxpr, params["jaxpr"].consts, *inputs)
        else:
            result = primitive.bind(*inputs, **params)
            outputs = result if primitive.multiple_results else [result]
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _sum_of_products(a: Array, b: Array, summed: tuple, batch: tuple) -> Array:
    a, b = (
        jnp.moveaxis(x, (*first, *last), (*range(len(first)), *range(x.ndim - len(last), x.ndim)))
        for x, first, last in zip((a, b), batch, summed, strict=True)
    )
    shared, count = len(batch[0]), len(summed[0])
    after_a, free_in_b = a.ndim - count, b.ndim - shared - count
    a = jnp.expand_dims(a, range(after_a, after_a + free_in_b))
    b = jnp.expand_dims(b, range(shared, after_a))
    return jnp.sum(a * b, axis=range(a.ndim - count, a.ndim))
