"""Which operations a native call can hold."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend import core

from .._codegen import KERNEL, Unsupported
from .._linalg import MOST_ELEMENTS

_WIDEST_LAYER = 100  # weights; BLAS applies more to a whole batch sooner than a loop does
_MOVES = {
    *("broadcast_in_dim", "convert_element_type", "copy", "dynamic_slice", "gather", "reshape"),
    *("reshard", "slice", "squeeze", "stop_gradient"),
    *("cond", "custom_jvp_call", "custom_vjp_call", "jit", "remat2", "scan", "while", KERNEL),
}
# Sorting and scattering are missing: XLA has no native form of them.
_ARITHMETIC = {
    *("abs", "add", "add_any", "clamp", "div", "max", "min", "mul", "neg", "rem", "sign", "sub"),
    *("cbrt", "integer_pow", "pow", "rsqrt", "sqrt", "square", "ceil", "floor", "round"),
    *("acos", "asin", "atan", "atan2", "cos", "sin", "tan", "cosh", "sinh", "tanh"),
    *("erf", "erfc", "exp", "exp2", "expm1", "log", "log1p", "logistic"),
    *("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "xor"),
    *("argmax", "argmin", "cumsum", "reduce_and", "reduce_max", "reduce_min", "reduce_or"),
    *("dot_general", "reduce", "reduce_prod", "reduce_sum", "unvmap_any"),
    *("concatenate", "dynamic_update_slice", "iota", "pad", "rev", "select_n", "split", "stack"),
    *("tile", "transpose", "unstack"),
}


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation, in order, with those inside calls, branches and loops."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def objection(equation: core.JaxprEqn, choosy: bool) -> str | None:
    """Why a native call cannot hold this operation or, if `choosy`, would be slow at it."""
    name = equation.primitive.name
    if name in _MOVES:
        return None
    if name not in _ARITHMETIC:
        return f"the native loop cannot hold the operation {name}"
    shapes = [getattr(var.aval, "shape", ()) for var in (*equation.invars, *equation.outvars)]
    size = max(map(math.prod, shapes))
    if name == "dot_general":
        size = _multiplications(equation)
        if choosy and len(shapes[2]) == 1 and size > _WIDEST_LAYER:
            return _too_wide(equation)
    if size > MOST_ELEMENTS:
        return f"{name} works on {size:,} elements, and the native loop holds {MOST_ELEMENTS:,}"
    return None


class TooWide(Unsupported):
    """A large network's layer, or a long array, for which XLA's libraries are quicker."""


def check_products(jaxpr: core.Jaxpr) -> None:
    for one in equations(jaxpr):
        if one.primitive.name == "dot_general" and _multiplications(one) > MOST_ELEMENTS:
            raise TooWide(_too_wide(one))


def check_small(jaxpr: core.Jaxpr) -> None:
    """On a CPU, XLA's libraries are quicker than a loop at a layer or a long array."""
    for one in equations(jaxpr):
        if one.primitive.name in _ARITHMETIC and (reason := objection(one, choosy=True)):
            raise TooWide(reason)


def _multiplications(product: Any) -> int:
    summed = product.params["dimension_numbers"][0][0]
    return product.outvars[0].aval.size * math.prod(product.invars[0].aval.shape[k] for k in summed)


def _too_wide(product: Any) -> str:
    first, second = (var.aval.shape for var in product.invars)
    return f"a product of shapes {first} and {second} is quicker for a whole batch"


def is_vetted(jaxpr: core.Jaxpr, choosy: bool, nested: bool = False) -> bool:
    found = list(equations(jaxpr))
    names = {equation.primitive.name for equation in found}
    # Kernels run quicker one after the other than inside a third, unless that one iterates.
    if choosy and KERNEL in names and not (nested or "while" in names):
        return False
    return not jaxpr.effects and not any(objection(equation, choosy) for equation in found)
