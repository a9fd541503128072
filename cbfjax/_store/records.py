"""A module as the data of its fields, and back. Their annotations say what a file may hold."""

import dataclasses
import types
import typing
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._arrays import as_float
from .._limits import Box, Limits
from .plain import Data, limits_from_data, limits_to_data, numbers, plain

Module = TypeVar("Module", bound=eqx.Module)


def record_to_data(record: eqx.Module, *left_out: str) -> Data:
    names = [field.name for field in dataclasses.fields(record) if field.name not in left_out]
    return {name: _to_data(getattr(record, name)) for name in names}


def _to_data(value: object) -> object:
    if isinstance(value, Limits):
        return limits_to_data(value)
    if isinstance(value, eqx.Module):
        return record_to_data(value)
    return list(map(_to_data, value)) if isinstance(value, tuple) else plain(value)


def record_from_data(
    kind: type[Module], data: Data, sizes: Mapping[str, int], **given: object
) -> Module:
    """It does not go through the constructor, which may have derived the fields from other things.

    Args:
        sizes: the lengths of the axes that annotations name. Any other is the same throughout.
        given: the fields that are not in `data`.
    """
    record, known = object.__new__(kind), dict(sizes)
    for field in dataclasses.fields(kind):
        if field.name in given:
            value = given[field.name]
        elif field.name not in data and field.default is not dataclasses.MISSING:
            value = field.default
        else:
            value = _Field(field.name, known).read(field.type, data[field.name])
        vars(record)[field.name] = value
    return record


class _Field(NamedTuple):
    name: str
    sizes: dict[str, int]

    def read(self, hint: Any, data: Any) -> object:
        is_union = typing.get_origin(hint) in (types.UnionType, typing.Union)
        kinds = typing.get_args(hint) if is_union else (hint,)
        if data is None:
            return self._checked(None, type(None) in kinds)
        if Box in kinds:
            return self._checked(limits := limits_from_data(data), isinstance(limits, kinds))
        if typing.get_origin(kind := kinds[0]) is tuple:
            return tuple(self.read(typing.get_args(kind)[0], item) for item in data)
        if kind in _SCALARS:
            return kind(self._checked(data, _SCALARS[kind](data)))
        if issubclass(kind, eqx.Module):
            return record_from_data(kind, data, self.sizes)
        return self._array(data, getattr(kind, "dim_str", None))

    def _array(self, data: object, axes: str | None) -> Array:
        array = as_float(self.name, numbers(data))
        self._checked(array, not np.isnan(array).any())
        if axes is not None and array.shape == (0,):  # An empty list has lost its other axes.
            array = array.reshape(0, *(self.sizes.get(axis, 0) for axis in axes.split()[1:]))
        if axes is not None:
            self._checked(array, array.ndim == len(axes.split()))
            for axis, length in zip(axes.split(), array.shape, strict=True):
                if axis.isdigit():
                    self._checked(array, length == int(axis))
                elif axis.isidentifier():
                    self._checked(array, length == self.sizes.setdefault(axis, length))
        return array

    def _checked(self, value: Any, is_right: bool) -> Any:
        if not is_right:
            raise ValueError(f"It is damaged: {self.name} is of the wrong kind or shape.")
        return value


_SCALARS: dict[type, Callable[[Any], bool]] = {
    bool: lambda value: type(value) is bool,
    int: lambda value: type(value) is int,
    float: lambda value: type(value) in (int, float) and bool(np.isfinite(value)),
    str: lambda value: type(value) is str,
}
