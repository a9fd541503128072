"""Which spheres of a robot must be kept apart, and why the others need not or cannot be."""

import collections
import functools
import itertools
from typing import NamedTuple

import numpy as np

from .description import Description
from .joints import home_of, joints_of
from .reach import placed
from .separation import distinct, hull_gaps, never_touch
from .solid import ConvexCell
from .tree import Tree, tree_of

_AT_HOME, _ALWAYS, _NEVER = "touch at the home pose", "always touch", "can never touch"
_RAISED = "touch with the shoulder raised"
_NEAR = 0.01  # of the robot's size: room for a filter's stand-off
_MOST_BOXES = 40_000  # shared among the proofs that pairs never touch
_MOST_WORK = 6_000_000  # vertices times boxes, shared among the proofs on the links' own shapes
_OFTEN = 0.05  # a pair that is near in this share of all poses is worth such a proof


class Spheres(NamedTuple):
    names: tuple[str, ...]
    links: tuple[int | None, ...]  # None for an attached sphere, of which the file knows nothing
    hulls: tuple[ConvexCell | None, ...]  # around the part of its link that each one answers for
    carriers: np.ndarray
    points: np.ndarray  # in their parts' frames
    radii: np.ndarray

    def gaps(self, tree: Tree, pairs: np.ndarray, q: np.ndarray) -> np.ndarray:
        used, ends = np.unique(pairs, return_inverse=True)
        centres = placed(tree, self.carriers[used], self.points[used], q)
        lengths = np.linalg.norm(centres[:, ends[:, 0]] - centres[:, ends[:, 1]], axis=2)
        return lengths - self.radii[pairs].sum(axis=1)


def choose_pairs(
    description: Description,
    spheres: Spheres,
    bounds: np.ndarray,
    travel: np.ndarray,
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
    near, box = _NEAR * (size + 2 * spheres.radii.max()), distinct(tree, travel)
    walls = joints_of(description).walls
    usable = np.where(np.isfinite(walls).all(axis=0) & (walls[0] < walls[1]), walls, [[-3], [3]])
    samples = np.r_[
        home, np.random.default_rng(0).uniform(usable[0], usable[1], (255, len(tree.names)))
    ]
    hindering = []
    for group in groups.values():
        pairs, budget = np.array(group), min(_MOST_BOXES // len(groups), 4096)
        gaps = spheres.gaps(tree, pairs, samples)
        hopeful = np.flatnonzero(gaps.min(axis=0) > 0)
        gaps_at = functools.partial(spheres.gaps, tree, pairs[hopeful])
        rates = _gap_rates(tree, spheres, pairs, bounds)[hopeful]
        never = {*hopeful[never_touch(gaps_at, rates, box, budget)]}
        for number, pair in enumerate(group):
            if number in never:
                reasons[pair] = _NEVER
            elif gaps[0, number] < near:
                reasons[pair] = _ALWAYS if gaps[:, number].max() < near else _AT_HOME
            elif _blocks_shoulder(tree, spheres, pairs[number], samples[gaps[:, number] < near]):
                reasons[pair] = _RAISED
            if number not in never and np.mean(gaps[:, number] < near) > _OFTEN:
                hindering.append(pair)
    for pair in hindering:
        work = _MOST_WORK // len(hindering)
        if _cells_never_touch(tree, spheres, np.array(pair), bounds, box, work):
            reasons[pair] = _NEVER
    return [pair for pair in everything if reasons[pair] is None], _by_link(spheres, reasons)


def unguarded(left_out: dict[tuple[str, str], str]) -> list[tuple[str, str]]:
    """The links that lost a pair of spheres only because the spheres are too large."""
    losses = _AT_HOME, _ALWAYS, _RAISED
    return [links for links, why in left_out.items() if any(loss in why for loss in losses)]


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


def _blocks_shoulder(tree: Tree, spheres: Spheres, pair: np.ndarray, near: np.ndarray) -> bool:
    """Whether spheres of the base and of the second part meet in working poses, and the links not.

    Such a pair would keep a low-built arm from turning on its base. It is `near` in these poses.
    """
    hulls, carriers = [hull for i in pair if (hull := spheres.hulls[i])], spheres.carriers[pair]
    if len(hulls) < 2 or not len(near) or tree.above[carriers].sum(axis=1).tolist() != [0, 2]:
        return False
    upper_arm = spheres.points[spheres.carriers == carriers[1]].mean(axis=0)
    raised = near[
        tree.poses(near)[:, carriers[1], 2, :3] @ upper_arm > np.hypot(*upper_arm[:2]) / 4
    ]
    return len(raised) > 0 and hull_gaps(tree, carriers, hulls, raised).min() > 0


def _cells_never_touch(
    tree: Tree, spheres: Spheres, pair: np.ndarray, bounds: np.ndarray, box: np.ndarray, work: int
) -> bool:
    """Whether the parts of the links that two spheres answer for stay apart, if they do not."""
    hulls, carriers = [hull for i in pair if (hull := spheres.hulls[i])], spheres.carriers[pair]
    reach = bounds[pair] + np.where(tree.slides, 0, spheres.radii[pair, None])
    moved = tree.above[carriers]
    rates = np.sum(reach * (moved & ~moved[::-1]), axis=0) @ np.abs(tree.coupling)
    if len(hulls) < 2 or np.count_nonzero(rates) > 3:
        return False
    budget = min(1024, work // (100 + sum(len(hull.points) for hull in hulls)))
    gaps_at = functools.partial(hull_gaps, tree, carriers, hulls)
    return never_touch(gaps_at, rates[None], box, budget)[0]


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
    return rates @ np.abs(tree.coupling)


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
