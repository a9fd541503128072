"""The spheres that cover a robot, and those of several robots side by side."""

import itertools
from typing import NamedTuple

import numpy as np

from .description import Mount
from .pairs import Spheres
from .tree import Tree

ATTACHED, STAND_IN = "attached to ", "stand-in on "  # before a link's name, in that of a sphere


class Cover(NamedTuple):
    spheres: Spheres
    pairs: list[tuple[int, int]]
    left_out: dict[tuple[str, str], str]
    stand_ins: int  # the last so many spheres
    overshoot: float | None
    blunt: list[tuple[str, str]]  # spheres that overlap in a resting pose, where the links do not


def side_by_side(
    tree: Tree, covers: dict[Mount, Cover], may_touch: tuple[tuple[str, str], ...]
) -> tuple[Cover, dict[tuple[int, int], str | None]]:
    """One cover on the joined `tree`, and the pairs between its robots, which it does not have.

    Each of those comes with the reason why it needs no test, or None.
    """
    rows: list[tuple] = []
    pairs, left_out, owners, is_stand_in = [], {}, list[Mount](), list[bool]()
    for mount, cover in covers.items():
        pairs += [(i + len(rows), j + len(rows)) for i, j in cover.pairs]
        for (a, b), reason in cover.left_out.items():
            left_out[_prefixed(mount, a), _prefixed(mount, b)] = reason
        first_part, base = max(tree.carriers[: mount.start]) + 1, tree.frames[mount.start - 1]
        for name, link, part, point, radius in zip(*cover.spheres, strict=True):
            place = (part + first_part, point) if part >= 0 else (-1, (base @ [*point, 1])[:3])
            number = None if link is None else link + mount.start
            rows.append((_prefixed(mount, name), number, *place, radius))
        count = len(cover.spheres.radii)
        owners += [mount] * count
        is_stand_in += [False] * (count - cover.stand_ins) + [True] * cover.stand_ins
    order = np.argsort(is_stand_in, kind="stable").tolist()
    names, links, *arrays = zip(*map(rows.__getitem__, order), strict=True)
    overshoots = [cover.overshoot for cover in covers.values() if cover.overshoot is not None]
    whole = Cover(
        Spheres(names, links, *map(np.array, arrays)),
        [(order.index(i), order.index(j)) for i, j in pairs],
        left_out,
        sum(is_stand_in),
        max(overshoots) if len(overshoots) == len(covers) else None,
        [
            (_prefixed(mount, a), _prefixed(mount, b))
            for mount, cover in covers.items()
            for a, b in cover.blunt
        ],
    )
    solid = itertools.combinations(range(len(order) - whole.stand_ins), 2)
    excused, on = {*map(frozenset, may_touch)}, [name.removeprefix(ATTACHED) for name in names]
    return whole, {
        (i, j): "may touch" if frozenset((on[i], on[j])) in excused else None
        for i, j in solid
        if owners[order[i]] != owners[order[j]]
    }


def _prefixed(mount: Mount, name: str) -> str:
    label = next((one for one in (ATTACHED, STAND_IN) if name.startswith(one)), "")
    return label + mount.prefix + name.removeprefix(label)
