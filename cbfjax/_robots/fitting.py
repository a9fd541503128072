"""A robot's body: its spheres, fitted or given, with the bounds on how they move."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays import as_float, whole_number
from .._bodies.body import Body, Scope
from .._waiting import announcing, waiting
from . import description as described
from .chain import Centres, Linkage
from .cover import ATTACHED, STAND_IN, Cover, side_by_side
from .description import Description, Shape, frozen
from .enclosure import Enclosure
from .joints import home_of, travel_of
from .kept_fits import Shapes, kept_fit
from .mounts import mounts_of, unmounted
from .near_links import NearLinks
from .pairs import Spheres, choose_pairs, gap_rates, needed_pairs, unguarded
from .reach import curvature, levers
from .resting import free_resting_poses
from .separation import distinct
from .sharing import MOST_SPHERES, Allotment
from .tree import tree_of

_STILL = 1e-9  # metres from an axis
_ANYWHERE = [[-np.inf], [np.inf]]
# By default a body may grow by this many spheres, where they free poses. Each costs time in a call.
_MOST_EXTRA, _MOST_STAND_INS = 18, 40


class FittedBody(NamedTuple):
    spheres: Spheres
    curvature: np.ndarray
    pairs: list[tuple[int, int]]
    left_out: dict[tuple[str, str], str]
    fixed: list[int]
    overshoot: float | None
    scope: Scope


def with_spheres(
    description: Description, count: int | None, own: object, attached: object
) -> Description:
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


def _checked(description: Description, name: str, given: object) -> described.Spheres:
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
        )._with_scope(found.scope)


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
def _fit(description: Description, shapes: Shapes) -> FittedBody:
    tree, own, travel = tree_of(description), dict(description.own_spheres), travel_of(description)
    spheres, pairs, left_out, stand_ins, overshoot, blunt = _cover_of(description, shapes)
    bounds, solid = _levers(description, spheres), len(spheres.radii) - stand_ins
    is_still = (bounds @ np.abs(tree.coupling)).max(axis=1) < _STILL
    fixed = np.flatnonzero(is_still | (np.arange(len(is_still)) >= solid)).tolist()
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
    if blunt:
        warnings.warn(
            f"The spheres {blunt} overlap at home or where the file draws the robot, though the "
            "links are apart, so self-collision forbids that pose. Start from another, or give "
            "tighter ones in robot.with_body(spheres=...).",
            stacklevel=5,
        )
    # The curvature rests on the slides' travel, and the pairs on any that is less than a turn.
    sliding = np.abs(tree.coupling[tree.slides]).any(axis=0)
    repeats = (distinct(tree, travel) != travel).any(axis=0)
    limits = (frozen(np.where(needed, travel, _ANYWHERE)) for needed in (sliding, ~repeats))
    rates = [gap_rates(tree, spheres, np.array([pair]), bounds)[0] for pair in pairs]
    slopes = frozen(bounds @ np.abs(tree.coupling)), frozen(rates)
    scope = Scope(next(limits), next(limits), tuple(lost), stand_ins, *slopes)
    return FittedBody(spheres, curvature(tree, bounds), pairs, left_out, fixed, overshoot, scope)


def _levers(description: Description, spheres: Spheres) -> np.ndarray:
    tree = tree_of(description)
    bounds = levers(tree, spheres.carriers, spheres.points, travel_of(description))
    if not np.isfinite(bounds).all():
        slides = (d.joint.name for d in tree.drives if d.joint.kind == "slide" and d.multiplier)
        raise ValueError(f"A body needs limits on the sliding joints {sorted(slides)}. Add them.")
    return bounds


@functools.lru_cache(maxsize=16)
def _cover_of(description: Description, shapes: Shapes) -> Cover:
    """This is the slow part. It gives no warning, so that one from the disk loses none."""
    entry = kept_fit(description, shapes)
    if entry is not None and (found := entry.read()) is not None:
        return found
    with announcing(), waiting():
        found = (_joined_cover if description.mounts else _new_cover)(description, shapes)
    if entry is not None:
        entry.write(found)
    return found


def _new_cover(description: Description, shapes: Shapes) -> Cover:
    travel = travel_of(description)
    fitted, near, resting = _share_out(description, dict(shapes), travel)
    spheres = _gather(description, fitted)
    pairs, left_out = choose_pairs(
        description, spheres, _levers(description, spheres), travel, near.settled, near.kept_at_home
    )
    if near.stand_ins:
        first, spheres = len(spheres.radii), _with_stand_ins(description, spheres, near)
        pairs += [(i, i + 1) for i in range(first, len(spheres.radii), 2)]
    is_known = fitted and not any(rows for _, rows in description.own_spheres)
    overshoot = max(found.overshoot for found in fitted.values()) if is_known else None
    blunt = {}
    if pairs and len(resting):
        overlap = spheres.gaps(tree_of(description), np.array(pairs), resting).min(axis=0) < 0
        blunt = {(spheres.names[i], spheres.names[j]): None for i, j in np.array(pairs)[overlap]}
    return Cover(spheres, pairs, left_out, 2 * len(near.stand_ins), overshoot, [*blunt])


def _joined_cover(description: Description, shapes: Shapes) -> Cover:
    """Each robot keeps the spheres that it has alone. Its file excuses no contact with another."""
    covers = {}
    for mount in mounts_of(description):
        own = tuple((k - mount.start, one) for k, one in shapes if mount.start <= k < mount.stop)
        try:
            covers[mount] = _cover_of(unmounted(description, mount), own)
        except ValueError as error:
            raise ValueError(f"{mount.prefix[:-1] or 'The mounted robot'}: {error}") from None
    whole, between = side_by_side(tree_of(description), covers, description.excluded)
    bounds, travel = _levers(description, whole.spheres), travel_of(description)
    pairs, left_out = needed_pairs(description, whole.spheres, bounds, travel, between, between)
    return whole._replace(pairs=sorted(whole.pairs + pairs), left_out=whole.left_out | left_out)


def _share_out(
    description: Description, shapes: dict[int, tuple[Shape, ...]], travel: np.ndarray
) -> tuple[dict[int, Enclosure], NearLinks, np.ndarray]:
    """The usual spheres go by the links' shapes. Any more go where they free the most poses.

    The last result holds the resting poses that they should leave free.
    """
    usual = min(max(20, 2 * len(shapes)), max(MOST_SPHERES, len(shapes)))
    count, allotment = description.sphere_count, Allotment(tree_of(description), shapes)
    if count is not None and count < len(shapes):
        raise ValueError(f"count must be at least {len(shapes)}, one for each link with a shape.")
    allotment.spend(min(count or usual, usual), allotment.by_depth)
    near = NearLinks(description, shapes, travel, allotment.spheres())
    near.settle(_MOST_STAND_INS if count is None else count - len(allotment))
    most = usual + _MOST_EXTRA if count is None else count - 2 * len(near.stand_ins)
    allotment.spend(most, lambda: near.blame(allotment.spheres()))
    if count is None:
        resting = free_resting_poses(description, near, allotment)
    else:
        allotment.spend(most, allotment.by_depth)
        resting = near.q[:0]
    return allotment.enclosures(home_of(description)), near, resting


def _with_stand_ins(description: Description, spheres: Spheres, near: NearLinks) -> Spheres:
    links = [link for pair, _ in near.stand_ins for link in pair]
    rows = np.concatenate([rows for _, rows in near.stand_ins])
    return Spheres(
        (*spheres.names, *(STAND_IN + description.links[link].name for link in links)),
        (*spheres.links, *links),
        np.r_[spheres.carriers, np.array(tree_of(description).carriers)[links]],
        np.r_[spheres.points, rows[:, :3]],
        np.r_[spheres.radii, rows[:, 3]],
    )


def _gather(description: Description, fitted: dict[int, Enclosure]) -> Spheres:
    tree, entries = tree_of(description), []
    own, attached = dict(description.own_spheres), dict(description.attached)
    for number, link in enumerate(description.links):
        frame, rows = tree.frames[number], own.get(link.name, ())
        found: list[tuple] = [
            (link.name, number, row)
            for row in (fitted[number].spheres if number in fitted else rows)
        ]
        found += [(ATTACHED + link.name, None, row) for row in attached.get(link.name, ())]
        for *labels, (*centre, radius) in found:
            entries.append((*labels, tree.carriers[number], (frame @ [*centre, 1])[:3], radius))
    if not entries:
        raise ValueError(
            "The robot has no collision geometry. Add some to its file, or give its spheres: "
            "robot.with_body(spheres={link: [[x, y, z, radius]]})."
        )
    names, links, *arrays = zip(*entries, strict=True)
    return Spheres(names, links, *map(np.array, arrays))
