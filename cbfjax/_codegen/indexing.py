"""JAX's primitives that only move elements."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from .arrays import Arrays, Refs
from .control import scan
from .operations import BOOL, INDEX

_FILL = lax.GatherScatterMode.FILL_OR_DROP


def _broadcast(x: Refs, *, shape: tuple, broadcast_dimensions: tuple, **_: object) -> Refs:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    ordered = x.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(ordered.reshape([sizes.get(k, 1) for k in range(len(shape))]), shape)


def _pad(x: Refs, value: Refs, *, padding_config: tuple) -> Refs:
    for axis, (low, high, inner) in enumerate(padding_config):
        x = np.moveaxis(x, axis, 0)
        size, before = max(len(x) * (inner + 1) - inner, 0), max(low, 0)
        padded = np.full((before + size + max(high, 0), *x.shape[1:]), value)
        padded[before : before + size : inner + 1] = x
        x = np.moveaxis(padded[max(-low, 0) : len(padded) + min(high, 0)], 0, axis)
    return x


def _slice(x: Refs, *, start_indices: tuple, limit_indices: tuple, strides: tuple | None) -> Refs:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


MOVES: dict[str, Callable[..., Refs | list[Refs]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "pad": _pad,
    "reshape": lambda x, *, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, *, dimensions: np.squeeze(x, tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "tile": lambda x, *, reps: np.tile(x, reps),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
}


def _clamped(g: Arrays, index: Refs, most: int) -> tuple[Refs, Refs]:
    """The index within 0 to `most`, and whether it was already."""
    dtype = g.dtype_of(index) if index.size else INDEX
    inside = g.each("min", index, g.array(min(most, np.iinfo(dtype).max), dtype))
    inside = g.each("max", inside, g.array(0, dtype)) if dtype.kind == "i" else inside
    place = inside if dtype == INDEX else g.each("convert", inside, dtype=INDEX)
    return place, g.each("eq", inside, index, dtype=BOOL)


def dynamic_slice(g: Arrays, x: Refs, *starts: Refs, slice_sizes: Sequence[int]) -> Refs:
    spare = np.subtract(x.shape, slice_sizes)
    shifts = {axis: _clamped(g, start, spare[axis])[0] for axis, start in enumerate(starts)}
    return g.take(x, list(np.indices(slice_sizes, sparse=True)), shifts)


def dynamic_update_slice(g: Arrays, x: Refs, update: Refs, *starts: Refs) -> Refs:
    if not update.size:
        return x
    shifts, covered = {}, g.array(True)
    grid: Sequence[np.ndarray] = np.indices(x.shape, INDEX, sparse=True)
    for axis, places in enumerate(grid):
        start = _clamped(g, starts[axis], x.shape[axis] - update.shape[axis])[0]
        within = g.each("sub", g.array(places), start)
        shifts[axis], inside = _clamped(g, within, update.shape[axis] - 1)
        covered = g.each("and", covered, inside)
    return g.each("select", covered, g.take(update, [0] * x.ndim, shifts), x)


def gather(
    g: Arrays,
    x: Refs,
    indices: Refs,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Sequence[int],
    mode: lax.GatherScatterMode,
    fill_value: float,
    **_: object,
) -> Refs:
    offsets, collapsed, indexed, own_batch, their_batch = dimension_numbers
    kept = [axis for axis in range(x.ndim) if axis not in (*collapsed, *own_batch)]
    shape = list(indices.shape[:-1])
    for at, axis in zip(offsets, kept, strict=True):
        shape.insert(at, slice_sizes[axis])
    grid = np.indices(shape, sparse=True)
    batch = [places for at, places in enumerate(grid) if at not in offsets]
    places = {axis: grid[at] for at, axis in zip(offsets, kept, strict=True)}
    places |= {axis: batch[at] for axis, at in zip(own_batch, their_batch, strict=True)}
    shifts, valid = {}, g.array(True)
    for k, axis in enumerate(indexed):
        index = np.expand_dims(indices[..., k], tuple(offsets))
        shifts[axis], inside = _clamped(g, index, x.shape[axis] - slice_sizes[axis])
        valid = g.each("and", valid, inside)
    found = np.broadcast_to(g.take(x, [places.get(k, 0) for k in range(x.ndim)], shifts), shape)
    if mode != _FILL:
        return found
    return g.each("select", valid, found, g.array(fill_value, g.dtype_of(x)))


def scatter(
    g: Arrays,
    combine: Callable[[Refs, Refs], Refs],
    x: Refs,
    indices: Refs,
    updates: Refs,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    **_params: object,
) -> Refs:
    """Each update goes where a gather with the same indices would take it from."""
    if not updates.size or not x.size:
        return x
    window, inserted, _, own_batch, _ = dimension_numbers
    widths = (updates.shape[at] for at in window)
    sizes = [1 if axis in (*inserted, *own_batch) else next(widths) for axis in range(x.ndim)]
    every = g.array(np.arange(x.size), INDEX)
    targets = gather(
        g,
        every.reshape(x.shape),
        indices,
        dimension_numbers=lax.GatherDimensionNumbers(*list[Any](dimension_numbers)),
        slice_sizes=sizes,
        mode=mode if mode == lax.GatherScatterMode.CLIP else _FILL,
        fill_value=-1,
    ).ravel()
    flat, updates = x.flatten(), updates.ravel()
    if (known := g.values(targets)) is not None:
        left = np.flatnonzero(known >= 0)
        while len(left):  # Updates of one element go in turn.
            places, firsts = np.unique(known[left], return_index=True)
            flat[places] = combine(flat[places], updates[left[firsts]])
            left = np.delete(left, firsts)
        return flat.reshape(x.shape)

    def put(state: list[Refs], item: list[Refs]) -> tuple[list[Refs], list[Refs]]:
        here = g.each("eq", every, item[0], dtype=BOOL)
        return [g.each("select", here, combine(state[0], item[1]), state[0])], []

    return scan(g, put, [flat], [targets, updates], len(updates))[0][0].reshape(x.shape)
