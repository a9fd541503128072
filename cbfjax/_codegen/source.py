"""A jaxpr as the body of one C function: for one call, for a batch, or for a thread."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from .arrays import Arrays, Refs, refs_to, strides_of
from .batch import BatchPrinter
from .graph import Node, Read
from .interpreter import run
from .keys import is_key, wrap
from .lanes import LanePrinter
from .library import most_stack
from .operations import Unsupported, c_type
from .printer import Body, Printer
from .schedule import plans_for
from .thread import ThreadPrinter

_MOST_NODES, _MOST_IN_A_BATCH, _MOST_IN_A_THREAD = 2_000_000, 200_000, 600_000


def c_body(
    jaxpr: core.ClosedJaxpr,
    inputs: Sequence[str],
    outputs: Sequence[str | None],
    bounded: bool = False,
) -> Body:
    """C99 that reads the pointers `inputs`, and then writes the pointers `outputs`.

    Arrays are flat, in C's order. An output that is None is not computed. If `bounded`, each loop
    has a fixed bound, and one that is cut short by it sets `overran`, which the caller declares.
    """
    g, names = Arrays(_MOST_NODES), dict[Node, str]()
    pairs = zip(inputs, jaxpr.in_avals, strict=True)
    given = [_pointer(g, names, "argument", name, aval) for name, aval in pairs]
    results = _computed(g, names, jaxpr, given, outputs)
    return Printer(plans_for(g.open[0], results), names, bounded).body(g.open[0])


def c_batch(
    jaxpr: core.Jaxpr, rows: Sequence[str | None], known: Mapping[int, bytes], most_in_lanes: int
) -> Body:
    """C that computes `count` rows of each `out[k]` from the `in[k]`, the constants coming first.

    `rows[k]` is the row of `in[k]` to use, as C in `row`; or None if all share it. Several rows
    are computed at once by AVX2's instructions, for a function of at most `most_in_lanes`
    operations. The values of the inputs that are `known` are built in.
    """
    g, names = Arrays(_MOST_IN_A_BATCH, batched=True), dict[Node, str]()
    avals: list[Any] = [var.aval for var in (*jaxpr.constvars, *jaxpr.invars)]

    def arguments(shared: bool) -> dict[int, Refs]:
        wanted = (k for k, row in enumerate(rows) if (row is None) == shared)
        return {k: _pointer(g, names, "argument", f"in{k}", avals[k]) for k in wanted}

    given = arguments(shared=True) | _built_in(g, known, avals)
    with g.block(repeats=True) as block:
        given |= arguments(shared=False)
        outputs = [f"out{k}" for k in range(len(jaxpr.outvars))]
        results = _computed(g, names, jaxpr, [given[k] for k in range(len(rows))], outputs)
    places = {f"in{k}": (f"in[{k}]", row) for k, row in enumerate(rows)}
    places |= {name: (f"out[{k}]", "row") for k, name in enumerate(outputs)}
    g.control("batch", g.constant(np.True_), [block])
    plans = plans_for(g.open[0], results)
    nodes = [node for plan in plans.values() for group in plan.groups for node in group.nodes]
    if len(nodes) <= most_in_lanes and all(node.op != "bitcast" for node in nodes):
        body = LanePrinter(plans, names, places, nodes).body(g.open[0])
        if body.stack <= most_stack():
            return body
    return BatchPrinter(plans, names, places).body(g.open[0])


class Thread(NamedTuple):
    body: Body
    used: set[str]  # the pointers that it reads or writes
    axes: dict[str, list[int]]  # for each output, the order in which its axes are kept


def c_thread(
    jaxpr: core.Jaxpr,
    known: Mapping[int, bytes],
    strides: Mapping[str, str],
    watched: Collection[str] = (),
) -> Thread:
    """C++ that computes one row of the pointers `out0`, `out1`, … from that of `in0`, `in1`, ….

    A pointer's elements are `strides[name]` apart, or else next to each other. The outputs that
    are `watched` are written only if `is_watched`, which the caller declares. Those that a `scan`
    stacks are written as it goes, so the thread's memory does not grow with their length.
    """
    g, names = Arrays(_MOST_IN_A_THREAD), dict[Node, str]()
    avals: list[Any] = [var.aval for var in (*jaxpr.constvars, *jaxpr.invars)]
    given = [_pointer(g, names, "argument", f"in{k}", aval) for k, aval in enumerate(avals)]
    for k, value in _built_in(g, known, avals).items():
        given[k] = value
    axes = {}
    for k, (var, value) in enumerate(zip(jaxpr.outvars, _values(g, jaxpr, given), strict=True)):
        order = _order_in_memory(g, value) if (name := f"out{k}") in watched else None
        if order is None or g.node_of(value.flat[0]) in names:
            order = list(range(value.ndim))
            g.assign(_pointer(g, names, "variable", name, var.aval), value)
        else:
            names[g.node_of(value.flat[0])] = name
        axes[name] = order
    plans = plans_for(g.open[0], [node for node in names if node.op == "variable"])
    printer = ThreadPrinter(plans, names, strides, watched)
    body = printer.body(g.open[0])
    return Thread(body, {names[node] for node in printer.used & names.keys()}, axes)


def _order_in_memory(g: Arrays, value: Refs) -> list[int] | None:
    """None, unless the array is the whole of one variable."""
    if value.size < 2 or not (steps := strides_of(value)):
        return None
    node, order = g.node_of(value.flat[0]), np.argsort(np.negative(steps)).tolist()
    whole = refs_to(Read(node, 0, 1), node.length)
    is_whole = node.op == "variable" and np.array_equal(value.transpose(order).ravel(), whole)
    return order if is_whole else None


def _built_in(g: Arrays, known: Mapping[int, bytes], avals: list[Any]) -> dict[int, Refs]:
    return {
        k: g.array(np.frombuffer(value, avals[k].dtype).reshape(avals[k].shape))
        for k, value in known.items()
    }


def _values(g: Arrays, jaxpr: Any, given: list[Refs]) -> list[Refs]:
    with np.errstate(all="ignore"):
        values = run(g, jaxpr, *given)
    if jaxpr.effects:
        raise Unsupported(f"it has side effects: {', '.join(map(str, jaxpr.effects))}")
    return values


def _pointer(g: Arrays, names: dict[Node, str], op: str, name: str, aval: Any) -> Refs:
    if op == "argument" and is_key(aval.dtype):
        words = jax.eval_shape(jax.random.key_data, jax.ShapeDtypeStruct(aval.shape, aval.dtype))
        return wrap(g, _pointer(g, names, op, name, words), aval.dtype)
    c_type(aval.dtype)
    node = g.add(op, aval.dtype, size := math.prod(aval.shape), (), [])
    names[node] = name
    return refs_to(Read(node, 0, 1), size).reshape(aval.shape)


def _computed(
    g: Arrays, names: dict[Node, str], jaxpr: Any, given: list[Refs], outputs: Sequence[str | None]
) -> list[Node]:
    values = _values(g, jaxpr, given)
    # An output may be the memory of an input, so none is copied straight from one.
    values = [
        g.each("copy", value) if g.nodes_of(value) & names.keys() else value for value in values
    ]
    for name, var, value in zip(
        outputs, getattr(jaxpr, "jaxpr", jaxpr).outvars, values, strict=True
    ):
        if name:
            g.assign(_pointer(g, names, "variable", name, var.aval), value)
    return [node for node in names if node.op == "variable"]
