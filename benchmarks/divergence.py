"""How many of a warp's 32 threads are at work, from the branches and loop trips of each.

Threads share a visit to a block if they came by the same branches, in the same trip of each loop.
They are taken to join again after each branch and loop, and each operation to cost the same.
"""

import ctypes
from unittest import mock

import jax
import numpy as np

from cbfjax._codegen import c_batch, load, source
from cbfjax._codegen.batch import BatchPrinter
from cbfjax._kernel.loop import flat_trace

WARP = 32
_PROGRAM = """\
#include <math.h>
#include <stdlib.h>
#include <string.h>
typedef unsigned long long word;
enum {{ SIZE = 1 << 25 }};
double useful, issued;
static word *seen, kept;

static word visit(word from, word block, word trip, double work) {{
  word path = (from ^ block * 0x9e3779b97f4a7c15ull ^ trip << 40) * 0xff51afd7ed558ccdull;
  path = (path ^ path >> 32) * 0xc4ceb9fe1a85ec53ull;
  path = path ^ path >> 29 | 1;
  word place = path >> 1 & SIZE - 1;
  while (seen[place] && seen[place] != path) place = place + 1 & SIZE - 1;
  if (!seen[place]) issued += work, kept++;
  if (kept > SIZE / 2) abort();
  seen[place] = path;
  useful += work;
  return path;
}}

void warp(void **in, void **out, long long count) {{
  seen = calloc(SIZE, sizeof *seen), kept = 0;
{body}
  free(seen);
}}
"""


class CountingPrinter(BatchPrinter):
    def block(self, block):
        nodes = [node for group in self.plans[block].groups for node in group.nodes]
        numbers = {one: k for k, one in enumerate(self.plans)}
        if (owner := block.owner) is not None:
            own, work = numbers[block], sum(max(node.length, 1) for node in nodes)
            is_row = owner.op == "batch"
            way = "0, 0, 0" if is_row else f"path{numbers[owner.block]}, {own}, trips{own}++"
            yield f"const word path{own} = visit({way}, {work});"
        yield from (f"word trips{numbers[one]} = 0;" for node in nodes for one in node.blocks)
        yield from super().block(block)


def busy_share(function, shared, rows):
    """For `function(shared, row)`, with the rows in warps of 32."""
    first, columns = jax.tree.map(lambda column: column[0], rows), jax.tree.leaves(rows)
    jaxpr, operands, _, known = flat_trace(function, (shared, first))
    common = [np.array(one, order="C") for one in operands[: len(operands) - len(columns)]]
    with (
        mock.patch.object(source, "BatchPrinter", CountingPrinter),
        mock.patch.object(source, "_MOST_IN_A_BATCH", source._MOST_IN_A_THREAD),
    ):
        body = c_batch(jaxpr, [None] * len(common) + ["row"] * len(columns), dict(known), 0).body
    library = load(_PROGRAM.format(body=body.text), "-O0")
    totals = [ctypes.c_double.in_dll(library, name) for name in ("useful", "issued")]
    for total in totals:
        total.value = 0

    def pointers(arrays):
        return (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))

    for start in range(0, len(columns[0]), WARP):
        own = [np.array(column[start : start + WARP], order="C") for column in columns]
        results = [np.empty((WARP, *var.aval.shape), var.aval.dtype) for var in jaxpr.outvars]
        library.warp(pointers([*common, *own]), pointers(results), ctypes.c_longlong(len(own[0])))
    return totals[0].value / totals[1].value / WARP
