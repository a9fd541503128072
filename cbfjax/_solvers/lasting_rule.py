"""Values with a derivative rule that lasts through every transformation.

`jax.custom_jvp` would do, but reverse mode drops its rule inside a `scan`, and the next derivative
is then silently wrong. A primitive keeps its own.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Value = TypeVar("Value")
# (values, operands, the operands' changes or None) -> the values' changes
Rule = Callable[[list[Array], list[Array], list[Array | None]], list[Array]]

_primitive = Primitive("cbfjax_lasting_rule")
_primitive.multiple_results = True


def with_rule(values: Sequence[Array], operands: Sequence[Array], rule: Rule) -> list[Array]:
    """The `values`, which change with the `operands` as `rule` says."""
    return _primitive.bind(*values, *operands, count=len(values), rule=rule)


def _values(*args: Value, count: int, rule: Rule) -> list[Value]:
    return list(args[:count])


def _jvp(
    args: Sequence[Array], tangents: Sequence[Array | ad.Zero], count: int, rule: Rule
) -> tuple:
    operands = list(args[count:])
    values = with_rule(args[:count], operands, rule)
    changes = [None if isinstance(change, ad.Zero) else change for change in tangents[count:]]
    if all(change is None for change in changes):
        return values, [jnp.zeros_like(value) for value in values]
    return values, rule(values, operands, changes)


def _batched(args: Sequence[Array], axes: Sequence[int | None], count: int, rule: Rule) -> tuple:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    moved = [
        a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(args, axes, strict=True)
    ]
    values = [
        jnp.broadcast_to(value, (size, *value.shape)) if axis is None else value
        for value, axis in zip(moved[:count], axes, strict=False)
    ]
    mapped = [None if axis is None else 0 for axis in axes[count:]]
    return with_rule(values, moved[count:], jax.vmap(rule, (0, mapped, mapped))), [0] * count


_primitive.def_impl(_values)
_primitive.def_abstract_eval(_values)
mlir.register_lowering(_primitive, lambda _context, *args, **params: _values(*args, **params))
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batched
