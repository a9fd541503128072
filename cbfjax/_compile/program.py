"""A function compiled with one array in and one out, since each array costs microseconds."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._kernel import as_one_call
from .._kernel.device import inline_cpu
from .._setpoint.outputs import Detailed

_SCALARS = {"b": bool, "i": int, "f": float}


class Program:
    """`function` takes float arrays of these shapes, and returns a named tuple of arrays."""

    def __init__(
        self, function: Callable[..., Any], shapes: Sequence[tuple[int, ...]], dtype: np.dtype
    ) -> None:
        places, results = _places(shapes), []

        def packed(flat: Array) -> Array:
            parts = (
                flat[place].reshape(shape) for place, shape in zip(places, shapes, strict=True)
            )
            result = function(*parts)
            results.append(jax.tree.map(jax.typeof, result))
            return jnp.concatenate([one.ravel().astype(dtype) for one in jax.tree.leaves(result)])

        zeros, device = (
            np.zeros(places[-1].stop, dtype),
            jax.sharding.SingleDeviceSharding(inline_cpu()),
        )
        example = jax.ShapeDtypeStruct(zeros.shape, dtype, sharding=device)
        self._run = jax.jit(functools.partial(as_one_call, packed)).lower(example).compile()
        self._build, fields = builder(results[0]), jax.tree.leaves(results[0])
        self._readers = list(map(_reader, _places([field.shape for field in fields]), fields))
        self([zeros])  # The first call is slow.

    def __call__(self, arrays: Sequence[np.ndarray]) -> Any:
        flat = np.array(self._run(np.concatenate(arrays, axis=None)))
        return self._build([read(flat) for read in self._readers])


def builder(result: object) -> Callable[[list[Any]], Any]:
    """The quickest way to make a result of this kind from its leaves."""
    if isinstance(result, Detailed):
        return result._of
    return functools.partial(tuple.__new__, type(result))  # type: ignore[type-var]


def _places(shapes: Sequence[tuple[int, ...]]) -> list[slice]:
    ends = itertools.accumulate(map(math.prod, shapes), initial=0)
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def _reader(
    place: slice, field: jax.core.ShapedArray
) -> Callable[[np.ndarray], np.ndarray | float]:
    shape, dtype, start = field.shape, field.dtype, place.start
    if not shape:
        scalar = _SCALARS[dtype.kind]
        return lambda flat: scalar(flat.item(start))
    if len(shape) == 1 and dtype.kind == "f":
        return lambda flat: flat[place]
    return lambda flat: flat[place].reshape(shape).astype(dtype)
