"""A function as statements on numbers and on vectors, with constants folded and repeats shared."""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .operations import BOOL, OPERATIONS, Unsupported, c_type

_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "max": -np.inf, "min": np.inf}


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """A value or a statement. Beside the operations, `op` may be:

    - "constant", with its value as `data`, or "argument", a pointer with its name;
    - "variable", with its writes; and "write", of `args[0]` to the `Read` that is its `data`,
      moved on by `args[1]` if there is one;
    - "branch", to the block that `args[0]` numbers; "repeat", with the number of trips;
      "while", which runs its second block for as long as its first leaves `args[0]` true; and
      "batch", which runs its block for each row.
    """

    number: int
    op: str
    dtype: np.dtype
    length: int  # 0 for one number
    args: tuple["Read", ...]
    data: Any
    block: "Block"
    depth: int  # of the innermost open block in which the value may change
    blocks: Sequence["Block"] = ()


class Read(NamedTuple):
    """Element `start + step·i` of a node, in trip i of a loop over a vector."""

    node: Node
    start: int = 0
    step: int = 0


@dataclasses.dataclass(eq=False)
class Block:
    repeats: bool = False
    owner: Node | None = None
    nodes: list[Node] = dataclasses.field(default_factory=list)
    keys: list[Hashable] = dataclasses.field(default_factory=list)


class Graph:
    def __init__(self, most: int, batched: bool = False) -> None:
        self.most = most
        self.batched = batched  # Then what the outermost loop does not change is done before it.
        self.nodes: list[Node] = []
        self.open = [Block()]
        self.known: dict[Hashable, Read] = {}
        self.key_tails: dict[Hashable, np.ndarray] = {}  # for each generator with long keys

    def add(
        self,
        op: str,
        dtype: np.dtype,
        length: int = 0,
        args: tuple[Read, ...] = (),
        data: object = None,
        depth: int = -1,
    ) -> Node:
        if len(self.nodes) > self.most:
            raise Unsupported(f"it takes more than {self.most:,} statements")
        depth %= len(self.open)
        node = Node(len(self.nodes), op, dtype, length, args, data, self.open[depth], depth)
        self.nodes.append(node)
        node.block.nodes.append(node)
        return node

    @contextlib.contextmanager
    def block(self, repeats: bool) -> Iterator[Block]:
        self.open.append(block := Block(repeats))
        yield block
        for key in self.open.pop().keys:
            del self.known[key]

    def control(self, op: str, arg: Read, blocks: Sequence[Block], data: object = None) -> None:
        node = self.add(op, BOOL, 0, (arg,), data)
        node.blocks = blocks
        for block in blocks:
            block.owner = node

    def home(self, nodes: Sequence[Node]) -> int:
        """The depth for work on these: outside each loop in which they do not change."""
        depth, needed = len(self.open) - 1, max(node.depth for node in nodes)
        if self.batched and not needed:
            return 0
        while depth > needed and self.open[depth].repeats:
            depth -= 1
        return depth

    def remember(self, key: Hashable, node: Node) -> Read:
        self.known[key] = read = Read(node, 0, min(node.length, 1))
        node.block.keys.append(key)
        return read

    def constant(self, value: Any) -> Read:
        """A NumPy number, or a flat array."""
        key = value.dtype, value.ndim, value.tobytes()
        if read := self.known.get(key):
            return read
        c_type(value.dtype)
        length = len(value) if value.ndim else 0
        return self.remember(key, self.add("constant", value.dtype, length, (), value[()], 0))

    def uniform(self, values: np.ndarray) -> Read:
        """A constant, as one number if all its elements are the same."""
        same = values.ndim and values.tobytes() == values[:1].tobytes() * len(values)
        return self.constant(values[0] if same else values)

    def apply(self, op: str, dtype: np.dtype, args: tuple[Read, ...], length: int) -> Read:
        if not any(arg.step for arg in args):
            length = 0
        if read := self.known.get(key := (op, dtype, args, length)):
            return read
        fold = OPERATIONS[op].fold
        if fold and all(arg.node.op == "constant" for arg in args):
            return self.uniform(np.asarray(fold(*(arg.node.data for arg in args))).astype(dtype))
        if read := self._simplified(op, args):
            return read
        if op in ("max", "min") and dtype.kind == "f":
            for first, second in args, args[::-1]:
                if first.node.op == "constant" and not np.isnan(first.node.data).any():
                    return self.apply(f"known_{op}", dtype, (first, second), length)
        depth = self.home([arg.node for arg in args])
        return self.remember(key, self.add(op, dtype, length, args, None, depth))

    def _simplified(self, op: str, args: tuple[Read, ...]) -> Read | None:
        """Only what holds for a NaN too. So 0·x stays, since the status must report that NaN."""
        if op == "select":
            if (choice := number(args[0])) is not None:
                return args[1] if choice else args[2]
            return args[1] if args[1] == args[2] else None
        if len(args) != 2:
            return None
        kind = args[0].node.dtype.kind
        if args[0] == args[1] and op in ("and", "or", "max", "min"):
            return args[0]
        if args[0] == args[1] and kind != "f" and op in ("eq", "le", "ne", "lt"):
            return self.constant(np.bool_(op in ("eq", "le")))
        for kept, other in (args, args[::-1]) if op not in ("sub", "div") else (args,):
            if (value := number(other)) is None:
                continue
            if value == _NEUTRAL.get(op):
                return kept
            if kind == "b" and op in ("and", "or"):
                return kept if value == (op == "and") else other
        return None


def number(read: Read) -> Any:
    """Its value, if it is one known number."""
    return read.node.data if read.node.op == "constant" and not read.node.length else None
