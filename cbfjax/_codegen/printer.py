"""A scheduled graph as C99."""

import collections
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .graph import Block, Node, Read, number
from .operations import Unsupported, c_type, expression, literal
from .schedule import Plan

_MOST_CONSTANTS = 2**24
_NEARBY = 24  # statements over which a number is taken to stay in a register
_FRAME = 1024  # bytes for saved registers, and for the functions of <math.h>


class Body(NamedTuple):
    text: str
    statements: int
    constants: int  # numbers in tables
    stack: int  # bytes: all of the arrays, and a generous estimate of the spilled numbers


class Printer:
    def __init__(self, plans: dict[Block, Plan], pointers: dict[Node, str], bounded: bool) -> None:
        self.plans, self.memory, self.bounded = plans, dict(pointers), bounded
        self.pointers = set(pointers)
        self.tables: list[Node] = []
        self.locals: dict[Node, int] = {}
        self.spilled: set[Node] = set()
        self.used: set[Node] = set()
        self.looping: set[Node] = set()  # the vectors of the loop that is being printed
        self.arrays = self.stack = self.statements = 0

    def body(self, top: Block) -> Body:
        lines = list(self.block(top))
        constants = sum(table.length for table in self.tables)
        if constants > _MOST_CONSTANTS:
            raise Unsupported(f"it holds {constants:,} constants, past {_MOST_CONSTANTS:,}")
        lines = [*(line for one in self.tables for line in self.table(one)), *self.unused(), *lines]
        spills = sum(self.type_of(node)[1] for node in self.spilled)
        text = "".join(f"  {line}\n" for line in lines)
        return Body(text, self.statements, constants, self.stack + spills + _FRAME)

    def unused(self) -> list[str]:
        return sorted(f"(void){self.memory[node]};" for node in self.pointers - self.used)

    def type_of(self, node: Node) -> tuple[str, int]:
        """And its size in bytes."""
        return c_type(node.dtype), max(node.dtype.itemsize, 4)

    def table(self, node: Node) -> Iterator[str]:
        yield f"static const {c_type(node.dtype)} {self.memory[node]}[{node.length}] = {{"
        for start in range(0, node.length, 8):
            yield "  " + " ".join(literal(value) + "," for value in node.data[start : start + 8])
        yield "};"

    def block(self, block: Block) -> Iterator[str]:
        """Arrays are shared among values whose lives do not overlap."""
        plan = self.plans[block]
        free: dict[tuple, list[tuple[int, str]]] = collections.defaultdict(list)
        for node, (first, final) in plan.lives.items():
            if node in self.pointers:
                continue
            kind, size = self.type_of(node)
            pool = free[kind, node.length]
            spare = next((one for one in pool if one[0] < first), None) if node.length else None
            if spare:
                pool.remove(spare)
                self.memory[node] = spare[1]
            else:
                self.arrays += 1
                self.memory[node] = name = f"{'a' if node.length else 's'}{self.arrays}"
                self.stack += size * max(node.length, 1)
                yield f"{kind} {name}[{node.length}];" if node.length else f"{kind} {name} = {{0}};"
            if node.length:
                pool.append((final, self.memory[node]))
        for length, nodes in plan.groups:
            yield from self.group(length, nodes)

    def group(self, length: int, nodes: list[Node]) -> Iterator[str]:
        self.looping = set(nodes) if length else set()
        lines = (line for node in nodes for line in self.statement(node))
        yield from braced(f"for (int i = 0; i < {length}; i++)", lines) if length else lines

    def operand(self, read: Read, shift: str = "") -> str:
        node, start, step = read
        if (value := number(read)) is not None:
            return literal(value)
        self.used.add(node)
        if node in self.looping or (not node.length and node.op != "variable"):
            if len(self.locals) - self.locals[node] > _NEARBY:
                self.spilled.add(node)
            return f"v{self.locals[node]}"
        if node not in self.memory:
            self.tables.append(node)
            self.memory[node] = f"t{len(self.tables)}"
        terms = [str(start)] * bool(start) + ["i" if step == 1 else f"{step} * i"] * bool(step)
        place = " + ".join(terms + [shift] * bool(shift)) or "0"
        return self.element(node, place) if node.length else self.memory[node]

    def element(self, node: Node, place: str) -> str:
        return f"{self.memory[node]}[{place}]"

    def statement(self, node: Node) -> Iterator[str]:
        self.statements += 1
        if node.blocks:
            yield from self.control(node)
        elif node.op == "write":
            yield self.write(node)
        else:
            value = self.value(node)
            self.locals[node] = len(self.locals)
            yield from self.define(node, name := f"v{self.locals[node]}", value)
            if node in self.memory:
                yield f"{self.memory[node]}[i] = {name};"

    def write(self, node: Node) -> str:
        value, *shift = map(self.operand, node.args)
        return f"{self.operand(node.data, *shift)} = {value};"

    def value(self, node: Node) -> str:
        if node.op == "load":
            return self.operand(node.args[0], self.operand(node.args[1]))
        operands = list(map(self.operand, node.args))
        return expression(node.op, operands, node.args[-1].node.dtype, node.dtype)

    def define(self, node: Node, name: str, value: str) -> Iterator[str]:
        kind = self.type_of(node)[0]
        if node.op != "bitcast":
            yield f"const {kind} {name} = {value};"
            return
        yield f"{kind} {name}; const {self.type_of(node.args[0].node)[0]} b{name} = {value};"
        copy = f"((char *)&{name})[k] = ((const char *)&b{name})[k];"
        yield f"for (unsigned k = 0; k < sizeof {name}; k++) {{ {copy} }}"

    def control(self, node: Node) -> Iterator[str]:
        value = self.operand(node.args[0])
        if node.op == "repeat":
            head = f"for ({value} = 0; {value} < {node.data}; {value}++)"
            yield from braced(head, self.block(node.blocks[0]))
        elif node.op == "branch":
            for k, block in enumerate(node.blocks):
                test = f" if ({value} <= {k})" * (k + 1 < len(node.blocks))
                yield from braced(("else" * (k > 0) + test).strip(), self.block(block))
        else:
            (bound, proved), trip = node.data, f"trip{self.statements}"
            head = f"for (int {trip} = 0; {trip} <= {min(bound, 2**31 - 2)}; {trip}++)"
            lines = [*self.block(node.blocks[0]), f"if (!{value}) break;"]
            lines += self.block(node.blocks[1])
            yield from braced(head if self.bounded else "for (;;)", lines)
            if self.bounded and not (proved and bound < 2**31 - 1):
                yield f"overran |= {value};"


def braced(head: str, lines: Iterable[str]) -> list[str]:
    return [head + " {", *("  " + line for line in lines), "}"]
