"""Arrays as NumPy arrays of references, so that a reshape, a slice or a broadcast costs nothing.

An element refers to a node and to a place in it. Arithmetic on a small array makes one statement
for each element. On a large one it makes a vector along the longest axis for each place on the
others, so a tall matrix is kept by columns, and its product with a vector is one loop.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jax.typing import DTypeLike

from .._arrays import Numeric
from .graph import Graph, Node, Read
from .operations import BOOL, INDEX, c_type

Refs = np.ndarray

LONG = 8  # an axis from which a loop pays
_BULKY, _SHORTEST = 100, 5  # an array of so many elements gets a loop even on so short an axis
_MOST_COLUMNS = 32
_SHIFT = 32
_PLACE = (1 << _SHIFT) - 1


def loop_axis(shape: Sequence[int]) -> int | None:
    longest = max(shape, default=0)
    looped = longest >= LONG or (longest >= _SHORTEST and math.prod(shape) >= _BULKY)
    return shape.index(longest) if looped else None


def lines(*arrays: Refs) -> Iterator[tuple[Refs, ...]]:
    """Views of arrays of one shape: along the loop's axis, or else of one element each."""
    axis = loop_axis(arrays[0].shape)
    moved = [a[..., None] if axis is None else np.moveaxis(a, axis, -1) for a in arrays]
    for place in np.ndindex(moved[0].shape[:-1]):
        yield tuple(array[place] for array in moved)


def strides_of(refs: Refs) -> list[int] | None:
    """The step along each axis, if all lie in one node at regular steps."""
    first = refs.flat[0]
    steps = []
    for axis in range(refs.ndim):
        changes = np.diff(refs, axis=axis)
        steps.append(int(changes.flat[0]) if changes.size else 0)
        if abs(steps[-1]) > _PLACE // 2 or (changes != steps[-1]).any():
            return None
    return steps if refs.flat[-1] >> _SHIFT == first >> _SHIFT else None


def refs_to(read: Read, length: int) -> Refs:
    return (read.node.number << _SHIFT) + read.start + read.step * np.arange(length, dtype=np.int64)


class Arrays(Graph):
    def node_of(self, ref: int | np.integer) -> Node:
        return self.nodes[ref >> _SHIFT]

    def nodes_of(self, refs: Refs) -> set[Node]:
        return {self.nodes[one] for one in np.unique(refs >> _SHIFT)}

    def dtype_of(self, refs: Refs) -> np.dtype:
        return self.node_of(refs.flat[0]).dtype if refs.size else BOOL

    def array(self, value: Numeric, dtype: DTypeLike | None = None) -> Refs:
        """A constant."""
        value = np.asarray(value, dtype)
        read = self.constant(value.ravel() if value.size != 1 else value.flat[0])
        return refs_to(read, value.size).reshape(value.shape)

    def values(self, refs: Refs) -> np.ndarray | None:
        """The numbers, if all are known."""
        found, numbers = np.empty(refs.shape, self.dtype_of(refs)), refs >> _SHIFT
        for node in (self.nodes[one] for one in np.unique(numbers)):
            if node.op != "constant":
                return None
            own = numbers == node.number
            found[own] = node.data[refs[own] & _PLACE] if node.length else node.data
        return found

    def element(self, ref: int) -> Read:
        node, place = self.nodes[ref >> _SHIFT], int(ref & _PLACE)
        if node.length and node.op == "constant":
            return self.constant(node.data[place])
        return Read(node, place)

    def vector(self, refs: Refs) -> Read:
        """A flat array as an operand."""
        node = self.node_of(refs[0])
        if node.op == "constant" and (known := self.values(refs)) is not None:
            return self.uniform(known)
        if steps := strides_of(refs):
            return Read(node, int(refs[0] & _PLACE), steps[0])
        distinct, places = np.unique(refs, return_inverse=True)
        if len(self.nodes_of(distinct)) > 1 and 2 * len(distinct) <= len(refs) >= 2 * LONG:
            # A few numbers, many times over: a look-up is shorter than a statement for each.
            return self._looked_up(refs_to(self.contiguous(distinct), len(distinct))[places], None)
        return self.contiguous(refs)

    def contiguous(self, refs: Refs) -> Read:
        """A flat array in consecutive memory, to which it is copied if need be."""
        if strides_of(refs) == [1]:
            return Read(self.node_of(refs[0]), int(refs[0] & _PLACE), 1)
        if read := self.known.get(key := refs.tobytes()):
            return read
        if (known := self.values(refs)) is not None:
            return self.constant(known)
        depth = self.home(list(self.nodes_of(refs)))
        buffer = self.add("variable", self.dtype_of(refs), len(refs), (), [], depth)
        self._copy(refs_to(Read(buffer, 0, 1), len(refs)), refs, (), depth)
        return self.remember(key, buffer)

    def each(self, op: str, *operands: Refs, dtype: DTypeLike | None = None) -> Refs:
        """`op` on each element. By default the result has the type of the last operand."""
        arrays = np.broadcast_arrays(*operands)
        dtype = self.dtype_of(arrays[-1]) if dtype is None else np.dtype(dtype)
        result = np.empty(arrays[0].shape, np.int64)
        if loop_axis(result.shape) is None:
            rows = zip(*(array.ravel().tolist() for array in arrays), strict=True)
            reads = (self.apply(op, dtype, tuple(map(self.element, row)), 0) for row in rows)
            result.flat[:] = [(read.node.number << _SHIFT) + read.start for read in reads]
        elif result.size:
            for line, *args in lines(result, *arrays):
                read = self.apply(op, dtype, tuple(map(self.vector, args)), len(line))
                line[:] = refs_to(read, len(line))
        return result

    def buffer(self, shape: Sequence[int], dtype: np.dtype) -> Refs:
        """A variable in one piece of memory, with its longest axis consecutive."""
        axis, size = shape.index(max(shape)), math.prod(shape)
        refs = refs_to(Read(self.add("variable", dtype, size, (), []), 0, 1), size)
        return np.moveaxis(refs.reshape(*shape[:axis], *shape[axis + 1 :], shape[axis]), -1, axis)

    def variable(self, shape: Sequence[int], dtype: np.dtype) -> Refs:
        c_type(dtype)
        refs = np.empty(shape, np.int64)
        for (line,) in lines(refs) if refs.size else ():
            node = self.add("variable", dtype, len(line) * (len(line) > 1), (), [])
            line[:] = refs_to(Read(node, 0, 1), len(line))
        return refs

    def assign(self, target: Refs, source: Refs, shift: Refs | None = None) -> None:
        """Write to a variable, `shift` elements further on."""
        moved = () if shift is None else (self.element(shift.item()),)
        for to, line in lines(target, source) if target.size else ():
            if (to != line).any():
                self._copy(to, line, moved, -1)

    def _copy(self, target: Refs, source: Refs, shift: tuple[Read, ...], depth: int) -> None:
        """One loop for each node that the source draws on, and one for all its constants."""
        variable = self.node_of(target[0])

        def write(to: Refs, step: int, length: int, *args: Read) -> None:
            place = Read(variable, int(to[0] & _PLACE), step)
            variable.data.append(self.add("write", variable.dtype, length, args, place, depth))

        owners = [-1 if self.nodes[n].op == "constant" else n for n in (source >> _SHIFT).tolist()]
        numbers = np.array(owners)
        for owner in dict.fromkeys(owners):
            to, refs = target[numbers == owner], source[numbers == owner]
            steps = strides_of(to) if len(to) >= _SHORTEST else None
            if len(to) < (_SHORTEST if steps else LONG):
                for k, ref in enumerate(refs.tolist()):
                    write(to[k:], 0, 0, self.element(ref), *shift)
                continue
            regular = owner < 0 or strides_of(refs)
            read = self.vector(refs) if regular else self._looked_up(refs, None)
            if steps:
                write(to, steps[0], len(to), read, *shift)
                continue
            places = self.constant((to - to[0]).astype(INDEX))
            places = self.apply("add", INDEX, (places, *shift), len(to)) if shift else places
            write(to, 0, len(to), read, places)

    def _looked_up(self, bases: Refs, shifts: Refs | None) -> Read:
        node, places = self.node_of(bases[0]), self.uniform((bases & _PLACE).astype(INDEX))
        if shifts is not None:
            places = self.apply("add", INDEX, (places, self.vector(shifts)), len(bases))
        return self.apply("load", node.dtype, (Read(node), places), len(bases))

    def take(
        self, table: Refs, places: Sequence[int | np.ndarray], shifts: Mapping[int, Refs]
    ) -> Refs:
        """`table[places]`, moved along some axes by `shifts`, which must keep it in the table."""
        places, moving = list(places), {}
        for axis, shift in shifts.items():
            if (known := self.values(shift)) is not None:
                places[axis] = places[axis] + known
            elif table.shape[axis] > 1:
                moving[axis] = shift
        shape = np.broadcast_shapes(*map(np.shape, (*places, *shifts.values())))
        if not moving or not math.prod(shape):
            return np.broadcast_to(table[tuple(places)], shape)
        table, steps = self._addressable(table, sorted(moving))
        total = self.array(0, INDEX)
        for axis, shift in moving.items():
            total = self.each("add", total, self.each("mul", shift, self.array(steps[axis], INDEX)))
        result = np.empty(shape, np.int64)
        operands = (np.broadcast_to(one, shape) for one in (table[tuple(places)], total))
        for line, bases, moves in lines(result, *operands):
            together = len(np.unique(bases >> _SHIFT)) == 1
            for part in [slice(None)] if together else [slice(k, k + 1) for k in range(len(line))]:
                if self.node_of(bases[part][0]).length:
                    line[part] = refs_to(self._looked_up(bases[part], moves[part]), len(line[part]))
                else:
                    line[part] = bases[part]
        return result

    def _addressable(self, table: Refs, axes: list[int]) -> tuple[Refs, dict[int, int]]:
        """The table with a regular step along each of `axes`, and those steps."""
        if steps := strides_of(table):
            return table, dict(enumerate(steps))
        last = range(-len(axes), 0)
        moved = np.moveaxis(table, axes, last)
        inner = moved.shape[-len(axes) :]
        columns = moved.reshape(-1, math.prod(inner))
        if len(columns) > _MOST_COLUMNS:
            columns = columns.reshape(1, -1)
        stored = np.array([refs_to(self.contiguous(column), len(column)) for column in columns])
        sizes = {axis: math.prod(inner[k + 1 :]) for k, axis in enumerate(axes)}
        return np.moveaxis(stored.reshape(moved.shape), last, axes), sizes
