"""A filter's real numbers, apart from its form. The C reads them, so new ones need no new C."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree, PyTreeDef

from .._geometry import Region

_MOST_NUMBERS = 4096


class Parameters:
    def __init__(self, filt: PyTree) -> None:
        self._leaves = jax.tree.leaves(filt)
        self._structure: PyTreeDef = jax.tree.structure(filt)
        is_read = jax.tree.leaves(jax.tree.map(_is_read, filt, is_leaf=_is_map))
        self._places = np.flatnonzero(is_read).tolist()
        self.types = [jax.typeof(self._leaves[k]) for k in self._places]

    @property
    def form(self) -> tuple:
        """All of the filter but the values of these numbers."""
        return self._structure, self._with(list(map(repr, self.types)))

    def filter_with(self, numbers: Sequence[Array]) -> PyTree:
        return self._structure.unflatten(self._with(numbers))

    def _with(self, values: Sequence[object]) -> list[object]:
        changed = dict(zip(self._places, values, strict=True))
        return [changed.get(k, leaf) for k, leaf in enumerate(self._leaves)]

    def packed(self) -> tuple[bytes, list[int]]:
        """The numbers one after another, and the byte at which each array starts."""
        data, starts = bytearray(), []
        for place, own in zip(self._places, self.types, strict=True):
            starts.append(len(data))
            data += np.asarray(self._leaves[place], own.dtype).tobytes()
            data += bytes(-len(data) % 8)
        return bytes(data), starts


def _is_map(part: object) -> bool:
    return isinstance(part, Region) and len(part.cells) > 1


def _is_read(part: PyTree) -> PyTree:
    """Maps and grids are built in, since the C would else go through all of them at each call."""
    if _is_map(part):
        return [False] * len(jax.tree.leaves(part))
    return eqx.is_inexact_array(part) and part.size <= _MOST_NUMBERS
