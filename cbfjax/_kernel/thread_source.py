"""A thread's code, and how its operands and results are laid out as a kernel's arguments."""

import collections
import hashlib
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from .._codegen import Unsupported, c_thread, is_key, most_stack, stored_type
from .._linalg import MOST_ELEMENTS
from .generated import Batches, Known, rows_of
from .operations import check_products

_MOST_STATEMENTS = 250_000


class Source(NamedTuple):
    """It serves any filter's numbers, and any number of rows.

    Its arguments are the batch's sizes, each row's slot, the `packs`, the inputs `apart`, and the
    `outputs`. Each input and output is a matrix with a column for each of its rows.
    """

    text: str
    types: tuple[tuple[str, str, int], ...]  # each argument's name, dtype and dimensions
    batches: Batches
    packs: list[list[int]]  # small inputs that all rows share, of one dtype each, end to end
    apart: list[int]
    outputs: list[int]  # the results that are not empty
    results: list[jax.ShapeDtypeStruct]
    axes: list[list[int]]  # for each result, the order in which its axes are kept
    whole: int

    @property
    def name(self) -> str:
        return "cbfjax_" + hashlib.sha256(repr((self.text, self.types)).encode()).hexdigest()[:32]


_sources: weakref.WeakKeyDictionary[core.Jaxpr, dict[tuple, Source]] = weakref.WeakKeyDictionary()


def source_for(jaxpr: core.Jaxpr, batches: Batches, known: Known, whole: int) -> Source:
    """The first `whole` results are kept for every row, and the rest only for rows with a slot.

    Raises `Unsupported` with the reason if it cannot be a thread.
    """
    made = _sources.setdefault(jaxpr, {})
    if (key := (batches, known, whole)) not in made:
        made[key] = _source(jaxpr, *key)
    return made[key]


def _source(jaxpr: core.Jaxpr, batches: Batches, known: Known, whole: int) -> Source:
    check_products(jaxpr)
    rows = rows_of(batches)
    results = [f"out{k}" for k in range(len(jaxpr.outvars))]
    watched = results[whole:]
    moving = [*(f"in{k}" for k, row in enumerate(rows) if row), *results]
    strides = {name: f"(long long)a_{name}.shape[1]" for name in moving}
    thread = c_thread(jaxpr, dict(known), strides, whole)
    # For Warp's CPU back end. A GPU refuses too large a kernel itself, and then JAX runs.
    if thread.body.stack > (most := most_stack()):
        raise Unsupported(f"a thread needs {thread.body.stack:,} bytes of stack, past {most:,}")
    if thread.body.statements + thread.body.constants // 10 > _MOST_STATEMENTS:
        raise Unsupported("its kernel would take longer to compile than it saves")

    lines, types = ["const int *sizes = a_sizes.data;"], [("a_sizes", "int32", 1)]
    types.append(("a_slots", "int32", 1))
    if watched:
        lines.append("const int slot = a_slots.data[row]; const bool is_watched = slot >= 0;")

    def point(name: str, dtype: np.dtype, array: str, start: object) -> None:
        kind = "const " * name.startswith("in") + stored_type(dtype)
        lines.append(f"{kind} *{name} = ({kind} *){array}.data + ({start});")

    avals = [_stored(var.aval) for var in (*jaxpr.constvars, *jaxpr.invars)]
    packs, apart = collections.defaultdict[np.dtype, list[int]](list), list[int]()
    for k, aval in enumerate(avals):
        if f"in{k}" in thread.used:
            (apart if rows[k] or aval.size > MOST_ELEMENTS else packs[aval.dtype]).append(k)
    for dtype, pack in packs.items():
        types.append((f"a_{dtype}", str(dtype), 2))
        for k, end in zip(pack, np.cumsum([avals[k].size for k in pack]), strict=True):
            point(f"in{k}", dtype, f"a_{dtype}", end - avals[k].size)
    for k in apart:
        types.append((f"a_in{k}", str(avals[k].dtype), 2))
        point(f"in{k}", avals[k].dtype, f"a_in{k}", rows[k] or 0)
    outputs = [k for k, name in enumerate(results) if name in thread.used]
    for k in outputs:
        name, dtype = results[k], jaxpr.outvars[k].aval.dtype  # type: ignore[attr-defined]
        types.append((f"a_{name}", str(dtype), 2))
        point(name, dtype, f"a_{name}", "is_watched ? slot : 0" if name in watched else "row")
    text = "\n".join([*lines, thread.body.text])
    shapes = [_stored(var.aval) for var in jaxpr.outvars]
    places = list(packs.values()), apart, outputs
    return Source(text, tuple(types), batches, *places, shapes, thread.axes, whole)


def _stored(aval: Any) -> jax.ShapeDtypeStruct:
    shape = jax.ShapeDtypeStruct(aval.shape, aval.dtype)
    return jax.eval_shape(jax.random.key_data, shape) if is_key(aval.dtype) else shape
