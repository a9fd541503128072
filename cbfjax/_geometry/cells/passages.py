"""How widely a region's cells overlap, and what shrinking them loses."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from .. import programs
from ..fields import Fields
from ..polyhedron import Polyhedron, intersect
from .meetings import Meetings, meeting_pairs
from .table import CellTable, balls, by_content, table_of

# Where the search for delta stops: a few seconds of work, and the same on every machine.
_MAX_PROGRAMS, _MAX_GROUPS = 8_000, 400_000

Groups = dict[tuple[int, ...], tuple[np.ndarray, float]]


class Overlap(NamedTuple):
    """`delta` is the radius of the ball at `witness`, the largest that fits in all of `cells`.

    If not `exact`, the search was cut short and the true delta may be smaller.
    """

    delta: float
    cells: tuple[int, ...]
    witness: np.ndarray
    exact: bool


class Losses(NamedTuple):
    """Cells as (cell, centre, radius), and passages as (cell, cell, point, radius)."""

    vanished: list[tuple[int, np.ndarray, float]]
    closed: list[tuple[int, int, np.ndarray, float]]


def _noise(table: CellTable) -> float:
    """The radius below which cells count as touching: the rounding error of their walls."""
    centres, radii = balls(table)
    return max(1e-11, 2 * table.rounding) * float((np.abs(centres).max(axis=1) + radii).max())


@by_content
def _pairs(table: CellTable) -> Meetings:
    pairs = meeting_pairs(table.polyhedra(), _noise(table))
    return pairs._replace(radii=np.where(pairs.radii > _noise(table), pairs.radii, 0.0))


def overlap(region: Fields) -> Overlap:
    """The smallest inscribed radius among single cells and groups of up to n + 1 that meet."""
    found = _overlap(table_of(region))
    return found._replace(witness=found.witness.copy())


@by_content
def _overlap(table: CellTable) -> Overlap:
    cells, (centres, radii), noise = table.polyhedra(), balls(table), _noise(table)
    best = _narrowest({(c,): (centres[c], radii[c]) for c in range(len(cells))}, None)
    groups: Groups = {
        (i, j): (point, radius) for (i, j), point, radius in zip(*_pairs(table), strict=True)
    }
    best = _narrowest(groups, best)
    later: list[set[int]] = [set() for _ in cells]
    for i, j in groups:
        later[i].add(j)
    solves = 0
    for _ in range(centres.shape[1] - 1):
        if best.delta == 0:
            break
        groups, doubtful, complete = _extended(groups, cells, later, best.delta)
        complete &= solves + len(doubtful) <= _MAX_PROGRAMS
        doubtful = doubtful[: _MAX_PROGRAMS - solves]
        solves += len(doubtful)
        found = programs.inscribed_balls([intersect(*(cells[c] for c in g)) for g in doubtful])
        solved = {
            group: (point, radius if radius > noise else 0.0)
            for group, point, radius in zip(doubtful, *found, strict=True)
            if radius >= -noise
        }
        best, groups = _narrowest(solved, best), groups | solved
        if not complete:
            return best._replace(exact=best.delta == 0)
    return best


def _narrowest(groups: Groups, best: Overlap | None) -> Overlap:
    for group, (point, radius) in groups.items():
        if best is None or radius < best.delta:
            best = Overlap(float(radius), group, point, True)
    assert best is not None
    return best


def _extended(
    groups: Groups, cells: list[Polyhedron], later: list[set[int]], delta: float
) -> tuple[Groups, list[tuple[int, ...]], bool]:
    """Groups of one more cell: those shown to be no narrower than `delta`, and the doubtful."""
    by_newcomer: dict[int, list[tuple[int, ...]]] = {}
    count = 0
    for group in groups:
        for cell in set.intersection(*(later[member] for member in group)):
            by_newcomer.setdefault(cell, []).append(group)
            count += 1
        if count > _MAX_GROUPS:
            break
    wide: Groups = {}
    doubtful = []
    for cell, bases in by_newcomer.items():
        depths = cells[cell].depths(np.array([groups[base][0] for base in bases]))
        for base, depth in zip(bases, depths, strict=True):
            point, radius = groups[base]
            if depth >= delta:
                wide[(*base, cell)] = (point, min(radius, depth))
            else:
                doubtful.append((radius, (*base, cell)))
    return wide, [group for _, group in sorted(doubtful)], count <= _MAX_GROUPS


@by_content
def _bottlenecks(table: CellTable) -> list[tuple[int, int, np.ndarray, float, float]]:
    """The passages of a widest spanning forest, each with the size of its lesser side.

    Any other passage has a way round that is at least as wide. A side's size is the largest
    radius among its cells, which is the shrink at which that side vanishes.
    """
    pairs, sizes = _pairs(table), balls(table)[1].copy()
    sides = DisjointSet(range(len(sizes)))
    found = []
    for index in np.argsort(-pairs.radii, kind="stable"):
        a, b = pairs.cells[index]
        lesser, greater = sorted([sizes[sides[a]], sizes[sides[b]]])
        if sides.merge(a, b):
            sizes[sides[a]] = greater
            found.append((a, b, pairs.centres[index], float(pairs.radii[index]), float(lesser)))
    return found


def losses(region: Fields, shrink: float) -> Losses:
    """The cells that vanish, and the passages whose closing parts what is left, narrowest first."""
    table = table_of(region)
    centres, radii = balls(table)
    thin = [int(c) for c in np.argsort(radii, kind="stable") if radii[c] <= shrink]
    return Losses(
        [(cell, centres[cell].copy(), float(radii[cell])) for cell in thin],
        [
            (a, b, point.copy(), radius)
            for a, b, point, radius, lesser in reversed(_bottlenecks(table))
            if radius <= shrink < lesser
        ],
    )


def widest_margin(region: Fields) -> float:
    """Below this shrink no cell vanishes, and no passage of positive width parts the region."""
    table = table_of(region)
    widths = [radius for _, _, _, radius, _ in _bottlenecks(table) if radius > 0]
    return float(min([balls(table)[1].min(), *widths]))
