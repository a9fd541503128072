"""Which spheres of a robot must be kept apart, and why the others need not or cannot be."""

import collections
import functools
import itertools
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from .description import Description
from .joints import home_of, joints_of
from .reach import placed
from .separation import distinct, never_touch
from .tree import Tree, tree_of

AT_HOME, ALWAYS, NEVER = "touch at the home pose", "always touch", "can never touch"
FINGERS, REPLACED = "close on each other, as fingers do", "have stand-ins"
_NEAR = 0.01  # of the robot's size: room for a filter's stand-off
_MOST_BOXES = 40_000  # shared among the proofs that pairs never touch

LinkReasons = dict[tuple[int, int], str]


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


def poses_within(description: Description, count: int) -> np.ndarray:
    """The home pose, and then poses drawn evenly within the limits."""
    walls, home = joints_of(description).walls, home_of(description)
    usable = np.where(np.isfinite(walls).all(axis=0) & (walls[0] < walls[1]), walls, [[-3], [3]])
    drawn = np.random.default_rng(0).uniform(usable[0], usable[1], (count - 1, len(home)))
    return np.r_[[home], drawn]


def choose_pairs(
    description: Description,
    spheres: Spheres,
    bounds: np.ndarray,
    travel: np.ndarray,
    settled: LinkReasons,
    kept_at_home: set[tuple[int, int]],
) -> tuple[list[tuple[int, int]], dict[tuple[str, str], str]]:
    """The pairs of spheres to test, and the reason for each pair of links that lost any.

    The links in `settled` need none. Those in `kept_at_home` keep even those that touch there.
    """
    everything = [*itertools.combinations(range(len(spheres.radii)), 2)]
    by_links = {(spheres.links[i], spheres.links[j]) for i, j in everything}
    stated = {pair: stated_reason(description, *pair) for pair in by_links} | settled
    reasons = {(i, j): stated[spheres.links[i], spheres.links[j]] for i, j in everything}
    kept = {(i, j) for i, j in everything if (spheres.links[i], spheres.links[j]) in kept_at_home}
    return needed_pairs(description, spheres, bounds, travel, reasons, kept)


def needed_pairs(
    description: Description,
    spheres: Spheres,
    bounds: np.ndarray,
    travel: np.ndarray,
    stated: dict[tuple[int, int], str | None],
    kept_at_home: Container[tuple[int, int]],
) -> tuple[list[tuple[int, int]], dict[tuple[str, str], str]]:
    """The same among the pairs of spheres in `stated`, which holds any reason that is known."""
    tree, samples = tree_of(description), poses_within(description, 256)
    reasons, groups = {}, collections.defaultdict(list)
    for (i, j), reason in stated.items():
        parts = spheres.carriers[i], spheres.carriers[j]
        reasons[i, j] = "move as one" if parts[0] == parts[1] else reason
        if reasons[i, j] is None:
            groups[parts].append((i, j))
    size = np.ptp(placed(tree, spheres.carriers, spheres.points, samples[:1])[0], axis=0).max()
    near, box = _NEAR * (size + 2 * spheres.radii.max()), distinct(tree, travel)
    for group in groups.values():
        pairs, budget = np.array(group), min(_MOST_BOXES // len(groups), 4096)
        gaps = spheres.gaps(tree, pairs, samples)
        hopeful = np.flatnonzero(gaps.min(axis=0) > 0)
        gaps_at = functools.partial(spheres.gaps, tree, pairs[hopeful])
        rates = gap_rates(tree, spheres, pairs, bounds)[hopeful]
        never = {*hopeful[never_touch(gaps_at, rates, box, budget)]}
        for number, (i, j) in enumerate(group):
            if number in never:
                reasons[i, j] = NEVER
            elif gaps[:, number].max() < near:
                reasons[i, j] = ALWAYS
            elif gaps[0, number] < near and (i, j) not in kept_at_home:
                reasons[i, j] = AT_HOME
    return [pair for pair in stated if reasons[pair] is None], _by_link(spheres, reasons)


def unguarded(left_out: dict[tuple[str, str], str]) -> list[tuple[str, str]]:
    """The links that can touch where they are not tested, though the file does not allow it."""
    return [links for links, why in left_out.items() if AT_HOME in why or ALWAYS in why]


def stated_reason(description: Description, a: int | None, b: int | None) -> str | None:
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


def gap_rates(tree: Tree, spheres: Spheres, pairs: np.ndarray, bounds: np.ndarray) -> np.ndarray:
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
    return rates @ np.abs(tree.coupling)


def _by_link(
    spheres: Spheres, reasons: dict[tuple[int, int], str | None]
) -> dict[tuple[str, str], str]:
    counts: dict[tuple[str, str], collections.Counter] = collections.defaultdict(
        collections.Counter
    )
    for (i, j), reason in reasons.items():
        if spheres.names[i] != spheres.names[j] and reason != REPLACED:
            counts[spheres.names[i], spheres.names[j]][reason] += 1
    report = {}
    for links, count in counts.items():
        total = count.total()
        shares = [f"{n} of {total} pairs of spheres {why}" for why, n in count.items() if why]
        if shares:
            report[links] = f"they {next(iter(count))}" if len(count) == 1 else "; ".join(shares)
    return report
