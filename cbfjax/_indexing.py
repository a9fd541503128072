"""Refuse a user's function that reads past the end of its argument.

JAX clamps an index and cuts a slice short, so such a function would lose a term in silence. Two
traces look for it. An array that checks its indices sees them as they were written, and the jaxpr
shows those taken after JAX has copied that array.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal

from ._arrays import UserFunction, is_traced

POSITION_ALONE = (
    "It is given the position q alone, with no velocity or heading. The filter itself leaves room "
    "to stop, so a condition needs no term for that. Limit the speed with velocity=, or write a "
    "condition on the whole state with constraints.State."
)
# What JAX does to a plain index before it reads there.
_ON_INDICES: dict[str, Callable[..., Any]] = {
    "lt": lambda a, b: a < b,
    "add": lambda a, b: a + b,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "broadcast_in_dim": lambda a: a,
    "convert_element_type": lambda a: a,
}
_MEANT = lax.GatherScatterMode.CLIP, lax.GatherScatterMode.FILL_OR_DROP  # asked for by name


class _PastTheEnd(Exception):
    """Its argument is the length of the array."""


class _Checked(np.ndarray):
    @property
    def at(self) -> Any:
        return jnp.asarray(self).at

    def __getitem__(self, index: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        if self.ndim == 1 and any(_is_past(part, len(self)) for part in parts):
            raise _PastTheEnd(len(self))
        return np.asarray(self)[index]

    def __iter__(self) -> Any:
        return iter(np.asarray(self))


def _is_past(index: Any, length: int) -> bool:
    if isinstance(index, slice):
        start, stop = index.start or 0, index.stop
        return start < -length or (start >= length if stop is None else stop > length)
    values = np.asarray(index)
    return values.dtype.kind in "iu" and bool(np.any((values >= length) | (values < -length)))


def check_arity(name: str, function: Callable[..., Any], count: int, advice: str) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:  # It is built in, and does not say.
        return
    try:
        signature.bind(*range(count))
    except TypeError:
        raise ValueError(f"{name} is expected, but this one takes {signature}. {advice}") from None


def check_indices(name: str, function: Callable[..., Any], advice: str, *sizes: int) -> None:
    """`function` takes one flat array of each size."""
    function = function.unwrap() if isinstance(function, UserFunction) else function
    check_arity(name, function, len(sizes), advice)
    try:
        _check_as_written(function, sizes)
        _check_jaxpr(jax.make_jaxpr(lambda *x: function(*x))(*map(jnp.zeros, sizes)))
    except _PastTheEnd as error:
        raise ValueError(
            f"{name} indexes past the end of an array of {error} numbers, which JAX would let "
            f"pass with a wrong value. {advice}"
        ) from None


def _check_as_written(function: Callable[..., Any], sizes: Iterable[int]) -> None:
    found = []

    def call() -> None:
        # A function that cannot take a NumPy array is left to the other trace.
        with contextlib.suppress(Exception):
            try:
                function(*(np.ones(size, jnp.result_type(float)).view(_Checked) for size in sizes))
            except _PastTheEnd as error:
                found.append(error)

    with np.errstate(all="ignore"), jax.disable_jit():  # `jit` would copy the array.
        jax.eval_shape(call)
    if found:
        raise found[0]


def _check_jaxpr(traced: ClosedJaxpr) -> None:
    given: set[Any] = set(traced.jaxpr.invars)
    derived = set(given)
    known: dict[Any, Any] = {
        name: np.asarray(value)
        for name, value in zip(traced.jaxpr.constvars, traced.consts, strict=True)
        if not is_traced(value) and jnp.issubdtype(value.dtype, jnp.integer)
    }
    for equation in traced.jaxpr.eqns:
        name, inputs = equation.primitive.name, equation.invars
        values: list[Any] = [
            one.val if isinstance(one, Literal) else known.get(one) for one in inputs
        ]
        if name in _ON_INDICES and all(one is not None for one in values):
            known[equation.outvars[0]] = _ON_INDICES[name](*map(np.ravel, values))
        follows = [not isinstance(one, Literal) and one in derived for one in inputs]
        if any(follows):
            derived.update(equation.outvars)
        if not (follows and follows[0]):
            continue
        shape = inputs[0].aval.shape  # type: ignore[attr-defined]
        if name == "convert_element_type" and inputs[0] in given:
            given.update(equation.outvars)
        elif name == "slice" and inputs[0] in given:  # An empty slice of another array is usual.
            if equation.params["start_indices"] == shape:
                raise _PastTheEnd(*shape)
        elif name in ("dynamic_slice", "gather") and len(shape) == 1 and values[1] is not None:
            is_meant = equation.params.get("mode") in _MEANT
            if not is_meant and np.any((values[1] < 0) | (values[1] >= shape[0])):
                raise _PastTheEnd(*shape)
