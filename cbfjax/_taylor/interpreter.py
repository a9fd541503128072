"""Run a function on Taylor models."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from . import model
from .model import Taylor
from .rules import NoRule, Value, applied, lifted, varies

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "checkpoint": "jaxpr",
}
_SAMPLES = np.linspace(-1, 1, 33)


def bounded(function: Callable[..., Array], *arguments: Taylor) -> Taylor:
    """A model of the function's flat result. It is only an estimate if `why_sampled` says why."""
    try:
        return _by_rules(function, arguments)
    except NoRule:
        return _by_samples(function, arguments)


def why_sampled(function: Callable[..., Array], *examples: Array) -> str | None:
    """The first operation that has no rule, if there is one."""
    try:
        jax.eval_shape(lambda: _by_rules(function, list(map(Taylor.exactly, examples))))
    except NoRule as error:
        return str(error)
    return None


def _by_rules(function: Callable[..., Array], arguments: Sequence[Taylor]) -> Taylor:
    traced = jax.make_jaxpr(function)(*(one.middle for one in arguments))
    result: Taylor = lifted(_run(traced, arguments)[0])
    return result


def _run(traced: core.ClosedJaxpr | core.Jaxpr, arguments: Sequence[Value]) -> list[Value]:
    closed = traced if isinstance(traced, core.ClosedJaxpr) else core.ClosedJaxpr(traced, ())
    jaxpr = closed.jaxpr
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))

    def read(atom: core.Var | core.Literal) -> Value:
        if isinstance(atom, core.Literal):
            return jnp.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        value: Value = known[atom]
        return value

    for equation in jaxpr.eqns:
        results = _results(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _results(equation: core.JaxprEqn, operands: list[Value]) -> Sequence[Value]:
    if not any(map(varies, operands)):
        return _plainly(equation, operands)
    if (place := _CALLS.get(equation.primitive.name)) is None:
        return applied(equation, operands)
    # `jnp.interp` searches in a loop, which has no rule, and a schedule is often written with it.
    is_plain_table = list(map(varies, operands)) == [True, False, False]
    if equation.params.get("name") == "_interp" and is_plain_table:
        x, places, values = operands
        dtype = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
        x = jax.tree.map(lambda part: part.astype(dtype), x)
        return [model.interpolated(x, *(jnp.asarray(one, dtype) for one in (places, values)))]
    return _run(equation.params[place], operands)


def _plainly(equation: core.JaxprEqn, operands: list[Value]) -> Sequence[Value]:
    primitive = equation.primitive
    if primitive.name in _CALLS:
        return _run(equation.params[_CALLS[primitive.name]], operands)
    results = primitive.bind(*operands, **equation.params)
    return results if primitive.multiple_results else [results]  # type: ignore[no-any-return]


def _by_samples(function: Callable[..., Array], arguments: Sequence[Taylor]) -> Taylor:
    """The parabola through three samples, and twice the most by which the others miss it."""

    def at(s: Array) -> Array:
        return function(*(one.middle + s * (one.slope + s * one.bend) for one in arguments))

    places = jnp.asarray(_SAMPLES, arguments[0].middle.dtype)
    values = jax.vmap(at)(places)
    fitted = Taylor.through(values[:: len(values) // 2], 0 * values[0])
    s = places[:, None]
    missed = values - fitted.middle[None] - s * (fitted.slope[None] + s * fitted.bend[None])
    error = 2 * jnp.max(jnp.abs(missed), axis=0) + 0 * jnp.sum(values, axis=0)
    for number, one in enumerate(arguments):
        slopes = jax.jacfwd(function, number)(*(each.middle for each in arguments))
        slopes = jnp.nan_to_num(slopes).reshape(len(error), -1)
        error += jnp.sum(jnp.abs(slopes) * one.error.reshape(1, -1), axis=1)
    return Taylor.of(*fitted[:3], error)
