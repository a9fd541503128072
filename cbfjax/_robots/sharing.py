"""Share a number of spheres among a robot's links, where they gain the most."""

from collections.abc import Callable

import numpy as np

from .description import Shape
from .enclosure import ANYWHERE, Enclosure, Subspace, draft, enclose
from .solid import Solid
from .tree import Tree

MOST_SPHERES = 256
_TIGHT = 1e-3  # an overshoot, as a share of the robot's size, that is worth no further sphere
_MOST_AT_ONCE = 4  # some shapes gain only from several more spheres


class Allotment:
    """The spheres of each link so far. They are drafts until `enclosures` proves their radii."""

    def __init__(self, tree: Tree, shapes: dict[int, tuple[Shape, ...]]) -> None:
        self.tree, self.solids = tree, {link: Solid(own) for link, own in shapes.items()}
        solids = self.solids.items()
        self.allowed = {link: _allowed(tree, link, solid) for link, solid in solids}
        self.drafts = {link: draft(solid, 1, self.allowed[link]) for link, solid in solids}
        self.tried = dict.fromkeys(shapes, 1)
        self.size = sum(np.ptp(s.samples, axis=0).max() + 2 * s.pads.max() for _, s in solids)

    def __len__(self) -> int:
        return sum(len(found.centres) for found in self.drafts.values())

    def spheres(self) -> dict[int, np.ndarray]:
        """For each link, rows of x, y, z and radius."""
        return {
            link: np.c_[centres, overshoot - self.solids[link].level(centres)[0]]
            for link, (overshoot, centres) in self.drafts.items()
        }

    def by_depth(self) -> dict[int, float]:
        """Weights that favour the far end, which comes nearest to things."""
        depths = self.tree.above.sum(axis=1) / self.tree.above.sum(axis=1).max()
        return {link: 0.35 + 0.65 * depths[self.tree.carriers[link]] ** 2 for link in self.solids}

    def spend(self, count: int, weights: Callable[[], dict[int, float]]) -> None:
        """Up to `count` in all. Each goes to the link whose weighted overshoot is largest."""
        while wanting := {
            link: weight * found.overshoot
            for link, weight in weights().items()
            if (found := self.drafts[link]).overshoot > _TIGHT * self.size
            and self.tried[link] - len(found.centres) < min(_MOST_AT_ONCE, count - len(self))
        }:
            link = max(wanting, key=wanting.__getitem__)
            self.tried[link] += 1
            trial = draft(self.solids[link], self.tried[link], self.allowed[link])
            if trial.overshoot < 0.97 * self.drafts[link].overshoot:
                self.drafts[link] = trial

    def release(self, link: int) -> None:
        """Let spheres leave the first joint's axis, if they stay clear of the mounting plane."""
        if self.allowed[link] is ANYWHERE:
            return
        solid, count = self.solids[link], len(self.drafts[link].centres)
        free = draft(solid, count, ANYWHERE)
        if _height(self.tree, link, solid) > 2 * free.overshoot:
            self.allowed[link], self.drafts[link], self.tried[link] = ANYWHERE, free, count

    def enclosures(self, home: np.ndarray) -> dict[int, Enclosure]:
        return {
            link: enclose(
                solid, self.drafts[link], self.allowed[link], _floors(self.tree, link, solid, home)
            )
            for link, solid in self.solids.items()
        }


def _floors(tree: Tree, link: int, solid: Solid, home: np.ndarray) -> np.ndarray:
    """Planes in the link's frame that keep a low shoulder's spheres off the table.

    No joint can lift a shoulder, so a sphere of it that dips below the base would do so in every
    pose. The planes are halfway between it and z = 0, when it stands up and when it leans over.
    """
    part = tree.carriers[link]
    if tree.above[part].sum() != 2 or tree.slides[part]:
        return np.zeros((0, 4))
    up, middle = tree.poses(home[None])[0, part, 2], tree.frames[link] @ [*solid.samples.mean(0), 1]
    angles = np.arctan2(middle[1], middle[0]) + np.array([-1.2, 0, 1.2])
    across = np.hypot(*up[:2]) * np.c_[np.cos(angles), np.sin(angles)]
    planes = np.c_[across, np.tile(up[2:], (3, 1))] @ tree.frames[link]
    heights = np.min(planes[:, :3] @ solid.samples.T - solid.sample_pads, axis=1) + planes[:, 3]
    planes[:, 3] -= heights / 2
    return planes[(heights > 0) & (heights < np.ptp(solid.samples, axis=0).min() / 2)]


def _allowed(tree: Tree, link: int, solid: Solid) -> Subspace:
    """A first link that spins about its own length keeps its spheres on the axis, where they rest.

    They leave it only if that is much tighter, and they then stay well clear of the mounting plane.
    """
    part, frame = tree.carriers[link], np.linalg.inv(tree.frames[link])
    if part < 0 or tree.parents[part] >= 0 or tree.slides[part]:
        return ANYWHERE
    local = (solid.samples - frame[:3, 3]) @ frame[:3, :3]
    width = np.max(np.linalg.norm(local[:, :2], axis=1) + solid.sample_pads)
    if width > np.ptp(local[:, 2]) + 2 * solid.pads.max():
        return ANYWHERE
    axis = Subspace(frame[:3, 3], frame[None, :3, 2])
    free, held = (draft(solid, 2, allowed).overshoot for allowed in (ANYWHERE, axis))
    return ANYWHERE if held > 1.5 * free and _height(tree, link, solid) > 2 * free else axis


def _height(tree: Tree, link: int, solid: Solid) -> float:
    """How far a first link is from the mounting plane, along its joint's axis."""
    along, placement = tree.frames[link][2], tree.placements[tree.carriers[link]]
    heights = solid.samples @ along[:3] + along[3] + placement[:3, 2] @ placement[:3, 3]
    return max(heights.min(), -heights.max()) - solid.pads.max()
