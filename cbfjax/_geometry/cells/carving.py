"""Subtraction and shrinking for lists of convex cells, in any dimension."""

import itertools
from collections.abc import Sequence

import numpy as np

from .. import programs
from ..arguments import check_limit
from ..polyhedron import MANY, Polyhedron, intersect
from .meetings import meeting_pairs
from .thinning import thinned

_MAX_PIECES = 20_000
_BRIDGE_ROUNDS = 4


def check_piece_count(count: int) -> None:
    advice = "use shapes with fewer faces, or combine them in 2-D and extrude the result"
    check_limit("this would make {} cells", count, _MAX_PIECES, advice)


def outside(cell: Polyhedron, face: int) -> Polyhedron:
    return Polyhedron(-cell.normals[[face]] + 0.0, -cell.offsets[[face]] + 0.0)


def _without(cell: Polyhedron, face: int) -> Polyhedron:
    return cell.take(np.delete(np.arange(len(cell.offsets)), face))


def are_solid(cells: Sequence[Polyhedron]) -> np.ndarray:
    return programs.has_interior(*programs.inscribed_balls(cells))


def solid(cells: Sequence[Polyhedron]) -> list[Polyhedron]:
    return list(itertools.compress(cells, are_solid(cells)))


def meets(cells: Sequence[Polyhedron], others: Sequence[Polyhedron]) -> bool:
    return any(are_solid([intersect(cell, other) for cell in cells]).any() for other in others)


def needed_rows(cells: Sequence[Polyhedron]) -> list[list[int]]:
    """For each cell, the rows that bound it."""
    distinct = []
    for normals, offsets in cells:
        tightest = np.argsort(offsets, kind="stable")
        distinct.append(
            sorted(tightest[np.unique(normals[tightest], axis=0, return_index=True)[1]])
        )
    needed: list[list[int]] = [[] for _ in cells]
    # Two rows that nearly coincide each look needless beside the other. The second pass tests
    # what the first dropped against what it kept.
    for rivals in (distinct, needed):
        trials = [
            (c, row) for c, rows in enumerate(distinct) for row in rows if row not in needed[c]
        ]
        slivers = [
            intersect(cells[c].take([r for r in rivals[c] if r != row]), outside(cells[c], row))
            for c, row in trials
        ]
        for c, row in itertools.compress(trials, are_solid(slivers)):
            needed[c].append(int(row))
    return [sorted(rows) for rows in needed]


def maximal(cells: Sequence[Polyhedron]) -> list[int]:
    """The cells that lie in no other. Of equal cells, the first is kept."""
    centres, radii = programs.inscribed_balls(cells)
    lower, upper = programs.bounding_boxes(cells)
    slack = 1e-9 * (radii + np.abs(centres).max(axis=1))
    pairs = []
    for outer, cell in enumerate(cells):
        fits = cell.heights(centres).min(axis=1) >= radii - slack
        fits &= (lower >= lower[outer] - slack[:, None]).all(axis=1)
        fits &= (upper <= upper[outer] + slack[:, None]).all(axis=1)
        pairs += [(int(inner), outer) for inner in np.flatnonzero(fits) if inner != outer]
    trials, spills = [], []
    for inner, outer in pairs:
        own = {(*a, b) for a, b in zip(*cells[inner], strict=True)}
        for face, (a, b) in enumerate(zip(*cells[outer], strict=True)):
            if (*a, b) not in own:
                trials.append((inner, outer))
                spills.append(intersect(cells[inner], outside(cells[outer], face)))
    inside = set(pairs) - set(itertools.compress(trials, are_solid(spills)))
    dropped: set[int] = set()
    for inner, outer in sorted(inside, reverse=True):
        if outer not in dropped:
            dropped.add(inner)
    return [index for index in range(len(cells)) if index not in dropped]


def _trimmed(cells: Sequence[Polyhedron]) -> list[Polyhedron]:
    return [cell.take(rows) for cell, rows in zip(cells, needed_rows(cells), strict=True)]


def _near(cells: list[Polyhedron], others: list[Polyhedron]) -> list[Polyhedron]:
    lower, upper = programs.bounding_boxes(cells)
    near = np.zeros(len(cells), dtype=bool)
    for low, high in zip(*programs.bounding_boxes(others), strict=True):
        near |= ((lower <= high) & (upper >= low)).all(axis=1)
    return list(itertools.compress(cells, near))


def subtract(
    cells: list[Polyhedron], obstacle: Polyhedron, around: Sequence[Polyhedron] | None = None
) -> tuple[list[Polyhedron], bool]:
    """Replace each cell that meets the obstacle by its parts in the pieces `around` it.

    By default those are the far sides of the obstacle's faces, which overlap as much as can be.
    Also returns whether the result is whole, or has given up a little volume for fewer cells.
    """
    if around is None:
        around = [outside(obstacle, face) for face in range(len(obstacle.offsets))]
    hit = are_solid([intersect(cell, obstacle) for cell in cells])
    check_piece_count(int(hit.sum()) * len(around))
    clear = list(itertools.compress(cells, ~hit))
    parts = solid([intersect(c, piece) for c in itertools.compress(cells, hit) for piece in around])
    if not parts:
        return clear, True
    rivals = _near(clear, parts) if len(clear) >= MANY else clear
    pool = rivals + parts
    parts = [pool[index] for index in maximal(pool) if index >= len(rivals)]
    kept = thinned(parts, rivals)
    return clear + _trimmed(kept), len(kept) == len(parts)


def _bridges(cells: list[Polyhedron], radius: float) -> list[Polyhedron]:
    """Cells inside the union that span the seams which shrinking would close, or nearly.

    Two cells less one face each have their common part in the union, if none of it lies outside
    both of those faces.
    """
    pairs = meeting_pairs(cells, 0.0)
    spans, gaps = [], []
    for (i, j), centre, width in zip(*pairs, strict=True):
        if width > 4 * radius:
            continue
        a, b = cells[i], cells[j]
        near = [
            np.flatnonzero(cell.heights(centre) <= 1.001 * max(width, radius)).tolist()
            for cell in (a, b)
        ]
        for f, g in itertools.product(*near):
            if a.normals[f] @ b.normals[g] < 0:
                spans.append(intersect(_without(a, f), _without(b, g)))
                gaps.append(intersect(spans[-1], outside(a, f), outside(b, g)))
    check_piece_count(len(spans))
    return solid(list(itertools.compress(spans, ~are_solid(gaps))))


def shrink(cells: list[Polyhedron], radius: float) -> list[Polyhedron]:
    for _ in range(_BRIDGE_ROUNDS):
        pool = cells + _bridges(cells, radius)
        kept = maximal(pool)
        if kept[-1] < len(cells):
            break
        cells = _trimmed([pool[index] for index in kept])
    return solid([cell.shrunk(radius) for cell in cells])
