"""One row of a batch as a thread, in the C++ that both CUDA and Warp's CPU back end compile.

An array that has rows is kept with its rows last, so neighbouring threads use neighbouring memory.
"""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from .graph import Block, Node
from .operations import c_type, literal
from .printer import Body, Printer
from .schedule import Plan
from .sine import single_sine

_PRELUDE = """\
#ifdef __clang__
#pragma clang diagnostic ignored "-Weverything"
#else
#pragma nv_diag_suppress 39, 177, 186, 221, 222, 550
#endif
#define sinf(x) sine(x, 0)
#define cosf(x) sine(x, 1)
#define tanf(x) (sine(x, 0) / sine(x, 1))
"""
_POSTLUDE = "#undef sinf\n#undef cosf\n#undef tanf\n"
# Warp's CPU back end declares none of these.
_UNDECLARED = "acosh", "asinh", "atanh", "expm1", "log1p", "nextafter"


class ThreadPrinter(Printer):
    """`strides` is C for each pointer with rows. `watched` are written only if `is_watched`."""

    def __init__(
        self,
        plans: dict[Block, Plan],
        pointers: dict[Node, str],
        strides: Mapping[str, str],
        watched: Collection[Node],
    ) -> None:
        super().__init__(plans, pointers, bounded=False)
        self.strides = {node: strides[name] for node, name in pointers.items() if name in strides}
        self.watched = watched

    def body(self, top: Block) -> Body:
        body = super().body(top)
        missing = [n + f for n in _UNDECLARED for f in ("", "f") if f" {n}{f}(" in body.text]
        builtins = "".join(f"#define {name} __builtin_{name}\n" for name in missing)
        prelude = f"{_PRELUDE}#ifndef __CUDACC__\n{builtins}#endif\n{single_sine()}"
        return body._replace(text=prelude + body.text + _POSTLUDE)

    def unused(self) -> list[str]:
        return []

    def table(self, node: Node) -> Iterator[str]:
        if _is_finite(node):
            yield from super().table(node)
            return
        # NVRTC has no constant for an infinity or a NaN, so such a table is given by its bits.
        bits = node.data.view(f"u{node.dtype.itemsize}")
        fields = f"{c_type(bits.dtype)} bits[{len(bits)}]; {c_type(node.dtype)} real[{len(bits)}];"
        values = ", ".join(map(literal, bits))
        yield f"static const union {{ {fields} }} {self.memory[node]} = {{{{{values}}}}};"

    def element(self, node: Node, place: str) -> str:
        if node.op == "constant" and not _is_finite(node):
            return f"{self.memory[node]}.real[{place}]"
        stride = self.strides.get(node)
        return super().element(node, place if stride is None else f"({place}) * {stride}")

    def write(self, node: Node) -> str:
        return "if (is_watched) " * (node.data.node in self.watched) + super().write(node)


def _is_finite(table: Node) -> bool:
    return bool(np.isfinite(table.data).all())
