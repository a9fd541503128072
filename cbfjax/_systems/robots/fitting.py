"""A robot's body: share the spheres among the links, and bound how they move."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._arrays import as_float, whole_number
from ..body import Body
from . import description as described
from .chain import Centres, Chain
from .description import Description, Shape, frozen
from .enclosure import ANYWHERE, Subspace, draft, enclose
from .joints import joints_of
from .pairs import AT_HOME, Spheres, choose_pairs
from .reach import curvature, levers
from .solid import Solid
from .tree import Tree, tree_of

MOST_SPHERES = 256
_TIGHT = 1e-3  # an overshoot, as a share of the robot's size, that is worth no further sphere
_STILL = 1e-9  # metres from an axis


class Fit(NamedTuple):
    spheres: Spheres
    curvature: np.ndarray
    pairs: list[tuple[int, int]]
    left_out: dict[tuple[str, str], str]
    fixed: list[int]
    overshoot: float | None


def with_spheres(description: Description, count: Any, own: Any, attached: Any) -> Description:
    """Whatever is None stays as it was."""
    if count is not None:
        if whole_number("count", count) > MOST_SPHERES:
            raise ValueError(f"count must be at most {MOST_SPHERES}, got {count}.")
        description = dataclasses.replace(description, sphere_count=int(count))
    for field, name, given in ("own_spheres", "spheres", own), ("attached", "attach", attached):
        if given is not None:
            changes: dict[str, Any] = {field: _checked(description, name, given)}
            description = dataclasses.replace(description, **changes)
    return description


def _checked(description: Description, name: str, given: Any) -> described.Spheres:
    form = f"{name} must be {{link: [[x, y, z, radius], ...]}}"
    if not isinstance(given, Mapping):
        raise ValueError(f"{form}, got {given!r:.80}.")
    checked = []
    for link, values in given.items():
        description.link_number(link)
        try:
            rows = np.array(values, float, ndmin=2) if len(values) else np.zeros((0, 4))
        except (TypeError, ValueError):
            rows = np.zeros((1, 1))
        if rows.shape[1:] != (4,) or not np.isfinite(rows).all() or (rows[:, 3] < 0).any():
            raise ValueError(f"{form}, with no radius below 0; got {values!r:.80} for {link!r}.")
        checked.append((link, frozen(rows)))
    if sum(len(rows) for _, rows in checked) > MOST_SPHERES:
        raise ValueError(f"{name} has more than the limit of {MOST_SPHERES} spheres.")
    return tuple(checked)


def body_of(description: Description) -> Body:
    found, tree = fit_of(description), tree_of(description)
    spheres, convert = found.spheres, functools.partial(as_float, "body")
    with jax.ensure_compile_time_eval():
        chain, carriers = Chain.of(tree, convert), tuple(spheres.carriers.tolist())
        return Body(
            Centres(chain, convert(spheres.points), carriers),
            spheres.radii,
            curvature=found.curvature,
            names=spheres.names,
            pairs=found.pairs,
            fixed=found.fixed,
            overshoot=found.overshoot,
        )


def fit_of(description: Description) -> Fit:
    own, shapes = dict(description.own_spheres), {}
    for number, link in enumerate(description.links):
        if link.shapes and link.name not in own:
            shapes[number] = link.read_shapes()
            if problem := next((shape.problem for shape in shapes[number] if shape.problem), None):
                raise ValueError(
                    f"Link {link.name!r} has no body: {problem}. Correct the file, or give its "
                    f"spheres: robot.with_body(spheres={{{link.name!r}: [[x, y, z, radius]]}})."
                )
    # The shapes are in the key, since a mesh's file may have changed.
    return _fit(description, tuple(shapes.items()))


@functools.lru_cache(maxsize=16)
def _fit(description: Description, shapes: tuple[tuple[int, tuple[Shape, ...]], ...]) -> Fit:
    tree, own = tree_of(description), dict(description.own_spheres)
    fitted = _share_out(tree, dict(shapes), description.sphere_count)
    spheres = _gather(description, {number: rows for number, (rows, _) in fitted.items()})
    travel = joints_of(description).travel
    travel = np.where(travel[0] < travel[1], travel, [[-np.inf], [np.inf]])
    bounds = levers(tree, spheres.carriers, spheres.points, travel)
    if not np.isfinite(bounds).all():
        endless = {d.joint.name for d in tree.drives if d.joint.kind == "slide"}
        raise ValueError(f"A body needs limits on the sliding joints {sorted(endless)}. Add them.")
    pairs, left_out = choose_pairs(description, spheres, bounds, travel)
    bare = [link.name for link in description.links if link.visible and not link.shapes]
    if bare := [name for name in bare if name not in own]:
        warnings.warn(
            f"The links {bare} are drawn but have no collision geometry, so the body leaves them "
            "out. Give their spheres, or [] for none, in robot.with_body(spheres=...).",
            stacklevel=5,
        )
    if lost := [links for links, reason in left_out.items() if AT_HOME in reason]:
        warnings.warn(
            f"Some spheres of {lost} touch at the home pose, so self-collision does not keep them "
            "apart. See robot.left_out; more spheres or another home in robot.with_body may help.",
            stacklevel=5,
        )
    fixed = np.flatnonzero((bounds @ np.abs(tree.coupling)).max(axis=1) < _STILL).tolist()
    is_known = fitted and not any(own.values())
    overshoot = max(overshoot for _, overshoot in fitted.values()) if is_known else None
    return Fit(spheres, curvature(tree, bounds), pairs, left_out, fixed, overshoot)


def _gather(description: Description, fitted: dict[int, np.ndarray]) -> Spheres:
    tree, own, attached = (
        tree_of(description),
        *map(dict, (description.own_spheres, description.attached)),
    )
    entries = []
    for number, link in enumerate(description.links):
        for name, source, rows in (
            (link.name, number, own.get(link.name, fitted.get(number, ()))),
            (f"attached to {link.name}", None, attached.get(link.name, ())),
        ):
            for *centre, radius in rows:
                point = (tree.frames[number] @ [*centre, 1])[:3]
                entries.append((name, source, tree.carriers[number], point, radius))
    if not entries:
        raise ValueError(
            "The robot has no collision geometry. Add some to its file, or give its spheres: "
            "robot.with_body(spheres={link: [[x, y, z, radius]]})."
        )
    names, links, *arrays = zip(*entries, strict=True)
    return Spheres(names, links, *map(np.array, arrays))


def _share_out(
    tree: Tree, shapes: dict[int, tuple[Shape, ...]], count: int | None
) -> dict[int, tuple[np.ndarray, float]]:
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
    return {link: enclose(solids[link], drafts[link], allowed[link]) for link in solids}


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
