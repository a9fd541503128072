"""Things that a robot may touch, pick up and put down."""

import copy
import dataclasses
from collections.abc import Iterable, Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, PyTreeDef

from .._arrays import Scalar, UserFunction
from .._barriers.given import Told
from .._barriers.local import LocalConstraint, QpConstraint, StateCheck, Together, Verdict
from .._barriers.nearest import Plane, Vector
from .._barriers.operating_point import Iterate, OperatingPoint
from .._barriers.pieces import PathMargins, Pieces
from .._bodies.body import Body
from .._geometry import Region
from .._linalg import matvec
from .._obstacles.obstacles import Obstacles
from .._robots.chain import rows
from .._robots.robot import Robot
from .._status import Status
from .._stopping.brake import Segment
from .._stopping.stopping import FAR, Stopping
from .._sweeping.fit import MotionBounds
from .._sweeping.spheres import OnSpheres
from .._sweeping.swept import LocalSwept
from .allowances import Arguments, Pair, checked_movable, checked_rules, shapes_of
from .avoid import Avoid
from .gentle import Gentle, Slowing
from .things import Things
from .touching import BoxPairs, side_by_side
from .workcell import Arrangement, Workcell, workcell_of

_KEPT_OF_DEPTH = 0.1


class Contact(Avoid, Told):
    """Keep a robot clear of named `things`, but for the pairs that may touch slowly.

    It takes the place of `Avoid(robot.body)`: the robot and all that it holds also keep clear of
    the obstacles that a call is given. `contact.things` says where the movable things are. Change
    it with `picked`, `placed` and `moved`, and pass it to each call as `given`, or within `given`.

    Args:
        things: `{name: Obstacles}` of balls, boxes and capsules, where they lie at first.
        movable: the names of those that can be picked up or moved.
        allow: `{(link or thing, thing): speed}`, for pairs that may touch at that speed or less.
            Links are named as in `robot.body.names`, and * stands for any text.
        depth: in that form, how far the pairs may overlap. By default a link's spheres may sink
            into a fixed thing by 10 mm, and into a movable thing without bound, as a gripper's
            target does. Two things may overlap by 5 mm.
        stand_off: as for `Body.with_stand_off`, for links and for movable things while held.
        obstacle_error: as for `Avoid`.
    """

    saved_as: ClassVar[str] = "contact"
    robot: Robot
    things: Things
    made_of: Arguments
    _cell: Workcell
    _now: Arrangement
    _pressed: Array  # what is added to each pair's gap

    def __init__(
        self,
        robot: Robot,
        things: Mapping[str, Obstacles],
        movable: Iterable[str] = (),
        allow: Mapping[Pair, float] | None = None,
        depth: Mapping[Pair, float] | None = None,
        stand_off: float | Mapping[str, float] | None = None,
        obstacle_error: Scalar | None = None,
    ) -> None:
        if not isinstance(robot, Robot):
            raise ValueError(
                "Contact needs the links of a robot from systems.from_urdf or from_mjcf, and not "
                f"only its body; got {type(robot).__name__}."
            )
        if not isinstance(things, Mapping) or not things:
            raise ValueError("things must be a dict such as {'table': cbfjax.Obstacles(...)}.")
        shapes = [shape for name, thing in things.items() for shape in shapes_of(name, thing)]
        rules = checked_rules("allow", allow), checked_rules("depth", depth)
        self.robot, own, moving = robot, robot.body, checked_movable(movable, things)
        self._cell, self.things = workcell_of(robot._description, own, shapes, moving, *rules)
        self._now, layout = _arranged(self._cell, self.things), self._cell.layout
        spheres, count = len(layout.links), layout.origin + 1
        still = sorted(set(range(spheres)) - set(layout.free))
        assert own._scope is not None
        # As stand-ins, the things' points are not drawn as a part of the robot.
        scope = own._scope._replace(stand_ins=count - spheres)
        fixed = (*still, *range(layout.first_box, count))
        body = _changed(own, names=layout.names, pairs=(), fixed=fixed, _scope=scope)
        body = body if stand_off is None else body.with_stand_off(stand_off)
        super().__init__(_carrying(body, self._now), None, obstacle_error)
        self._pressed = self._cell.depths
        self.made_of = Arguments(tuple(things.values()), tuple(things), *rules, _frozen(stand_off))

    def __repr__(self) -> str:
        return f"Contact({', '.join(self.made_of.names)})"

    def telling(self, given: PyTree) -> Self:
        if not self.things.names:
            return self
        found = jax.tree.leaves(given, is_leaf=lambda one: isinstance(one, Things))
        form: PyTreeDef = jax.tree.structure(self.things)
        own = [one for one in found if form == jax.tree.structure(one)]
        if len(own) != 1 or own[0].poses.shape != self.things.poses.shape:
            raise ValueError(
                f"given must hold the things of {self!r} once: pass contact.things, or what its "
                "picked, placed and moved return, alone or in a dict beside your own data."
            )
        now = _arranged(self._cell, own[0])
        fit = self._fit and dataclasses.replace(self._fit, slopes=rows(now.slopes, self.free))
        return self._but(body=_carrying(self.body, now), _now=now, _fit=fit)

    def _fitted(self, region: Region, uncertain: bool) -> Self:
        if region.dim != self.robot.n:
            raise ValueError(
                f"The Contact's robot has {self.robot.n} joints, but a position has {region.dim}."
            )
        return super()._fitted(region, True)

    def _slopes(self, fit: MotionBounds, region: Region) -> Array:
        return self._now.slopes[np.setdiff1d(np.arange(fit.shape[0]), fit.fixed)]

    @property
    def assumptions(self) -> dict[str, str]:
        found = {"the things are where they are said to be, and none slips in the hand": "stated"}
        if self._cell.limited:
            found["a pair that may touch is apart, or slow, on the whole way to a stop"] = "derived"
        return super().assumptions | found

    @property
    def limits_speed(self) -> bool:
        return bool(self._cell.limited)

    # The pairs are an `Avoid`'s, of each sphere with each obstacle, and then those with things.

    @property
    def _seen(self) -> Avoid:
        """The `Avoid` that it is, without its things."""
        plain = object.__new__(Avoid)
        vars(plain).update({one.name: vars(self)[one.name] for one in dataclasses.fields(Avoid)})
        return plain

    @property
    def _first_touch(self) -> int:
        return len(self.free) * len(self.obstacles or ())

    def _joined(self, seen: Array, touching: Array | float) -> Array:
        count = len(self._cell.layout.pairs)
        own = jnp.broadcast_to(jnp.asarray(touching, seen.dtype), (count,))
        return jnp.concatenate([seen[: self._first_touch], own])

    def _swept(self) -> list[OnSpheres]:
        return [self, *self._fields()]

    def _pairs(self) -> BoxPairs:
        layout, seen = self._cell.layout, np.tile(self.free, len(self.obstacles or ()))
        first, second, _ = layout.pairs.T
        return BoxPairs.of(layout, np.r_[seen, first], np.r_[0 * seen + layout.origin, second])

    def _planes(self, starts: Vector, steps: Vector) -> Plane:
        cell = self._cell
        normal, *heights = cell.geometry.planes(cell.layout, self.radii, starts, steps)
        heights = [
            jnp.where(self._now.is_tested[None], h + self._pressed[None], FAR) for h in heights
        ]
        own = Plane(normal, *heights)
        return side_by_side([self._seen._planes(starts, steps), own]) if self._first_touch else own

    def sensitivity(self, box: Array) -> Array:
        return self._joined(self._seen.sensitivity(box), matvec(self._now.pair_slopes, box))

    def _speeds(self) -> Array | None:
        return self._joined(self._seen._speeds(), 0.0) if self._first_touch else None  # type: ignore[arg-type]

    def _errors(self) -> Array | None:
        return None if (errors := self._seen._errors()) is None else self._joined(errors, 0.0)

    def stand_offs(self, usual: Array) -> Array:
        """A pair that may touch keeps a small share of its depth, so a cube can be put down."""
        each, depths = self.body._stand_offs, self._cell.depths
        each = usual if each is None else jnp.where(each > 0, each, usual)
        each = jnp.append(jnp.broadcast_to(each, (self._cell.layout.origin + 1,))[:-1], 0)
        sides = [rows(each, side) for side in self._pairs() if side is not None]
        most = jnp.maximum(*sides).astype(usual.dtype)
        touching = jnp.where(depths > 0, _KEPT_OF_DEPTH * depths, FAR)
        return jnp.minimum(most, self._joined(jnp.full_like(most, FAR), touching))

    def _radii(self) -> None:
        return None

    def _report(self) -> tuple[Array, Status]:
        finite, status = super()._report()
        return finite & self._now.is_usable, Status.OBSTRUCTED if self.things.names else status

    @property
    def _touch_names(self) -> list[str]:
        return [f"Contact: {a} and {b}" for a, b in self._cell.layout.pair_names]

    @property
    def _names(self) -> tuple[str, ...]:
        return *super()._names, *dict.fromkeys(self._touch_names)

    @property
    def _name_places(self) -> np.ndarray:
        spheres, each = len(self.free), self._touch_names
        places = {name: spheres + place for place, name in enumerate(dict.fromkeys(each))}
        return np.r_[np.arange(self._first_touch) % spheres, [places[name] for name in each]]

    def by_name(self, values: Array) -> Array:
        spheres, first = len(self.free), self._first_touch
        seen = jnp.min(values[:first].reshape(-1, spheres), axis=0, initial=FAR)
        is_its = np.arange(spheres, len(self._names))[:, None] == self._name_places[None, first:]
        return jnp.concatenate(
            [seen, jnp.min(jnp.where(is_its, values[None, first:], FAR), axis=1)]
        )

    def _gentle(self) -> Gentle:
        cell, limited = self._cell, np.array(self._cell.limited)
        pairs = BoxPairs.of(cell.layout, *cell.layout.pairs[limited, :2].T)
        places = tuple((self._first_touch + limited).tolist())
        return Gentle(self, pairs, cell.speeds, self._pressed[limited], self._now.slopes, places)

    def margins(self, segment: Segment) -> Array:
        lows = self.lows(segment)
        if self.limits_speed:
            gentle = self._gentle()
            either = jnp.maximum(gentle.gaps(lows), gentle.limits - gentle.along(segment))
            own = jnp.minimum(gentle.of(lows), jnp.where(either >= 0, FAR, either))
            lows = lows.at[np.array(gentle.places)].set(own)
        found = self.by_name(lows)
        for field in self._fields():
            found = jnp.minimum(found, _padded(field.margins(segment), len(found)))
        return found

    def _pressing(self, error: Array | None) -> Self:
        """Itself for a robot within ±error of its set-points, which that takes from each height.

        A thing holds the robot back, so it is the set-point that presses, and that `depth` bounds.
        """
        if error is None:
            return self
        depths = self._cell.depths
        deeper = jnp.where(depths > 0, depths + matvec(self._now.pair_slopes, error), 0)
        return self._but(_pressed=deeper)

    def _spare(self, segment: Segment, stopping: Stopping) -> Array:
        own = self._pressing(_tracking_error(stopping))
        spare = Avoid._spare(own, segment, stopping)
        if not self.limits_speed:
            return spare
        gentle = own._gentle()
        apart = gentle.gaps(own.lows(segment)) - gentle.taken(stopping, segment.time)
        slow = (gentle.kept_limits(stopping) - gentle.along(segment)) / stopping.brake.gamma
        return jnp.minimum(spare, jnp.min(jnp.maximum(apart, slow + stopping.stand_off)))

    def _at(self, now: OperatingPoint) -> LocalConstraint:
        own = self._pressing(_tracking_error(now.stopping))
        found = Avoid._at(own, now)
        first, *others = found.parts if isinstance(found, Together) else (found,)
        assert isinstance(first, LocalSwept)
        slowing = [Slowing(own._gentle(), first)] if self.limits_speed else []
        return Together((first, *slowing, *(_FirstNames(one, len(self._names)) for one in others)))

    def on_path(self, pieces: Pieces) -> list[PathMargins]:
        own = self._pressing(pieces.error)
        first, *fields = Avoid.on_path(own, pieces)
        rates = own._gentle().rates(pieces, first.low) if self.limits_speed else None
        first = first._replace(rates=rates, names=self._name_places)
        return [first, *(one._replace(names=np.arange(len(self.free))) for one in fields)]


@jax.jit
def _arranged(cell: Workcell, things: Things) -> Arrangement:
    return cell.arranged(things)


def _tracking_error(stopping: Stopping) -> Array | None:
    return None if stopping.bounds is None else stopping.bounds.offset


def _frozen(
    stand_off: float | Mapping[str, float] | None,
) -> float | tuple[tuple[str, float], ...] | None:
    if isinstance(stand_off, Mapping):
        return tuple((name, float(length)) for name, length in stand_off.items())
    return None if stand_off is None else float(stand_off)


def _carrying(body: Body, now: Arrangement) -> Body:
    centres = UserFunction("centres", now.centres)
    return _changed(body, centres=centres, radii=now.radii, curvature=now.bends)


def _changed(body: Body, **changes: object) -> Body:
    changed = copy.copy(body)
    vars(changed).update(changes)
    return changed


def _padded(clearances: Array, count: int) -> Array:
    return jnp.pad(clearances, (0, count - len(clearances)), constant_values=FAR)


class _FirstNames(LocalConstraint):
    """A part that has a clearance only for each sphere, as a distance field has."""

    part: LocalConstraint
    count: int = eqx.field(static=True)

    def rows(self, now: Iterate) -> list[QpConstraint]:
        return self.part.rows(now)

    def guard(self, now: Iterate) -> Verdict:
        return self.part.guard(now)

    def check(self, now: OperatingPoint) -> StateCheck:
        found = self.part.check(now)
        if found.clearances is None:
            return found
        return found._replace(clearances=_padded(found.clearances, self.count))

    @property
    def can_corner(self) -> bool:
        return self.part.can_corner
