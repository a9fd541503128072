"""Drop what no result needs, and order the rest so that work on vectors shares its loops."""

import collections
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from .graph import Block, Node, Read
from .operations import CALLS


class Group(NamedTuple):
    """Statements on numbers, or the body of one loop over vectors of this length."""

    length: int
    nodes: list[Node]


class Plan(NamedTuple):
    groups: list[Group]
    lives: dict[Node, tuple[int, int]]  # the first and last group that uses each piece of memory
    reads: set[Node]  # of the blocks around it
    writes: set[Node]


def plans_for(top: Block, results: Collection[Node]) -> dict[Block, Plan]:
    """A result may be the memory of an argument, so it is written after the last read of any."""
    plans: dict[Block, Plan] = {}
    arguments = {node for node in top.nodes if node.op == "argument"}
    _plan(top, _needed(results), plans, dict.fromkeys(results, arguments))
    return plans


def _needed(results: Iterable[Node]) -> set[Node]:
    needed: set[Node] = set()
    waiting = list(results)
    while waiting:
        if (node := waiting.pop()) not in needed:
            needed.add(node)
            waiting += [arg.node for arg in node.args]
            waiting += node.data if node.op == "variable" else ()
            waiting += [node.block.owner] if node.block.owner else ()
    return needed


def _loop_of(node: Node) -> tuple[int, bool]:
    """What cannot be vectorised gets a loop of its own, so that it does not hold up the rest."""
    scattered = node.op == "write" and node.data.step != 1
    return node.length, bool(node.length) and (node.op in CALLS or node.op == "load" or scattered)


def _in_step(arg: Read, node: Node) -> bool:
    """Whether the operand is made by the same trip of the same kind of loop."""
    made = arg.node.op not in ("variable", "argument", "constant")
    return made and arg[1:] == (0, 1) and _loop_of(arg.node) == _loop_of(node)


def _plan(
    block: Block, needed: set[Node], plans: dict[Block, Plan], overlaps: Mapping[Node, set[Node]]
) -> Plan:
    """Each statement goes as early as it can. Even times are for numbers, and odd for vectors."""
    written: dict[Node, int] = {}
    read: dict[Node, int] = {}
    slots, uses = collections.defaultdict(list), {}
    for node in block.nodes:
        if node not in needed or node.op in ("variable", "argument", "constant"):
            continue
        inner = [_plan(one, needed, plans, overlaps) for one in node.blocks]
        reads = {arg.node for arg in node.args}.union(*(plan.reads for plan in inner))
        own = node.data.node if node.op == "write" else node
        writes = {own}.union(*(plan.writes for plan in inner), overlaps.get(own, ()))
        late = int(node.length > 0)
        apart = {arg.node for arg in node.args if not _in_step(arg, node)} if late else ()
        time = max(
            *(written.get(one, -1) + (one in apart) for one in reads),
            *(max(read.get(one, -1) + late, written.get(one, 0)) for one in writes),
        )
        time += (time + late) % 2
        for one in reads:
            read[one] = max(read.get(one, 0), time)
        written.update(dict.fromkeys(writes, time))
        slots[time, *_loop_of(node)].append(node)
        uses[node] = reads | writes

    groups = [Group(key[1], slots[key]) for key in sorted(slots)]
    spans: dict[Node, tuple[int, int]] = {}
    for at, group in enumerate(groups):
        for node in group.nodes:
            for one in sorted(uses[node], key=lambda one: one.number):
                spans[one] = spans.get(one, (at,))[0], at
    lives = {
        node: span
        for node, span in spans.items()
        if node.block is block
        and (node.op == "variable" or (node.length and node.args and span[0] < span[1]))
    }
    outer = ({node for node in nodes if node.block is not block} for nodes in (read, written))
    plans[block] = Plan(groups, lives, *outer)
    return plans[block]
