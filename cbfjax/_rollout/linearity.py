"""Whether a JAX function is affine, read from its operations and not from samples."""

from collections.abc import Callable, Sequence

import jax
from jax.extend import core
from jaxtyping import Array

_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "broadcast_in_dim"),
    *("concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze", "stack", "tile"),
    *("transpose", "unstack", "reshard"),
}
# For each, the operands that must be constant.
_LINEAR_GIVEN = {
    "div": slice(1, 2),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "select_n": slice(0, 1),
    "triangular_solve": slice(0, 1),
}


class _Nonlinear(Exception):
    pass


def is_affine(function: Callable[..., Array], *examples: Array) -> bool:
    """A slope that is the same at every sample would not do: Coulomb friction has one too."""
    try:
        _varying(jax.make_jaxpr(function)(*examples).jaxpr, [True] * len(examples))
    except _Nonlinear:
        return False
    return True


def _varying(jaxpr: core.Jaxpr, inputs: Sequence[bool]) -> list[bool]:
    found = {var for var, varies in zip(jaxpr.invars, inputs, strict=True) if varies}

    def flags(atoms: Sequence) -> list[bool]:
        return [not isinstance(atom, core.Literal) and atom in found for atom in atoms]

    for equation in jaxpr.eqns:
        if not any(given := flags(equation.invars)):
            continue
        results = [True] * len(equation.outvars)
        if equation.primitive.name == "jit":
            results = _varying(equation.params["jaxpr"].jaxpr, given)
        elif not _is_linear(equation, given):
            raise _Nonlinear
        found |= {var for var, varies in zip(equation.outvars, results, strict=True) if varies}
    return flags(jaxpr.outvars)


def _is_linear(equation: core.JaxprEqn, given: list[bool]) -> bool:
    name = equation.primitive.name
    if name in ("mul", "dot_general"):
        return not all(given)
    if name == "convert_element_type":
        return bool(equation.params["new_dtype"].kind == "f")
    if name == "custom_linear_solve":  # as in `jnp.linalg.solve`, whose last operand is the side
        return not any(given[:-1])
    return name in _LINEAR or (name in _LINEAR_GIVEN and not any(given[_LINEAR_GIVEN[name]]))
