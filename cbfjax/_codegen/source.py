"""A jaxpr as the body of one C function: for one call, or for a batch."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from .arrays import Arrays, Refs, refs_to
from .batch import BatchPrinter
from .graph import Node, Read
from .interpreter import run
from .lanes import LanePrinter
from .library import most_stack
from .operations import Unsupported, c_type
from .printer import Body, Printer
from .schedule import plans_for

_MOST_NODES, _MOST_IN_A_BATCH = 2_000_000, 200_000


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

    given = arguments(shared=True)
    for k, value in known.items():
        given[k] = g.array(np.frombuffer(value, avals[k].dtype).reshape(avals[k].shape))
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


def _pointer(g: Arrays, names: dict[Node, str], op: str, name: str, aval: Any) -> Refs:
    c_type(aval.dtype)
    node = g.add(op, aval.dtype, size := math.prod(aval.shape), (), [])
    names[node] = name
    return refs_to(Read(node, 0, 1), size).reshape(aval.shape)


def _computed(
    g: Arrays, names: dict[Node, str], jaxpr: Any, given: list[Refs], outputs: Sequence[str | None]
) -> list[Node]:
    with np.errstate(all="ignore"):
        values = run(g, jaxpr, *given)
    if jaxpr.effects:
        raise Unsupported(f"it has side effects: {', '.join(map(str, jaxpr.effects))}")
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
