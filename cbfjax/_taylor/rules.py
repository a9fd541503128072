"""What each of JAX's operations makes of Taylor models. An operand may also be a plain array."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array

from . import model
from .model import Taylor


class Truth(NamedTuple):
    """A condition along a piece."""

    always: Array
    ever: Array


Value = Taylor | Truth | Array


class NoRule(Exception):
    """Its text is the name of the operation."""


def varies(value: object) -> bool:
    return isinstance(value, Taylor | Truth)


def lifted(value: Value) -> Any:
    if varies(value):
        return value
    value = jnp.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.integer):
        raise NoRule("arithmetic on whole numbers")
    return Truth(value, value) if value.dtype == bool else Taylor.exactly(value)


def _multiply(a: Value, b: Value) -> Taylor:
    if a is b:
        return model.square(lifted(a))
    if isinstance(a, Taylor) and isinstance(b, Taylor):
        return model.multiply(a, b)
    return model.scaled(a, b) if isinstance(a, Taylor) else model.scaled(b, a)  # type: ignore[arg-type]


def _divide(a: Value, b: Any) -> Taylor:
    return _multiply(a, model.reciprocal(b) if isinstance(b, Taylor) else 1 / b)


def _remainder(a: Value, b: Any) -> Taylor:
    if varies(b):
        raise NoRule("a remainder whose divisor varies")
    (low, high), size = lifted(a).range(), jnp.abs(b)
    first, last = lax.rem(low, b + 0 * low), lax.rem(high, b + 0 * low)
    wraps = ~(last - first >= high - low - size / 2) | (high - low >= size / 2)
    whole = Taylor.between(jnp.where(low < 0, -size, 0 * low), jnp.where(high > 0, size, 0 * high))
    shifted = model.add(lifted(a), Taylor.exactly(first - low)).within(first, last)
    return model.either(wraps, whole, shifted)


def _below(a: Taylor, b: Taylor, strictly: bool) -> Truth:
    """A NaN leaves it open."""
    low, high = model.subtract(b, a).range()
    return Truth(low > 0, ~(high <= 0)) if strictly else Truth(low >= 0, ~(high < 0))


def _not(a: Truth) -> Truth:
    return Truth(~a.ever, ~a.always)


def _both(a: Truth, b: Truth) -> Truth:
    return Truth(a.always & b.always, a.ever & b.ever)


def _any(a: Truth, b: Truth) -> Truth:
    return Truth(a.always | b.always, a.ever | b.ever)


def _equal(a: Any, b: Any) -> Truth:
    if isinstance(a, Truth):
        return _any(_both(a, b), _both(_not(a), _not(b)))
    if a is b:  # It is how JAX asks for a NaN.
        return Truth(~jnp.isnan(a.low + a.high), jnp.ones(a.low.shape, bool))
    return _both(_below(a, b, False), _below(b, a, False))


def _select(which: Value, *cases: Value) -> Value:
    own = list(map(lifted, cases))
    if not isinstance(which, Truth):
        return jax.tree.map(functools.partial(lax.select_n, jnp.asarray(which)), *own)
    no, yes = own
    if isinstance(no, Truth):
        return _any(_both(which, yes), _both(_not(which), no))
    return model.either(which.always, yes, model.either(which.ever, model.hull(no, yes), no))


def _convert(a: Value, new_dtype: Any, **_: object) -> Value:
    if isinstance(a, Truth) and new_dtype == jnp.bool_:
        return a
    if not jnp.issubdtype(new_dtype, jnp.floating):
        raise NoRule("a conversion to whole numbers")
    own = jax.tree.map(lambda part: part.astype(new_dtype), a)
    return Taylor.between(*own) if isinstance(a, Truth) else own


def _extreme(pair: Callable[..., Taylor], a: Taylor, axes: tuple[int, ...], **_: object) -> Taylor:
    def flat(part: Array) -> Array:
        part = jnp.moveaxis(part, axes, range(len(axes)))
        return part.reshape(-1, *part.shape[len(axes) :])

    a = jax.tree.map(flat, a)
    while (count := len(a.low)) > 1:  # With an odd count, the middle one is in both halves.
        half = (count + 1) // 2
        a = pair(Taylor(*(part[:half] for part in a)), Taylor(*(part[-half:] for part in a)))
    return Taylor(*(part[0] for part in a))


def _dot(a: Value, b: Value, dimension_numbers: Any, **_: object) -> Taylor:
    (summed, batch), shapes = dimension_numbers, [lifted(one).low.shape for one in (a, b)]

    def laid_out(side: int, value: Value) -> Any:
        """With the axes (batch, left, right, summed)."""
        shape = shapes[side]
        free = [axis for axis in range(len(shape)) if axis not in (*summed[side], *batch[side])]
        groups = batch[side], free * (side == 0), free * (side == 1), summed[side]
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        order = *batch[side], *free, *summed[side]
        return jax.tree.map(lambda part: jnp.transpose(part, order).reshape(sizes), value)

    left = laid_out(0, a)
    is_square = a is b and summed[0] == summed[1] and batch[0] == batch[1]
    is_square &= len(summed[0]) + len(batch[0]) == len(shapes[0])
    terms = _multiply(left, left if is_square else laid_out(1, b))
    return Taylor(*(jnp.sum(part, axis=3) for part in jnp.broadcast_arrays(*terms)))


def _shifted(a: Taylor, by: float) -> Taylor:
    return model.add(a, Taylor.exactly(jnp.full_like(a.middle, by)))


def _rounded(a: Taylor, rounding_method: Any) -> Taylor:
    return model.stepped(functools.partial(lax.round, rounding_method=rounding_method), a)


# Their plain operands are lifted, and their parameters change nothing.
_ARITHMETIC: dict[str, Callable[..., Value]] = {
    "neg": model.negative,
    "add": model.add,
    "add_any": model.add,
    "sub": model.subtract,
    "square": model.square,
    "sqrt": model.root,
    "rsqrt": lambda a: model.reciprocal(model.root(a)),
    "exp": model.exponential,
    "expm1": lambda a: _shifted(model.exponential(a), -1),
    "log": model.logarithm,
    "log1p": lambda a: model.logarithm(_shifted(a, 1)),
    "pow": lambda a, b: model.exponential(model.multiply(b, model.logarithm(a))),
    "sin": functools.partial(model.wave, jnp.sin),
    "cos": functools.partial(model.wave, jnp.cos),
    "tan": lambda a: _divide(model.wave(jnp.sin, a), model.wave(jnp.cos, a)),
    "atan": lambda a: model.rising(jnp.arctan, a, 2.0),
    "tanh": lambda a: model.rising(jnp.tanh, a, 2.0),
    "logistic": lambda a: model.rising(lax.logistic, a, 1 / 8),
    "abs": model.absolute,
    "max": model.maximum,
    "min": model.minimum,
    "clamp": lambda low, a, high: model.minimum(model.maximum(a, low), high),
    "sign": functools.partial(model.stepped, jnp.sign),
    "floor": functools.partial(model.stepped, jnp.floor),
    "ceil": functools.partial(model.stepped, jnp.ceil),
    "lt": lambda a, b: _below(a, b, True),
    "le": lambda a, b: _below(a, b, False),
    "gt": lambda a, b: _below(b, a, True),
    "ge": lambda a, b: _below(b, a, False),
    "eq": _equal,
    "ne": lambda a, b: _not(_equal(a, b)),
    "not": _not,
    "and": _both,
    "or": _any,
    "is_finite": lambda a: Truth(jnp.isfinite(a.low + a.high), jnp.ones(a.low.shape, bool)),
}
_OTHERS: dict[str, Callable[..., Value]] = {
    "mul": lambda a, b, **_: _multiply(a, b),
    "div": _divide,
    "rem": _remainder,
    "round": _rounded,
    "integer_pow": lambda a, y: model.power(a, y),
    "select_n": _select,
    "convert_element_type": _convert,
    "reduce_max": functools.partial(_extreme, model.maximum),
    "reduce_min": functools.partial(_extreme, model.minimum),
    "dot_general": _dot,
}
# These only move or sum their operands, so they serve each part of a model as they are.
_MOVES = """broadcast_in_dim concatenate copy cumsum dynamic_slice dynamic_update_slice gather pad
    reduce_and reduce_or reduce_sum reshape rev scatter scatter-add slice split squeeze stack
    stop_gradient tile transpose unstack"""


def applied(equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
    """The results of an operation, of whose operands at least one varies."""
    name, primitive = equation.primitive.name, equation.primitive
    if name in _MOVES.split():
        kind = type(next(filter(varies, operands)))
        is_index = [not varies(one) and jnp.issubdtype(one.dtype, jnp.integer) for one in operands]  # type: ignore[union-attr]
        parts = [
            (one,) * len(kind._fields) if index else lifted(one)  # type: ignore[union-attr]
            for one, index in zip(operands, is_index, strict=True)
        ]
        moved = [primitive.bind(*each, **equation.params) for each in zip(*parts, strict=True)]
        each = zip(*moved, strict=True) if primitive.multiple_results else [moved]
        return [kind(*one) for one in each]
    if name in _OTHERS:
        result = _OTHERS[name](*operands, **equation.params)
    elif name in _ARITHMETIC and (name not in ("max", "min") or _are_numbers(operands)):
        result = _ARITHMETIC[name](*map(lifted, operands))
    else:
        raise NoRule(name)
    shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]
    fit = jnp.reshape if name == "dot_general" else jnp.broadcast_to
    return [jax.tree.map(lambda part: fit(part, shape), result)]


def _are_numbers(operands: list[Value]) -> bool:
    return not any(isinstance(one, Truth) for one in operands)
