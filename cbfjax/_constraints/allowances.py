"""A user's things and allowed pairs, checked and turned into numbers, once, on the host."""

from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import NamedTuple

import equinox as eqx
import numpy as np

from .._arrays import is_traced
from .._obstacles.obstacles import Obstacles
from .touching import Layout

Pair = tuple[str, str]
Rules = tuple[tuple[Pair, float], ...]

_OF_LINK, _BETWEEN_THINGS = 0.01, 0.005  # the default depths, in metres
_UNBOUNDED = 10.0  # Deeper than any contact, and small enough that float32 keeps the gap.
_SHORT_OF_THROUGH = 0.9


class Arguments(eqx.Module):
    """What a `Contact` was made of, from which a file makes it again."""

    shapes: tuple[Obstacles, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    allow: Rules = eqx.field(static=True)
    depth: Rules = eqx.field(static=True)
    stand_off: float | tuple[tuple[str, float], ...] | None = eqx.field(static=True)


class Shape(NamedTuple):
    thing: str
    centre: np.ndarray
    axes: np.ndarray
    half: np.ndarray
    radius: float

    @property
    def thinnest(self) -> float:
        """Half of its least width."""
        return float(self.half.min()) + self.radius


def shapes_of(name: str, thing: Obstacles) -> list[Shape]:
    if not isinstance(name, str) or not isinstance(thing, Obstacles):
        raise ValueError(
            f"things must map names to cbfjax.Obstacles, got {name!r}: {type(thing).__name__}."
        )
    if is_traced(thing):
        raise ValueError("Build a Contact outside jit. Its things then move by things.moved(...).")
    moves = thing.velocities is not None or np.any(np.asarray(thing.speed))
    if moves or thing.fields or thing.unseen is not None or thing.centres.shape[1] != 3:
        raise ValueError(
            f"{name!r} must be balls, boxes or capsules at rest, in 3 dimensions. Give what moves "
            "by itself, and distance fields, at the call: obstacles=..."
        )
    count = len(thing)
    axes = np.tile(np.eye(3), (count, 1, 1)) if thing.rotations is None else thing.rotations
    half = np.zeros((count, 3)) if thing.half_sizes is None else thing.half_sizes
    kept = np.asarray(thing.mask) != 0
    fields = [np.asarray(one, float)[kept] for one in (thing.centres, axes, half, thing.radii)]
    if not kept.any() or not all(np.isfinite(one).all() for one in fields):
        raise ValueError(f"{name!r} needs at least one shape, and finite numbers in all of them.")
    return [Shape(name, *shape) for shape in zip(*fields, strict=True)]


def as_obstacles(shapes: list[Shape]) -> Obstacles:
    """With no sizes or rotations where none needs them, which spares the filter their cost."""
    centres, axes, half, radii = map(np.array, list(zip(*shapes, strict=True))[1:])
    is_turned = bool(np.any(axes != np.eye(3)))
    sizes = half if half.any() or is_turned else None
    return Obstacles(centres, radii, half_sizes=sizes, rotations=axes if is_turned else None)


def checked_movable(movable: Iterable[str], things: Iterable[str]) -> tuple[str, ...]:
    names = (movable,) if isinstance(movable, str) else tuple(dict.fromkeys(movable))
    if wrong := [name for name in names if name not in things]:
        raise ValueError(f"movable names {wrong}, but the things are {list(things)}.")
    return names


def checked_rules(what: str, given: Mapping[Pair, float] | None) -> Rules:
    form = f"{what} must map pairs of names to numbers above 0, as {{('finger', 'cube'): 0.1}}"
    if not isinstance(given, Mapping | None):
        raise ValueError(f"{form}; got {given!r}.")
    found = []
    for pair, value in (given or {}).items():
        try:
            is_good = float(value) > 0 and not isinstance(value, bool | str)
        except (TypeError, ValueError):
            is_good = False
        is_pair = isinstance(pair, tuple) and [type(name) for name in pair] == [str, str]
        if not (is_good and is_pair):
            raise ValueError(f"{form}; got {pair!r}: {value!r}.")
        found.append((pair, float(value)))
    return tuple(found)


def by_pair(what: str, rules: Rules, layout: Layout) -> np.ndarray:
    """Each pair's number, or NaN. Where two rules name a pair, the later one holds."""
    pairs = layout.pair_names
    found = np.full(len(pairs), np.nan)
    for (a, b), value in rules:
        named = [
            any(_is(a, one) and _is(b, other) for one, other in (pair, pair[::-1]))
            for pair in pairs
        ]
        if not any(named):
            links, things = ([*dict.fromkeys(one)] for one in (layout.links, layout.things))
            raise ValueError(
                f"{what} names {a, b}, which is no pair of a link and a thing, or of two things, "
                f"of which one can move. The links are {links}, and the things are {things}."
            )
        found[named] = value
    return found


def _is(pattern: str, name: str) -> bool:
    return name == pattern or fnmatchcase(name, pattern)


def depths_of(
    layout: Layout,
    is_allowed: np.ndarray,
    rules: Rules,
    shapes: list[Shape],
    radii: np.ndarray,
) -> np.ndarray:
    """How far each pair may overlap. `shapes` are the fixed ones and then the movable ones."""
    asked, (first, _, other) = by_pair("depth", rules, layout), layout.pairs.T
    for rule in rules:
        if not np.any(is_allowed & (by_pair("depth", (rule,), layout) > 0)):
            raise ValueError(f"depth names {rule[0]}, which may not touch. Put them in allow too.")
    is_link, is_fixed = first < len(layout.links), other < len(layout.fixed)
    of_link = np.where(is_fixed, _OF_LINK, np.inf)
    depths = np.where(np.isnan(asked), np.where(is_link, of_link, _BETWEEN_THINGS), asked)
    # An overlap is greatest when the two middles meet. A bound past that would let one through.
    thinnest = np.array([shape.thinnest for shape in shapes])
    own = np.r_[radii, thinnest[len(layout.fixed) + layout.box_of]]
    bounded = np.minimum(depths, _SHORT_OF_THROUGH * (own[first] + thinnest[other]))
    return np.where(is_allowed, np.where(np.isinf(depths), _UNBOUNDED, bounded), 0)
