"""The brake along an arc, for a robot on wheels."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._arrays import cast, is_traced
from .._barriers.base import Constraint
from .._barriers.local import LocalConstraint, Together
from .._barriers.nearest import Vector
from .._barriers.operating_point import OperatingPoint
from .._bodies.body import Body
from .._bodies.footprint import placed
from .._constraints.avoid import Avoid
from .._constraints.cells import Cells
from .._constraints.floor import BetweenRobots, OnChords, WithinEdges
from .._constraints.inside import Inside
from .._constraints.neighbours import Neighbours
from .._constraints.path import PathCheck
from .._constraints.self_collision import SelfCollision
from .._constraints.speed import Speed
from .._constraints.unseen import Unseen
from .._geometry import Region, cell_faces
from .._geometry.edges import edges_of
from .._limits import Limits
from .._linalg import norm, outer
from .._refusals import Refusal
from .._stopping.arcs import INSTANT, ArcKinematics, Arcs, extremes, rolled
from .._stopping.brake import Segment
from .._stopping.committed import Stretch
from .._stopping.lag import Lag
from .._stopping.stopping import FAR, Stopping, Values
from .._sweeping.rolling import Chassis, Rolling, coming
from .._sweeping.spheres import OnSpheres
from .._systems.base import System
from .._systems.layout import Layout
from .._systems.wheels import Wheeled
from .base import Backup, States, check_stoppable, least

Sized = TypeVar("Sized", bound=Arcs)
_FEWEST_PIECES, MOST_PIECES = 3, 12
_SIGHT = 1.1  # on top of all that a call can reach


class Arc(Arcs, Backup):
    """The brake scales the twist, which keeps the centre of rotation."""

    is_straight: ClassVar[bool] = False
    name: ClassVar[str] = "arc"

    def suits(self, system: System) -> bool:
        return isinstance(system, Wheeled)

    def layout(self, region: Region) -> Layout:
        return self.system.layout

    def limits(
        self, region: Region, velocity: Limits | None, braking: Limits | None
    ) -> tuple[Limits, Limits]:
        if region.dim != 2 or velocity is None or braking is None:
            raise ValueError("A wheeled robot needs a planar region, velocity= and braking=.")
        velocity, braking = (
            self.system._speed_limits(velocity),
            self.system._braking_limits(braking),
        )
        check_stoppable("velocity", velocity, self.system.n, strictly=False)  # It need not reverse.
        check_stoppable("braking", braking, self.system.n)
        return velocity, braking

    def states(
        self,
        cells: Cells,
        velocity: Limits | None,
        constraints: tuple[Constraint, ...],
        stopping: Stopping,
    ) -> States:
        assert velocity is not None
        dtype, speed = cells.offsets.dtype, Speed(velocity, self.speed_slack)
        normals = jnp.zeros((1, 1, self.system.n), dtype)
        no_walls = Cells(cells.region, normals, jnp.full((1, 1), FAR, dtype))
        return ArcStates(no_walls, (speed,), constraints, stopping, self)

    @property
    def speed_slack(self) -> Array | float:
        fastest = self.fastest
        return 0.0 if fastest is None else 16 * float(jnp.finfo(fastest.dtype).eps) * fastest

    def fitted(self, states: Callable[[], States]) -> Self:
        own = states()
        velocity, region = own.speed_limits[0].limits, own.cells.region
        return _sized(self, region, velocity, own.constraints, own.stopping)

    def on(self, system: System) -> Self:
        assert isinstance(system, Wheeled)
        return self if system is self.system else dataclasses.replace(self, system=system)

    def tracking_box(self, error: Array) -> Array:
        """From a distance, or a distance and an angle."""
        if error.shape and self.system.layout.steered:
            raise ValueError("A car's tracking_error is one distance, for every point of its body.")
        if error.shape not in ((), (2,)):
            raise ValueError("On wheels, tracking_error is a distance, or a distance and an angle.")
        speeds, (distance, angle) = self.system.n - 1, error if error.shape else (error, 0 * error)
        return jnp.append(jnp.full(speeds, distance / math.sqrt(speeds)), angle)


class ArcStates(States):
    """The region is one more constraint, on the reference point. So the one cell has no walls."""

    backup: Arc

    @property
    def kinematics(self) -> ArcKinematics:
        return ArcKinematics(self.stopping.layout, self.backup)

    @property
    def chassis(self) -> Wheeled:
        """The system, with the limits that the filter keeps."""
        system, lag = self.backup.system, self.stopping.lag
        return system if lag is None else system._lagging(lag.coasting)

    def swept(self, pose: Array, errors: int = 0) -> list[list[OnSpheres]]:
        """The parts of the region's constraint and of each other one, as they are near a pose.

        What was seen is wider by so many of its `errors`.
        """
        point = reference_point(self.cells.region, pose.dtype)
        found: list[list[OnSpheres]] = []
        for one, near in zip((point, *self.constraints), self.backup.edges, strict=True):
            if not isinstance(one, OnSpheres):
                one = OnChords(point.body, point._fit, one)
            elif isinstance(one, Inside) and near is not None:
                one = WithinEdges.at(one, near, pose[:2], placed(pose, one.body._offsets))
            found.append(one._wider(errors)._swept() if isinstance(one, Avoid) else [one])
        return found

    def shared(self, now: OperatingPoint, x: Array) -> tuple[LocalConstraint, ...]:
        pose, arcs = self.stopping.layout.split(x)[0], self.backup

        def travel(v: Array, time: Array, lead: float = now.dt / 2) -> Array:
            return (rolled(pose, arcs.reach(self.stopping.brake, v, time, lead)) - pose)[:2]

        found: list[LocalConstraint] = [*self.speed_limits]
        found += [Chassis(self.chassis)] * bool(arcs.system._rooms(now.v, now.v, now.dt))
        for one, swept in zip((None, *self.constraints), self.swept(pose), strict=True):
            named = one is not None or not (self.constraints or self.timed)
            local = functools.partial(Rolling.at, x, arcs=arcs, stopping=self.stopping, named=named)
            parts = [part.refined(now, local) for part in swept]
            if isinstance(one, Avoid) and (seen := one._scanned) is not None:
                braked = travel(now.v, now.segment.time, -now.dt / 2)
                parts.append(Unseen.at(now, seen, braked, travel))
            found.append(Together(tuple(parts)) if len(parts) > 1 else parts[0])
        return *found, *self.timed_at(now, x)

    def meets(self, stretch: Stretch, low: Array, high: Array, rests: Array) -> list[Array]:
        split, span = self.stopping.layout.split, jnp.maximum(stretch.span, INSTANT)
        a, dt = (split(stretch.end)[1] - split(stretch.start)[1]) / span, (high - low) * span
        x, later = (self.backup.system._after(stretch.start, a, at * span) for at in (low, high))
        (pose, v), (end, last), box = split(x), split(later), stretch.width(high)

        def lowest(one: OnSpheres) -> Array:
            offsets, speeds = one.body._offsets, one._speeds()
            sag = self.backup.hold(pose, v, last, dt, offsets).sag
            lows = one.finer().chords(placed(jnp.stack([pose, end]), offsets), sag[None]).low[0]
            if speeds is not None:
                lows = jnp.where(rests & (speeds > 0), FAR, lows - dt * speeds)
            return jnp.min(lows) - jnp.append(0, self.backup.sensitivity(offsets, box))

        found = [least(list(map(lowest, parts)), x) for parts in self.swept(pose)]
        return found + self.timed_meets(stretch, low, high, rests)

    def _motion(self, x: Array, lead: Values) -> Array:
        v, brake = self.stopping.layout.split(x)[1], self.stopping.brake
        return self.backup.reach(brake, v, brake.time(v), lead)

    def stop(self, x: Array) -> Float[Array, " 3"]:
        return rolled(x[:3], self._motion(x, lag_of(self.stopping)))

    def places(self, x: Array, shares: Array) -> Float[Array, "shares 2"]:
        return rolled(x[:3], outer(shares, self._motion(x, lag_of(self.stopping))))[:, :2]

    def lead(self, system: System, x: Array, acting: Array, lag: Lag) -> Array:
        """A lag farther along the present arc. In a steady turn that state rolls exactly."""
        pose, v = self.stopping.layout.split(x)
        ahead = rolled(pose, lag.longest * self.backup.system._twist(v))
        return self.stopping.layout.join(ahead, v + lag.longest * acting)

    def lead_line(self, stretch: Stretch, shares: Array) -> tuple[Array, Array, Array]:
        pose, v = self.stopping.layout.split(stretch.start)
        motion = stretch.span * self.backup.system._twist(v)
        widths = norm(jax.vmap(stretch.width)(shares)[:, :-1])[:, None].repeat(2, 1)
        sag = _bulge(motion) / (2 * (len(shares) - 1))
        return rolled(pose, outer(shares, motion))[:, :2], widths, sag

    def capsule(self, x: Array, at_start: bool = False) -> tuple[Segment, Array]:
        segment = self.stopping.segment(x)
        motion = self._motion(x, lag_of(self.stopping) if at_start else 0.0)
        return segment._replace(start=x[:2], reach=rolled(x[:3], motion)[:2] - x[:2]), _bulge(
            motion
        )

    def among(self, near: Neighbours, x: Array) -> tuple[LocalConstraint, ...]:
        x = jnp.where(near.finite, x, 0)
        (chord, bulge), point = self.capsule(x), reference_point(self.cells.region, x.dtype)
        room = near.room + bulge
        sides = BetweenRobots(point.body, point._fit, near.sides, chord, room, near.finite)
        whole = dataclasses.replace(self.backup, pieces=1)
        path = PathCheck(jnp.asarray(False), near.collides, near.collides)
        return Rolling.at(x, sides, whole, self.stopping, False), path

    def taken(self, normal: Vector, boxes: Array) -> Array:
        return self.backup.sensitivity(jnp.zeros((1, 2), boxes.dtype), boxes)

    def stride(self, velocities: Array, inputs: Limits | None, dt: float) -> Array:
        assert self.backup.longest is not None
        return self.backup.longest + self.stopping.stand_off

    def cell_levels(self, x: Array) -> Float[Array, " cells"]:
        normals, offsets = cell_faces(self.cells.region)
        return jnp.min(normals[..., 0] * x[0] + normals[..., 1] * x[1] + offsets, axis=1)

    def shared_level(self, x: Array) -> Float[Array, ""]:
        stopping, arcs, (pose, v) = self.stopping, self.backup, self.stopping.layout.split(x)
        gamma, time = stopping.brake.gamma, stopping.brake.time(v)
        levels = [jnp.min(one.rooms(stopping, v)) for one in self.speed_limits]
        levels += [jnp.min(rooms) for rooms, _ in self.chassis._rooms(v, v, 1.0)]
        for one in itertools.chain(*self.swept(pose, 1)):
            offsets = one.body._offsets
            points, sags, _ = arcs.knots(stopping, pose, v, time, offsets, lag_of(stopping))
            low = jnp.min(one.chords(points, sags).low, axis=0)
            spare = jnp.min(low - coming(one, stopping, time, 2 / gamma))
            spare -= stopping.tightening(lambda box: arcs.sensitivity(offsets, box), time)  # noqa: B023
            levels.append(jnp.where(one._report()[0], gamma * spare - stopping.epsilon, jnp.nan))
        return least(levels + self.timed_levels(x), x)

    def barrier(self, x: Array) -> Float[Array, ""]:
        return jnp.where(jnp.any(jnp.isnan(x)), jnp.nan, self.shared_level(x))

    def clearance(self, q: Array, v: Array) -> Float[Array, ""]:
        found = [
            OnSpheres._clearance(one, q if one.body._is_footprint else q[:2], v)
            for one in itertools.chain(*self.swept(q, -1)[1:])
        ]
        return least(found + list(map(jnp.min, self.timed_heights(q, v))), q)

    def clearances(self, q: Array, v: Array) -> list[Array]:
        parts = itertools.chain(*self.swept(q, -1)[1:])
        found = [one.heights(q if one.body._is_footprint else q[:2]) for one in parts]
        return found + self.timed_heights(q, v)


def _bulge(motion: Array) -> Array:
    """Twice the sag of the reference point."""
    return norm(motion[:2]) * jnp.abs(motion[2]) / 4


def lag_of(stopping: Stopping) -> Array | float:
    """For how long a robot that is not accelerating rolls on before its brake counts."""
    return 0.0 if stopping.lag is None else stopping.lag.longest


def reference_point(region: Region, dtype: DTypeLike) -> Inside:
    return cast(Inside(Body.ball(0.0), region)._fitted(region, False), dtype)


def offsets_in(constraints: Sequence[Constraint]) -> Float[Array, "k 2"]:
    """The reference point, and the centre of every disc."""
    bodies = [one.body for one in constraints if isinstance(one, OnSpheres)]
    for one in constraints:
        if isinstance(one, SelfCollision) or (
            isinstance(one, OnSpheres) and not (one.body._is_ball or one.body._is_footprint)
        ):
            raise Refusal.WHEELS_JOINTS.error()
    return jnp.concatenate([jnp.zeros((1, 2)), *(body._offsets for body in bodies)])


def _sized(
    arcs: Sized,
    region: Region,
    velocity: Limits,
    constraints: Sequence[Constraint],
    stopping: Stopping,
) -> Sized:
    """`arcs`, for these limits. What cannot be read under a trace stays as it was."""
    offsets, brake = offsets_in(constraints), stopping.brake
    known = lax.stop_gradient((arcs.system, brake, velocity, offsets))
    fastest, time, longest, sag, _ = extremes(*known, jnp.zeros(arcs.system.n), jnp.ones(()))
    arcs = dataclasses.replace(arcs, fastest=fastest, longest=longest)
    floors = [region, *(one.region if isinstance(one, Inside) else None for one in constraints)]
    radii = [
        0.0,
        *(jnp.max(one.body.radii) if isinstance(one, Inside) else 0.0 for one in constraints),
    ]
    margin = stopping.tightening(lambda box: arcs.sensitivity(offsets, box), time)
    reach = longest + fastest * lag_of(stopping)
    reach += 2 * (fastest / brake.gamma + margin + stopping.stand_off)
    arms = [0.0, *[jnp.max(norm(offsets))] * len(constraints)]
    if is_traced(reach, floors, radii):
        fits = len(arcs.edges) == len(floors)
        return arcs if fits else dataclasses.replace(arcs, edges=(None,) * len(floors))
    if not math.isfinite(longest):
        raise ValueError("A wheeled robot needs limits on each component of its velocity.")
    # Few values, so that filters which differ a little share their compiled code.
    sights = [
        2 ** (math.ceil(4 * math.log2(_SIGHT * (reach + a + r))) / 4)
        for a, r in zip(arms, radii, strict=True)
    ]
    edges = tuple(
        None if floor is None else edges_of(floor, sight)
        for floor, sight in zip(floors, sights, strict=True)
    )
    pieces = int(np.clip(np.ceil(np.sqrt(sag / stopping.stand_off)), _FEWEST_PIECES, MOST_PIECES))
    return dataclasses.replace(arcs, pieces=pieces, edges=edges)
