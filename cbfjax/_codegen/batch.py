"""A loop over the rows of a batch, one row at a time."""

from collections.abc import Iterator

from .graph import Block, Node
from .operations import stored_type
from .printer import Body, Printer, braced
from .schedule import Plan

Places = dict[str, tuple[str, str | None]]  # for each pointer: its array, and its row if it has any


class BatchPrinter(Printer):
    def __init__(self, plans: dict[Block, Plan], pointers: dict[Node, str], places: Places) -> None:
        super().__init__(plans, pointers, bounded=False)
        self.places = {node: places[name] for node, name in pointers.items() if node.length}

    def body(self, top: Block) -> Body:
        body = super().body(top)
        shared = [self.pointer(node) for node, (_, row) in self.places.items() if row is None]
        return body._replace(text="\n".join([*shared, body.text]))

    def unused(self) -> list[str]:
        return []

    def pointer(self, node: Node, suffix: str = "") -> str:
        (array, row), kind = self.places[node], stored_type(node.dtype)
        start = f"({kind} *){array}" + f" + ({row}) * {node.length}" * bool(row)
        return f"{kind} *restrict {self.memory[node]}{suffix} = {start};"

    def control(self, node: Node) -> Iterator[str]:
        if node.op != "batch":
            return super().control(node)
        own = [self.pointer(one) for one, (_, row) in self.places.items() if row]
        head = "for (long long row = 0; row < count; row++)"
        return iter(braced(head, [*own, *self.block(node.blocks[0])]))
