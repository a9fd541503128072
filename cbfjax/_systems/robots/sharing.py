"""Share a number of spheres among a robot's links, where they gain the most."""

import numpy as np

from .description import Shape
from .enclosure import ANYWHERE, Enclosure, Subspace, draft, enclose
from .solid import Solid
from .tree import Tree

MOST_SPHERES = 256
_TIGHT = 1e-3  # an overshoot, as a share of the robot's size, that is worth no further sphere


def share_out(
    tree: Tree, shapes: dict[int, tuple[Shape, ...]], count: int | None, home: np.ndarray
) -> dict[int, Enclosure]:
    """Each further sphere goes to the link that overshoots most, counting the far end as more."""
    count = count or min(max(20, 2 * len(shapes)), max(MOST_SPHERES, len(shapes)))
    if count < len(shapes):
        raise ValueError(f"count must be at least {len(shapes)}, one for each link with a shape.")
    solids = {link: Solid(own) for link, own in shapes.items()}
    allowed = {link: _allowed(tree, link, solid) for link, solid in solids.items()}
    drafts = {link: draft(solid, 1, allowed[link]) for link, solid in solids.items()}
    depths = tree.above.sum(axis=1) / tree.above.sum(axis=1).max()
    weights = {link: 0.35 + 0.65 * depths[tree.carriers[link]] ** 2 for link in solids}
    size = sum(np.ptp(s.samples, axis=0).max() + 2 * s.pads.max() for s in solids.values())
    numbers, spare = dict.fromkeys(solids, 1), count - len(solids)
    while wanting := [
        link for link in weights if spare > 0 and drafts[link].overshoot > _TIGHT * size
    ]:
        link = max(wanting, key=lambda link: weights[link] * drafts[link].overshoot)
        numbers[link] += 1
        trial, used = draft(solids[link], numbers[link], allowed[link]), len(drafts[link].centres)
        if trial.overshoot < 0.97 * drafts[link].overshoot:
            drafts[link], spare = trial, spare - (numbers[link] - used)
        elif numbers[link] - used >= 4:
            del weights[link]
        # Some shapes gain only from several spheres at once, which may be more than are left.
        weights = {k: w for k, w in weights.items() if numbers[k] - len(drafts[k].centres) < spare}
    return {
        link: enclose(solid, drafts[link], allowed[link], _floors(tree, link, solid, home))
        for link, solid in solids.items()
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
    heights = local[:, 2] + tree.placements[part, :3, 2] @ tree.placements[part, :3, 3]
    clearance = max(heights.min(), -heights.max()) - solid.pads.max()
    return ANYWHERE if held > 1.5 * free and clearance > 2 * free else axis
