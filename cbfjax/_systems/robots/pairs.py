"""Which spheres of a robot must be kept apart, and why the others need not or cannot be."""

import collections
import itertools
from typing import NamedTuple

import numpy as np

from .description import Description
from .joints import home_of, joints_of
from .reach import placed
from .tree import Tree, tree_of

AT_HOME = "touch at the home pose"
_NEVER = "can never touch"
_NEAR = 0.01  # of the robot's size: room for a filter's stand-off
_MOST_BOXES = 40_000  # shared among the proofs that pairs never touch


class Spheres(NamedTuple):
    names: tuple[str, ...]
    links: tuple[int | None, ...]  # None for an attached sphere, of which the file knows nothing
    carriers: np.ndarray
    points: np.ndarray  # in their parts' frames
    radii: np.ndarray

    def gaps(self, tree: Tree, pairs: np.ndarray, q: np.ndarray) -> np.ndarray:
        used, ends = np.unique(pairs, return_inverse=True)
        centres = placed(tree, self.carriers[used], self.points[used], q)
        lengths = np.linalg.norm(centres[:, ends[:, 0]] - centres[:, ends[:, 1]], axis=2)
        return lengths - self.radii[pairs].sum(axis=1)


def choose_pairs(
    description: Description, spheres: Spheres, bounds: np.ndarray, travel: np.ndarray
) -> tuple[list[tuple[int, int]], dict[tuple[str, str], str]]:
    """The pairs of spheres to test, and the reason for each pair of links that lost any."""
    tree, home = tree_of(description), home_of(description)[None]
    everything = [*itertools.combinations(range(len(spheres.radii)), 2)]
    by_links = {(spheres.links[i], spheres.links[j]) for i, j in everything}
    stated = {pair: _stated_reason(description, *pair) for pair in by_links}
    reasons, groups = {}, collections.defaultdict(list)
    for i, j in everything:
        parts = spheres.carriers[i], spheres.carriers[j]
        reason = stated[spheres.links[i], spheres.links[j]]
        reasons[i, j] = "move as one" if parts[0] == parts[1] else reason
        if reasons[i, j] is None:
            groups[parts].append((i, j))
    size = np.ptp(placed(tree, spheres.carriers, spheres.points, home)[0], axis=0).max()
    near, box = _NEAR * (size + 2 * spheres.radii.max()), _distinct(tree, travel)
    walls = joints_of(description).walls
    usable = np.where(np.isfinite(walls).all(axis=0) & (walls[0] < walls[1]), walls, [[-3], [3]])
    samples = np.r_[home, np.random.default_rng(0).uniform(*usable, (255, len(tree.names)))]
    for group in groups.values():
        pairs = np.array(group)
        gaps = spheres.gaps(tree, pairs, samples)
        hopeful = np.flatnonzero(gaps.min(axis=0) > 0)
        budget = min(_MOST_BOXES // len(groups), 4096)
        never = hopeful[_never_touch(tree, spheres, pairs[hopeful], bounds, box, budget)]
        for number, pair in enumerate(group):
            if number in never:
                reasons[pair] = _NEVER
            elif gaps[0, number] < near:
                reasons[pair] = "always touch" if gaps[:, number].max() < near else AT_HOME
    return [pair for pair in everything if reasons[pair] is None], _by_link(spheres, reasons)


def _stated_reason(description: Description, a: int | None, b: int | None) -> str | None:
    if a is None or b is None:
        return None
    tree, first, second = tree_of(description), description.links[a], description.links[b]
    names = {(first.name, second.name), (second.name, first.name)}
    if names & set(description.included):
        return None
    parts = tree.carriers[a], tree.carriers[b]
    if max(parts) >= 0 and tree.parents[max(parts)] == min(parts):
        return "are adjacent"
    if names & set(description.excluded):
        return "are excluded by the file"
    masks = [
        {getattr(s, "mask", (1, 1)) for s in link.shapes} or {(1, 1)} for link in (first, second)
    ]
    if not any(x[0] & y[1] or x[1] & y[0] for x, y in itertools.product(*masks)):
        return "are excluded by contype and conaffinity"
    return None


def _distinct(tree: Tree, travel: np.ndarray) -> np.ndarray:
    """The travel, cut to one turn where every further turn repeats it."""
    repeats = (tree.coupling == np.round(tree.coupling)) & ~tree.slides[:, None]
    periodic = (repeats | (tree.coupling == 0)).all(axis=0) & (travel[1] - travel[0] > 2 * np.pi)
    return np.where(periodic, [[-np.pi], [np.pi]], travel)


def _never_touch(
    tree: Tree,
    spheres: Spheres,
    pairs: np.ndarray,
    bounds: np.ndarray,
    box: np.ndarray,
    budget: int,
) -> np.ndarray:
    """Proved by halving the box of q until, in each part, the gap is more than it can change."""
    if not len(pairs):
        return np.zeros(0, bool)
    rates = _gap_rates(tree, spheres, pairs, bounds)
    matters = rates.max(axis=0) > 0
    box = np.where(matters, box, 0)
    if not np.isfinite(box).all() or not np.isfinite(rates).all():
        return np.zeros(len(pairs), bool)
    middles, half = box.mean(axis=0)[None], (box[1] - box[0]) / 2
    possible, unsettled = np.ones(len(pairs), bool), np.ones((1, len(pairs)), bool)
    for _ in range(64):
        gaps = spheres.gaps(tree, pairs, middles)
        possible &= gaps.min(axis=0) > 0
        unsettled &= (gaps <= rates @ half) & possible
        middles, unsettled = middles[unsettled.any(axis=1)], unsettled[unsettled.any(axis=1)]
        if not 0 < len(middles) <= budget:
            break
        widest = np.argmax(rates[unsettled.any(axis=0)].max(axis=0) * half)
        half[widest] /= 2
        step = np.eye(len(half))[widest] * half
        middles, unsettled = np.r_[middles - step, middles + step], np.r_[unsettled, unsettled]
    return possible & ~unsettled.any(axis=0)


def _gap_rates(tree: Tree, spheres: Spheres, pairs: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """How fast each coordinate can change each gap. Joints that move both spheres do not."""
    rates = np.zeros((len(pairs), len(tree.parents)))
    for moved, other in pairs.T, pairs.T[::-1]:
        part = spheres.carriers[other[0]]
        for joint in np.flatnonzero(tree.above[spheres.carriers[moved[0]]] & ~tree.above[part]):
            rates[:, joint] = bounds[moved, joint]
            if tree.parents[joint] == part and not tree.slides[joint]:
                # It is the same to turn the other sphere back, at a known distance from the axis.
                frame = tree.placements[joint]
                across = (spheres.points[other] - frame[:3, 3]) @ frame[:3, :2]
                rates[:, joint] = np.minimum(rates[:, joint], np.linalg.norm(across, axis=1))
    return np.nan_to_num(rates, posinf=1e30) @ np.abs(tree.coupling)


def _by_link(
    spheres: Spheres, reasons: dict[tuple[int, int], str | None]
) -> dict[tuple[str, str], str]:
    counts: dict[tuple[str, str], collections.Counter] = collections.defaultdict(
        collections.Counter
    )
    for (i, j), reason in reasons.items():
        if spheres.names[i] != spheres.names[j]:
            counts[spheres.names[i], spheres.names[j]][reason] += 1
    report = {}
    for links, count in counts.items():
        total = count.total()
        shares = [f"{n} of {total} pairs of spheres {why}" for why, n in count.items() if why]
        if shares:
            report[links] = f"they {next(iter(count))}" if len(count) == 1 else "; ".join(shares)
    return report
