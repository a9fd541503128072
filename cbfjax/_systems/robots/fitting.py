"""A robot's body: its spheres, fitted or given, with the bounds on how they move."""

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
from .chain import Centres, Linkage
from .description import Description, Shape, frozen
from .enclosure import Enclosure
from .joints import home_of, joints_of
from .pairs import Spheres, choose_pairs, unguarded
from .reach import curvature, levers
from .sharing import MOST_SPHERES, share_out
from .solid import ConvexCell
from .tree import tree_of

_STILL = 1e-9  # metres from an axis


class FittedBody(NamedTuple):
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
        chain, carriers = Linkage.of(tree, convert), tuple(spheres.carriers.tolist())
        return Body(
            Centres(chain, convert(spheres.points), carriers),
            spheres.radii,
            curvature=found.curvature,
            names=spheres.names,
            pairs=found.pairs,
            fixed=found.fixed,
            overshoot=found.overshoot,
        )


def fit_of(description: Description) -> FittedBody:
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
def _fit(description: Description, shapes: tuple[tuple[int, tuple[Shape, ...]], ...]) -> FittedBody:
    tree, own = tree_of(description), dict(description.own_spheres)
    fitted = share_out(tree, dict(shapes), description.sphere_count, home_of(description))
    spheres = _gather(description, fitted)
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
    if lost := unguarded(left_out):
        warnings.warn(
            f"Some spheres of {lost} touch in ordinary poses, so self-collision does not keep "
            "them apart. See robot.left_out, and robot.with_body for more spheres or another home.",
            stacklevel=5,
        )
    fixed = np.flatnonzero((bounds @ np.abs(tree.coupling)).max(axis=1) < _STILL).tolist()
    is_known = fitted and not any(own.values())
    overshoot = max(found.overshoot for found in fitted.values()) if is_known else None
    return FittedBody(spheres, curvature(tree, bounds), pairs, left_out, fixed, overshoot)


def _gather(description: Description, fitted: dict[int, Enclosure]) -> Spheres:
    tree, entries = tree_of(description), []
    own, attached = dict(description.own_spheres), dict(description.attached)
    for number, link in enumerate(description.links):
        frame, found = tree.frames[number], list[tuple]()
        if number in fitted:
            hulls = [_hull(cells, frame) for cells in fitted[number].cells]
            found += [
                (link.name, number, *x) for x in zip(hulls, fitted[number].spheres, strict=True)
            ]
        found += [(link.name, number, None, row) for row in own.get(link.name, ())]
        found += [
            (f"attached to {link.name}", None, None, row) for row in attached.get(link.name, ())
        ]
        for *labels, (*centre, radius) in found:
            entries.append((*labels, tree.carriers[number], (frame @ [*centre, 1])[:3], radius))
    if not entries:
        raise ValueError(
            "The robot has no collision geometry. Add some to its file, or give its spheres: "
            "robot.with_body(spheres={link: [[x, y, z, radius]]})."
        )
    names, links, all_hulls, *arrays = zip(*entries, strict=True)
    return Spheres(names, links, all_hulls, *map(np.array, arrays))


def _hull(cells: list[ConvexCell], frame: np.ndarray) -> ConvexCell | None:
    """One hull around the cells. It is within their sphere only if they have the same pad."""
    if len({cell.pad for cell in cells}) > 1:
        return None
    points = np.concatenate([cell.points for cell in cells])
    return ConvexCell(points @ frame[:3, :3].T + frame[:3, 3], cells[0].pad)
