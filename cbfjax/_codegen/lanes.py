"""A loop over a batch, with a row in each lane of a vector, in GCC's and Clang's dialect of C.

A value that differs between rows is a vector, and a boolean is a mask of all ones or all zeros. The
lanes go together into each branch and loop that any of them needs, and a mask keeps the others
from writing. Every index was clamped, so an idle lane reads nothing that it should not.
"""

from collections.abc import Collection, Iterator

import numpy as np

from .batch import BatchPrinter, Places
from .graph import Block, Node, Read
from .operations import BOOL, INDEX, c_type, expression
from .printer import Body, braced
from .schedule import Plan
from .sine import sine_macro

_PRELUDE = """\
#define SPLAT(T, x) ((T){{{splat}}})
#define MASK(x) __builtin_convertvector(x, mask)
#define SELECT(m, a, b) ((__typeof__(+(a)))BLEND(m, a, b))
#define ABS(x) ((real)((mask)(x) & ~(mask)SPLAT(real, -0.0f)))
#define WRAP(x) {wrap}
"""
_BY_WIDTH = {  # in bytes: AVX2, and AVX-512 as GCC spells it
    32: """\
#define BLEND(m, a, b) __builtin_ia32_blendvp{p}256((real)(b), (real)(a), (real)(m))
#define ANY(m) __builtin_ia32_movmskp{p}256((real)(m))
#define SQRT(x) __builtin_ia32_sqrtp{p}256(x)
""",
    64: """\
typedef int words __attribute__((vector_size(64)));
#define BLEND(m, a, b) __builtin_ia32_pternlogd512_mask((words)(m), (words)(a), (words)(b), 202, -1)
#define ANY(m) __builtin_ia32_cvtd2mask512((words)(m))
#define SQRT(x) __builtin_ia32_sqrtp{p}512_mask(x, x, -1, 4)
""",
}
# For the types that are as wide as a mask. Any other operation is done a lane at a time.
_ALL = {
    "copy": "{0}",
    "select": "SELECT({0}, {1}, {2})",
    "eq": "MASK({0} == {1})",
    "ne": "MASK({0} != {1})",
}
_ORDERED = _ALL | {"lt": "MASK({0} < {1})", "le": "MASK({0} <= {1})"}
_BITS = {"and": "{0} & {1}", "or": "{0} | {1}", "xor": "{0} ^ {1}", "not": "~{0}"}
_SUMS = {"add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}", "neg": "-{0}"}
# For unsigned numbers of any width, which are most of a random draw.
_UNSIGNED = _BITS | _SUMS | {"shift_left": "{0} << {1}", "shift_right": "{0} >> {1}"}
_GREATER, _LESS = (f"SELECT(MASK({{0}} {sign} {{1}}), {{0}}, {{1}})" for sign in "><")
_FORMS = {
    "b": _ALL | _BITS,
    "i": _ORDERED | _BITS | _SUMS | {"max": _GREATER, "min": _LESS},
    "f": _ORDERED
    | _SUMS
    | {
        "div": "{0} / {1}",
        "abs": "ABS({0})",
        "sqrt": "SQRT({0})",
        "sin": "SINE({0}, 0, sin)",
        "cos": "SINE({0}, 1, cos)",
        "is_finite": "MASK(ABS({0}) < SPLAT(real, INFINITY))",
        "max": "SELECT(MASK({0} > {1}) | MASK({0} != {0}), {0}, {1})",
        "min": "SELECT(MASK({0} < {1}) | MASK({0} != {0}), {0}, {1})",
        "known_max": _GREATER,
        "known_min": _LESS,
    },
}


class LanePrinter(BatchPrinter):
    def __init__(
        self,
        plans: dict[Block, Plan],
        pointers: dict[Node, str],
        places: Places,
        nodes: list[Node],
        width: int,
        watched: Collection[Node] = (),
    ) -> None:
        """What is `watched` goes straight to memory, for the rows whose own row is not negative."""
        super().__init__(plans, pointers, places)
        self.watched, self.width = watched, width
        single = any(node.dtype == np.float32 for node in pointers)
        self.real, self.whole = map(np.dtype, ("f4", "i4") if single else ("f8", "i8"))
        self.lanes = range(width // self.real.itemsize)
        self.types = {self.real: "real", self.whole: "mask", BOOL: "mask", INDEX: "mask"}
        self.varying = _varying(nodes, {node for node, (_, row) in self.places.items() if row})
        self.masks: dict[Block, str | None] = {}
        self.mask: str | None = None  # of the lanes that are at work, unless all are

    def body(self, top: Block) -> Body:
        body, single = super().body(top), self.real == np.float32
        prelude = (_PRELUDE + _BY_WIDTH[self.width]).format(
            splat=", ".join("x" for _ in self.lanes),
            p="s" if single else "d",
            wrap="(x)" if single else "((((x) + 0x80000000ll) & 0xffffffffll) - 0x80000000ll)",
        )
        for dtype, name in self.types.items():
            if name != "mask" or dtype == self.whole:
                size = dtype.itemsize * len(self.lanes)
                prelude += f"typedef {c_type(dtype)} {name} __attribute__((vector_size({size})));\n"
        return body._replace(text=prelude + sine_macro(self.real, self.lanes) + body.text)

    def vector_type(self, dtype: np.dtype) -> str:
        if dtype not in self.types:  # NumPy is slow to format a dtype.
            self.types[dtype] = f"{dtype}s"
        return self.types[dtype]

    def type_of(self, node: Node) -> tuple[str, int]:
        if node not in self.varying:
            return super().type_of(node)
        return self.vector_type(node.dtype), max(self.width, node.dtype.itemsize * len(self.lanes))

    def vector(self, read: Read, shift: str = "") -> str:
        value, dtype = self.operand(read, shift), read.node.dtype
        if read.node in self.varying:
            return value
        return f"SPLAT({self.vector_type(dtype)}, {'-' * (dtype == BOOL)}({c_type(dtype)}){value})"

    def lane(self, read: Read, k: int, shift: str = "") -> str:
        value, dtype = self.operand(read, shift), read.node.dtype
        if read.node not in self.varying:
            return value
        return f"({'-' * (dtype == BOOL)}({c_type(dtype)}){value}[{k}])"

    def joined(self, dtype: np.dtype, lanes: list[str]) -> str:
        parts = ", ".join(f"{'-' * (dtype == BOOL)}({c_type(dtype)})({one})" for one in lanes)
        return f"(({self.vector_type(dtype)}){{{parts}}})"

    def value(self, node: Node) -> str:
        if node not in self.varying:
            return super().value(node)
        op, args, dtype = node.op, node.args, node.args[-1].node.dtype
        if op == "load" and args[1].node not in self.varying:
            return self.vector(args[0], self.operand(args[1]))
        if op == "load":
            lanes = [self.lane(args[0], k, f"{self.operand(args[1])}[{k}]") for k in self.lanes]
            return self.joined(node.dtype, lanes)
        if dtype.kind == "u" and op in _UNSIGNED:
            return _UNSIGNED[op].format(*map(self.vector, args))
        if op == "bitcast":
            both = f"union {{ {c_type(dtype)} old; {c_type(node.dtype)} new; }}"
            lanes = [f"(({both}){{{self.lane(args[0], k)}}}).new" for k in self.lanes]
            return self.joined(node.dtype, lanes)
        if self.vector_type(dtype) in ("real", "mask"):
            if form := _FORMS[dtype.kind].get(op):
                value = form.format(*map(self.vector, args))
                return f"WRAP({value})" if dtype == INDEX and op in _SUMS else value
            if op == "convert" and node.dtype in (self.real, self.whole, INDEX):
                kind, value = self.vector_type(node.dtype), self.vector(args[0])
                if dtype == BOOL:
                    return f"({kind})({value} & (mask)SPLAT({kind}, 1))"
                value = f"__builtin_convertvector({value}, {kind})"
                return f"WRAP({value})" if node.dtype == INDEX else value
        operands = [[self.lane(arg, k) for arg in args] for k in self.lanes]
        return self.joined(node.dtype, [expression(op, one, dtype, node.dtype) for one in operands])

    def define(self, node: Node, name: str, value: str) -> Iterator[str]:
        if node not in self.varying:
            return super().define(node, name, value)
        return iter([f"const {self.type_of(node)[0]} {name} = {value};"])

    def write(self, node: Node) -> str:
        variable = node.data.node
        if variable not in self.varying:
            return super().write(node)
        place = self.operand(node.data, *map(self.operand, node.args[1:]))
        if variable in self.watched:
            name, index = place.split("[", 1)
            stores = (
                f"if ({name}_{k} && {f'{self.mask}[{k}]' if self.mask else 1}) "
                f"{name}_{k}[{index} = {self.lane(node.args[0], k)};"
                for k in self.lanes
            )
            return f"if (is_watched) {{ {' '.join(stores)} }}"
        value = self.vector(node.args[0])
        if self.mask == self.masks[variable.block]:
            return f"{place} = {value};"
        if self.vector_type(node.dtype) in ("real", "mask"):
            return f"{place} = SELECT({self.mask}, {value}, {place});"
        return " ".join(f"if ({self.mask}[{k}]) {place}[{k}] = {value}[{k}];" for k in self.lanes)

    def block(self, block: Block, mask: str | None = None) -> Iterator[str]:
        outer, self.mask = self.mask, mask or self.mask
        self.masks[block] = self.mask
        yield from super().block(block)
        self.mask = outer

    def control(self, node: Node) -> Iterator[str]:
        own, outer = f"m{self.statements}", self.mask or "SPLAT(mask, -1)"
        if node.op == "batch":
            yield from self.batch(node.blocks[0])
        elif node.args[0].node not in self.varying:
            yield from super().control(node)
        elif node.op == "branch":
            index = self.operand(node.args[0])
            for k, block in enumerate(node.blocks):
                tests = [f"MASK({index} >= {k})"] * (k > 0)
                tests += [f"MASK({index} <= {k})"] * (k + 1 < len(node.blocks))
                yield f"const mask {own}_{k} = {' & '.join([outer, *tests])};"
                yield from braced(f"if (ANY({own}_{k}))", self.block(block, f"{own}_{k}"))
        else:
            lines = list(self.block(node.blocks[0], own))
            lines += [f"{own} &= {self.operand(node.args[0])};", f"if (!ANY({own})) break;"]
            lines += self.block(node.blocks[1], own)
            yield from braced(f"for (mask {own} = {outer};;)", lines)

    def batch(self, block: Block) -> list[str]:
        """Lanes past the end of the batch repeat its last row."""
        work, before, after = list(self.block(block)), ["int is_watched = 0;"], []
        for node in (one for one in self.places if one in self.varying and one in self.used):
            name, (kind, size) = self.memory[node], self.type_of(node)
            rows = [
                f"row = first + {k} < count ? first + {k} : count - 1; "
                + self.pointer(node, f"_{k}")
                for k in self.lanes
            ]
            if node in self.watched:
                unless = f"if ({self.places[node][1]} < 0) {name}_{{}} = 0; else is_watched = 1;"
                before += [f"{row} {unless.format(k)}" for k, row in enumerate(rows)]
                continue
            self.stack += size * node.length
            before.append(f"{kind} {name}[{node.length}];")
            loop = f"for (int i = 0; i < {node.length}; i++)"
            if node.op == "argument":
                lanes = self.joined(node.dtype, [f"{name}_{k}[i]" for k in self.lanes])
                before += braced("", [*rows, f"{loop} {name}[i] = {lanes};"])
            else:
                stores = [f"{name}_{k}[i] = {self.lane(Read(node, 0, 1), k)};" for k in self.lanes]
                after += braced("", [*rows, *braced(loop, stores)])
        head = f"for (long long first = 0, row; first < count; first += {len(self.lanes)})"
        return braced(head, [*before, *work, *after])


def _varying(nodes: list[Node], own: set[Node]) -> set[Node]:
    """What may differ between rows. A loop's count of its trips does not."""
    counters = {node.args[0].node for node in nodes if node.op == "repeat"}
    varying = own | {
        node.data.node for node in nodes if node.op == "write" and node.data.node.depth
    }
    varying -= counters
    for node in sorted(nodes, key=lambda node: node.number):
        if any(arg.node in varying for arg in node.args):
            varying.add(node)
    return varying
