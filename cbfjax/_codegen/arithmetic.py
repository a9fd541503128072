"""JAX's primitives that compute: on each element, or along axes."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jax import lax

from .arrays import Arrays, Refs, loop_axis
from .control import scan
from .operations import BOOL, c_type

REDUCTIONS = {
    "reduce_and": "and",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_or": "or",
    "reduce_prod": "mul",
    "reduce_sum": "add",
    "reduce_xor": "xor",
}


def convert(g: Arrays, x: Refs, dtype: np.dtype) -> Refs:
    c_type(dtype)
    old = g.dtype_of(x)
    if old == dtype or not x.size:
        return x
    if dtype == BOOL:
        return g.each("ne", x, g.array(0, old), dtype=BOOL)
    if old.kind != "f" or dtype.kind == "f":
        return g.each("convert", x, dtype=dtype)
    # XLA saturates, and takes NaN to 0. In C both are undefined.
    limits = np.iinfo(dtype)
    above = g.each("le", g.array(limits.max + 1.0, old), x, dtype=BOOL)
    below = g.each("le", x, g.array(limits.min, old), dtype=BOOL)
    unfit = g.each("or", g.each("or", above, below), g.each("ne", x, x, dtype=BOOL))
    whole = g.each("convert", g.each("select", unfit, g.array(0, old), x), dtype=dtype)
    whole = g.each("select", below, g.array(limits.min, dtype), whole)
    return g.each("select", above, g.array(limits.max, dtype), whole)


def divide_whole(g: Arrays, op: str, a: Refs, b: Refs) -> Refs:
    """With XLA's results where C has none: by 0, and of the least integer by −1."""
    dtype = g.dtype_of(b)
    all_ones = g.array(~np.zeros((), dtype))
    by_zero = g.each("eq", b, g.array(0, dtype), dtype=BOOL)
    flips = g.each("eq", b, all_ones, dtype=BOOL) if dtype.kind == "i" else g.array(False)
    safe = g.each("select", g.each("or", by_zero, flips), g.array(1, dtype), b)
    if op == "rem":
        return g.each("select", by_zero, a, g.each("remainder", a, safe))
    quotient = g.each("select", flips, g.each("neg", a), g.each("quotient", a, safe))
    return g.each("select", by_zero, all_ones, quotient)


def shift(g: Arrays, op: str, a: Refs, b: Refs) -> Refs:
    dtype, signed = g.dtype_of(a), op == "shift_right_arithmetic"
    unsigned = np.dtype(f"u{dtype.itemsize}")
    used = np.dtype(f"i{dtype.itemsize}") if signed else unsigned
    count, most = convert(g, b, unsigned), g.array(8 * dtype.itemsize - 1, unsigned)
    way = op if op == "shift_left" else "shift_right"
    moved = g.each(way, convert(g, a, used), convert(g, g.each("min", count, most), used))
    if not signed:
        moved = g.each("select", g.each("le", count, most, dtype=BOOL), moved, g.array(0, used))
    return convert(g, moved, dtype)


def select(g: Arrays, which: Refs, *cases: Refs) -> Refs:
    chosen, dtype = cases[0], g.dtype_of(which)
    for k, case in enumerate(cases[1:], 1):
        here = which if dtype == BOOL else g.each("le", g.array(k, dtype), which, dtype=BOOL)
        chosen = g.each("select", here, case, chosen)
    return chosen


def reduce(
    g: Arrays,
    combine: Callable[..., list[Refs]],
    xs: Sequence[Refs],
    axes: Sequence[int],
    start: Sequence[Refs] | None = None,
) -> list[Refs]:
    """From the first element to the last. Only an array with no elements needs a `start`."""
    looped = loop_axis(xs[0].shape) in axes
    xs = [np.moveaxis(x, sorted(axes), range(len(axes))) for x in xs]
    whole, kept = xs[0].shape, xs[0].shape[len(axes) :]
    count = math.prod(whole[: len(axes)])
    xs = [x.reshape(count, *kept) for x in xs]
    if start is None:
        state, xs, count = [x[0, ...] for x in xs], [x[1:] for x in xs], count - 1
    else:
        state = [np.broadcast_to(one, kept) for one in start]
    if not count or not math.prod(kept):
        return state
    # Across vectors, the steps join the loop that made them.
    across = not looped or count < 8
    return scan(g, lambda old, new: (combine(*old, *new), []), state, xs, count, across)[0]


def reduce_by(g: Arrays, op: str, x: Refs, axes: Sequence[int], dtype: np.dtype) -> Refs:
    start = None if x.size else [g.array(_identity(op, dtype), dtype)]
    if len(axes) > 1 and x.size and (long := loop_axis(x.shape)) is not None and long in axes:
        others = [axis for axis in axes if axis != long]  # These take no loop of their own.
        x, axes = reduce_by(g, op, x, others, dtype), [long - sum(one < long for one in others)]
    return reduce(g, lambda a, b: [g.each(op, a, b)], [x], axes, start)[0]


def _identity(op: str, dtype: np.dtype) -> float | np.ndarray:
    """The result for no elements."""
    if op not in ("and", "min", "max"):
        return op == "mul"
    if dtype.kind == "b":
        return op != "max"
    if op == "and":
        return ~np.zeros((), dtype)
    if dtype.kind == "f":
        return np.inf if op == "min" else -np.inf
    return np.iinfo(dtype).max if op == "min" else np.iinfo(dtype).min


def dot_general(
    g: Arrays, a: Refs, b: Refs, dimension_numbers: lax.DotDimensionNumbers, dtype: np.dtype
) -> Refs:
    summed, batch = dimension_numbers
    shared, count = len(batch[0]), len(summed[0])
    a, b = (
        np.moveaxis(convert(g, x, dtype), (*first, *last), (*range(shared), *range(-count, 0)))
        for x, first, last in zip((a, b), batch, summed, strict=True)
    )
    after_a, free_in_b = a.ndim - count, b.ndim - shared - count
    a = np.expand_dims(a, tuple(range(after_a, after_a + free_in_b)))
    products = g.each("mul", a, np.expand_dims(b, tuple(range(shared, after_a))))
    return reduce_by(g, "add", products, range(a.ndim - count, a.ndim), dtype)
