"""Branches and loops over arrays."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .arrays import Arrays, Refs, loop_axis, strides_of
from .graph import Block, number
from .operations import BOOL, INDEX

Step = Callable[[list[Refs], list[Refs]], tuple[list[Refs], list[Refs]]]

_MOST_UNROLLED = 1500  # statements that a short loop may grow to
_SPARE_TRIPS = 1000


def branch(g: Arrays, index: Refs, cases: Sequence[Callable[[], list[Refs]]]) -> list[Refs]:
    if (known := g.values(index)) is not None:
        return cases[int(np.clip(known, 0, len(cases) - 1))]()
    results, blocks = list[Refs](), list[Block]()
    for case in cases:
        with g.block(repeats=False) as block:
            values = case()
            if not blocks:
                with _outside(g):
                    results = _variables_for(g, values)
            for result, value in zip(results, values, strict=True):
                g.assign(result, value)
        blocks.append(block)
    g.control("branch", g.element(index.item()), blocks)
    return results


def while_loop(
    g: Arrays,
    holds: Callable[[list[Refs]], Refs],
    step: Callable[[list[Refs]], list[Refs]],
    start: list[Refs],
    longest: int,
) -> list[Refs]:
    """`longest` is the longest axis of any array that the loop could be running through."""
    state, going = _started(g, start), g.variable((), BOOL)
    with _loop(g, state) as test:
        g.assign(going, condition := holds(state))
    with _loop(g, state) as body:
        _update(g, state, after := step(state))
    counters = {
        old.item(): (g.values(first), g.node_of(new.item()))
        for old, first, new in zip(state, start, after, strict=True)
        if not old.ndim and g.dtype_of(old).kind == "i"
    }
    # A counter that rises by one to a constant bounds the loop. Failing that, the bound is a cap.
    tests, proved, cap = [g.node_of(condition.item())], [], longest
    while tests:
        node = tests.pop()
        tests += [arg.node for arg in node.args if node.op == "and"]
        if node.op not in ("lt", "le") or (limit := number(node.args[1])) is None:
            continue
        for ref, (first, new) in counters.items():
            if node.args[0] == (counter := g.element(ref)):
                cap, one = max(cap, int(limit)), g.constant(limit.dtype.type(1))
                if first is not None and new.op == "add" and set(new.args) == {counter, one}:
                    proved.append(max(int(limit) - int(first) + (node.op == "le"), 0))
    bound = (min(proved), True) if proved else (cap + _SPARE_TRIPS, False)
    g.control("while", g.element(going.item()), [test, body], bound)
    return state


def scan(
    g: Arrays,
    step: Step,
    carry: list[Refs],
    xs: list[Refs],
    length: int,
    unroll: bool | None = None,
) -> tuple[list[Refs], list[Refs]]:
    """As `lax.scan`, for a length of 1 or more. By default it is written out if that is short."""
    if unroll or length == 1 or (unroll is None and loop_axis((length,)) is None):
        state, rows, before = carry, [], len(g.nodes)
        for k in range(length):
            state, row = step(state, [x[k, ...] for x in xs])
            rows.append(row)
            large = (len(g.nodes) - before) * length > _MOST_UNROLLED * (k + 1)
            if not unroll and k + 1 < length and large:
                break  # Nothing uses what was written, so it is dropped.
        else:
            return state, [np.stack(column) for column in zip(*rows, strict=True)]

    state, trip = _started(g, carry), g.variable((), INDEX)
    with _loop(g, [*state, trip]) as body:
        items = [g.take(x, [0, *np.indices(x.shape[1:], sparse=True)], {0: trip}) for x in xs]
        after, row = step(state, items)
        with _outside(g):
            ys = [g.buffer((length, *y.shape), g.dtype_of(y)) for y in row]
        for stacked, y in zip(ys, row, strict=True):
            if y.size and (steps := strides_of(stacked)):
                g.assign(stacked[0, ...], y, g.each("mul", trip, g.array(steps[0], INDEX)))
        _update(g, state, after)
    g.control("repeat", g.element(trip.item()), [body], length)
    return state, ys


def _variables_for(g: Arrays, values: list[Refs]) -> list[Refs]:
    return [g.variable(value.shape, g.dtype_of(value)) for value in values]


def _started(g: Arrays, values: list[Refs]) -> list[Refs]:
    state = _variables_for(g, values)
    for variable, value in zip(state, values, strict=True):
        g.assign(variable, value)
    return state


def _update(g: Arrays, state: list[Refs], values: list[Refs]) -> None:
    """All at once: a value that is another part of the old state is copied first."""
    old = np.concatenate([np.zeros(0, np.int64), *(variable.ravel() for variable in state)])
    values = [
        g.each("copy", value) if np.isin(value[value != variable], old).any() else value
        for variable, value in zip(state, values, strict=True)
    ]
    for variable, value in zip(state, values, strict=True):
        g.assign(variable, value)


@contextlib.contextmanager
def _loop(g: Arrays, state: list[Refs]) -> Iterator[Block]:
    changing = {g.node_of(ref) for variable in state for ref in variable.ravel().tolist()}
    with g.block(repeats=True) as block:
        for node in changing:
            node.depth += 1
        yield block
        for node in changing:
            node.depth -= 1


@contextlib.contextmanager
def _outside(g: Arrays) -> Iterator[None]:
    inner = g.open.pop()
    yield
    g.open.append(inner)
