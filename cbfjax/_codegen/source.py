"""A jaxpr as the body of one C function: for one call, for a batch, or for a thread."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from .arrays import Arrays, Refs, refs_to, strides_of
from .batch import BatchPrinter
from .graph import Block, Node, Read
from .interpreter import run
from .keys import is_key, wrap
from .lanes import LanePrinter
from .library import most_stack, vector_widths
from .operations import Unsupported, c_type
from .printer import Body, Printer
from .schedule import Plan, plans_for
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
    values = _values(g, names, jaxpr, given)
    for name, aval, value in zip(outputs, jaxpr.out_avals, values, strict=True):
        if name:
            g.assign(_pointer(g, names, "variable", name, aval), value)
    results = [node for node in names if node.op == "variable"]
    return Printer(plans_for(g.open[0], results), names, bounded).body(g.open[0])


class Code(NamedTuple):
    body: Body
    used: set[str]  # the pointers that it reads or writes
    axes: list[list[int]]  # for each output, the order in which its axes are kept


def c_batch(
    jaxpr: core.Jaxpr,
    rows: Sequence[str | None],
    known: Mapping[int, bytes],
    most_in_lanes: int,
    whole: int | None = None,
) -> Code:
    """C that computes `count` rows of each `out[k]` from the `in[k]`, the constants coming first.

    `rows[k]` is the row of `in[k]` to use, as C in `row`; or None if all share it. Several rows
    are computed at once by vector instructions, for a function of at most `most_in_lanes`
    operations. The values of the inputs that are `known` are built in.

    The outputs after the first `whole` are watched, which needs lanes: one more input holds each
    row's slot in them, or −1 if they are not kept for it.
    """
    whole = len(jaxpr.outvars) if whole is None else whole
    g, names = Arrays(_MOST_IN_A_BATCH, batched=True), dict[Node, str]()
    avals: list[Any] = [var.aval for var in (*jaxpr.constvars, *jaxpr.invars)]

    def arguments(shared: bool) -> dict[int, Refs]:
        wanted = (k for k, row in enumerate(rows) if (row is None) == shared)
        return {k: _pointer(g, names, "argument", f"in{k}", avals[k]) for k in wanted}

    given = arguments(shared=True) | _built_in(g, known, avals)
    with g.block(repeats=True) as block:
        given |= arguments(shared=False)
        outputs = _outputs(g, names, jaxpr, [given[k] for k in range(len(rows))], whole)
    places = {f"in{k}": (f"in[{k}]", row) for k, row in enumerate(rows)}
    slot = f"(long long)((int *)in[{len(rows)}])[row]"
    for k in range(len(jaxpr.outvars)):
        places[f"out{k}"] = f"out[{k}]", "row" if k < whole else slot
    g.control("batch", g.constant(np.True_), [block])
    plans = _plans(g, outputs)
    nodes = [node for plan in plans.values() for group in plan.groups for node in group.nodes]
    for width in vector_widths() if len(nodes) <= most_in_lanes else ():
        printer = LanePrinter(plans, names, places, nodes, width, outputs.watched)
        code = _printed(printer, g, outputs)
        if code.body.stack <= most_stack():
            return code
    if outputs.watched:
        raise Unsupported("it is too large for lanes")
    return _printed(BatchPrinter(plans, names, places), g, outputs)


def c_thread(
    jaxpr: core.Jaxpr, known: Mapping[int, bytes], strides: Mapping[str, str], whole: int
) -> Code:
    """C++ that computes one row of the pointers `out0`, `out1`, … from that of `in0`, `in1`, ….

    A pointer's elements are `strides[name]` apart, or else next to each other. The outputs after
    the first `whole` are written only if `is_watched`, which the caller declares.
    """
    g, names = Arrays(_MOST_IN_A_THREAD), dict[Node, str]()
    avals: list[Any] = [var.aval for var in (*jaxpr.constvars, *jaxpr.invars)]
    given = {k: _pointer(g, names, "argument", f"in{k}", aval) for k, aval in enumerate(avals)}
    outputs = _outputs(g, names, jaxpr, list((given | _built_in(g, known, avals)).values()), whole)
    return _printed(ThreadPrinter(_plans(g, outputs), names, strides, outputs.watched), g, outputs)


class _Outputs(NamedTuple):
    nodes: list[Node]
    watched: set[Node]
    axes: list[list[int]]


def _outputs(
    g: Arrays, names: dict[Node, str], jaxpr: core.Jaxpr, given: list[Refs], whole: int
) -> _Outputs:
    """What a `scan` stacks into a watched output goes straight there, and takes no stack."""
    nodes, axes = [], []
    values = _values(g, names, jaxpr, given)
    for k, (var, value) in enumerate(zip(jaxpr.outvars, values, strict=True)):
        order = _order_in_memory(g, value) if k >= whole else None
        if order is None or g.node_of(value.flat[0]) in names:
            order = list(range(value.ndim))
            g.assign(_pointer(g, names, "variable", f"out{k}", var.aval), value)
        else:
            names[g.node_of(value.flat[0])] = f"out{k}"
        nodes.append(next(reversed(names)))
        axes.append(order)
    return _Outputs(nodes, set(nodes[whole:]), axes)


def _plans(g: Arrays, outputs: _Outputs) -> dict[Block, Plan]:
    plans = plans_for(g.open[0], outputs.nodes)
    nodes = (node for plan in plans.values() for group in plan.groups for node in group.nodes)
    if outputs.watched and any(arg.node in outputs.watched for one in nodes for arg in one.args):
        raise Unsupported("it reads what is kept only for some rows")
    return plans


def _printed(printer: Printer, g: Arrays, outputs: _Outputs) -> Code:
    body = printer.body(g.open[0])
    used = {printer.memory[node] for node in printer.used & printer.pointers}
    return Code(body, used, outputs.axes)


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


def _pointer(g: Arrays, names: dict[Node, str], op: str, name: str, aval: Any) -> Refs:
    if op == "argument" and is_key(aval.dtype):
        words = jax.eval_shape(jax.random.key_data, jax.ShapeDtypeStruct(aval.shape, aval.dtype))
        return wrap(g, _pointer(g, names, op, name, words), aval.dtype)
    c_type(aval.dtype)
    node = g.add(op, aval.dtype, size := math.prod(aval.shape), (), [])
    names[node] = name
    return refs_to(Read(node, 0, 1), size).reshape(aval.shape)


def _values(
    g: Arrays, names: dict[Node, str], jaxpr: core.Jaxpr | core.ClosedJaxpr, given: list[Refs]
) -> list[Refs]:
    with np.errstate(all="ignore"):
        values = run(g, jaxpr, *given)
    if jaxpr.effects:
        raise Unsupported(f"it has side effects: {', '.join(map(str, jaxpr.effects))}")
    # An output may be the memory of an input, so none is copied straight from one.
    return [
        g.each("copy", value) if g.nodes_of(value) & names.keys() else value for value in values
    ]
