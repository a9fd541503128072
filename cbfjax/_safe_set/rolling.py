"""The safe set of a wheeled robot."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arrays import cast, is_traced
from .._barriers.base import Constraint
from .._barriers.local import LocalConstraint, Together
from .._barriers.operating_point import OperatingPoint
from .._bodies.body import Body
from .._bodies.footprint import placed
from .._constraints.avoid import Avoid
from .._constraints.cells import Cells
from .._constraints.floor import OnChords, WithinEdges
from .._constraints.inside import Inside
from .._constraints.self_collision import SelfCollision
from .._constraints.unseen import Unseen
from .._geometry import Region, cell_faces
from .._geometry.edges import edges_of
from .._limits import Limits
from .._linalg import norm
from .._stopping.arcs import Arcs, extremes, rolled
from .._stopping.brake import Segment
from .._stopping.committed import Stretch
from .._stopping.stopping import FAR, Stopping
from .._sweeping.rolling import Chassis, Rolling, coming
from .._sweeping.spheres import OnSpheres
from .._systems.wheels import Wheeled
from .states import States, _least

_FEWEST_PIECES, MOST_PIECES = 3, 12
_INSTANT = 1e-12  # seconds, for a stretch that is one state
_SIGHT = 1.1  # on top of all that a call can reach


class RollingStates(States):
    """The region is one more constraint, on the reference point. So the one cell has no walls."""

    @property
    def wheels(self) -> Arcs:
        assert self.arcs is not None
        return self.arcs

    @property
    def chassis(self) -> Wheeled:
        """The system, with the limits that the filter keeps."""
        system, lag = self.wheels.system, self.stopping.lag
        return system if lag is None else system._lagging(lag.coasting)

    def swept(self, pose: Array, errors: int = 0) -> list[list[OnSpheres]]:
        """The parts of the region's constraint and of each other one, as they are near a pose.

        What was seen is wider by so many of its `errors`.
        """
        point = reference_point(self.cells.region, pose.dtype)
        found: list[list[OnSpheres]] = []
        for one, near in zip((point, *self.constraints), self.wheels.edges, strict=True):
            if not isinstance(one, OnSpheres):
                one = OnChords(point.body, point._fit, one)
            elif isinstance(one, Inside) and near is not None:
                one = WithinEdges.at(one, near, pose[:2], placed(pose, one.body._offsets))
            found.append(one._wider(errors)._swept() if isinstance(one, Avoid) else [one])
        return found

    def shared(self, now: OperatingPoint, x: Array) -> tuple[LocalConstraint, ...]:
        pose, arcs = self.stopping.layout.split(x)[0], self.wheels

        def travel(v: Array, time: Array, lead: float = now.dt / 2) -> Array:
            return (rolled(pose, *arcs.reach(self.stopping.brake, v, time, lead)) - pose)[:2]

        found: list[LocalConstraint] = [*self.speed_limits]
        found += [Chassis(self.chassis)] * bool(arcs.system._rooms(now.v, now.v, now.dt))
        for one, swept in zip((None, *self.constraints), self.swept(pose), strict=True):
            named = one is not None or not self.constraints
            parts: list[LocalConstraint] = [
                Rolling.at(x, part, arcs, self.stopping, named) for part in swept
            ]
            if isinstance(one, Avoid) and (seen := one._scanned) is not None:
                braked = travel(now.v, now.segment.time, -now.dt / 2)
                parts.append(Unseen.at(now, seen, braked, travel))
            found.append(Together(tuple(parts)) if len(parts) > 1 else parts[0])
        return tuple(found)

    def meets(self, stretch: Stretch, low: Array, high: Array, rests: Array) -> list[Array]:
        split, span = self.stopping.layout.split, jnp.maximum(stretch.span, _INSTANT)
        a, dt = (split(stretch.end)[1] - split(stretch.start)[1]) / span, (high - low) * span
        x, later = (self.wheels.system._after(stretch.start, a, at * span) for at in (low, high))
        (pose, v), (end, last), box = split(x), split(later), stretch.width(high)

        def least(one: OnSpheres) -> Array:
            offsets, speeds = one.body._offsets, one._speeds()
            sag = self.wheels.hold(pose, v, last, dt, offsets).sag
            lows = one.chords(placed(jnp.stack([pose, end]), offsets), sag[None]).low[0]
            if speeds is not None:
                lows = jnp.where(rests & (speeds > 0), FAR, lows - dt * speeds)
            return jnp.min(lows) - jnp.append(0, self.wheels.sensitivity(offsets, box))

        return [_least(list(map(least, parts)), x) for parts in self.swept(pose)]

    def stop(self, x: Array) -> Float[Array, " 3"]:
        (pose, v), brake = self.stopping.layout.split(x), self.stopping.brake
        return rolled(pose, *self.wheels.reach(brake, v, brake.time(v), lag_of(self.stopping)))

    def capsule(self, x: Array, at_start: bool = False) -> tuple[Segment, Array]:
        segment, lead = self.stopping.segment(x), lag_of(self.stopping) if at_start else 0.0
        length, angle = self.wheels.reach(self.stopping.brake, segment.velocity, segment.time, lead)
        end = rolled(self.stopping.layout.split(x)[0], length, angle)
        return segment._replace(reach=end[:2] - segment.start), jnp.abs(length * angle) / 4

    def cell_levels(self, x: Array) -> Float[Array, " cells"]:
        normals, offsets = cell_faces(self.cells.region)
        return jnp.min(normals[..., 0] * x[0] + normals[..., 1] * x[1] + offsets, axis=1)

    def shared_level(self, x: Array) -> Float[Array, ""]:
        stopping, arcs, (pose, v) = self.stopping, self.wheels, self.stopping.layout.split(x)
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
        return _least(levels, x)

    def barrier(self, x: Array) -> Float[Array, ""]:
        return jnp.where(jnp.any(jnp.isnan(x)), jnp.nan, self.shared_level(x))

    def clearance(self, q: Array, v: Array) -> Float[Array, ""]:
        found = [
            OnSpheres._clearance(one, q if one.body._is_footprint else q[:2], v)
            for one in itertools.chain(*self.swept(q, -1)[1:])
        ]
        return _least(found, q)


def lag_of(stopping: Stopping) -> Array | float:
    """For how long a robot that is not accelerating rolls on before its brake counts."""
    return 0.0 if stopping.lag is None else stopping.lag.longest


def reference_point(region: Region, dtype: Any) -> Inside:
    return cast(Inside(Body.ball(0.0), region)._fitted(region, False), dtype)


def no_walls(region: Region) -> Cells:
    dtype = region.offsets.dtype
    return Cells(region, jnp.zeros((1, 1, 2), dtype), jnp.full((1, 1), FAR, dtype))


def offsets_in(constraints: Sequence[Constraint]) -> Float[Array, "k 2"]:
    """The reference point, and the centre of every disc."""
    bodies = [one.body for one in constraints if isinstance(one, OnSpheres)]
    for one in constraints:
        if isinstance(one, SelfCollision) or (
            isinstance(one, OnSpheres) and not (one.body._is_ball or one.body._is_footprint)
        ):
            raise ValueError(
                f"A wheeled robot is one rigid piece, so this {type(one).__name__} does not suit "
                "it. Use Avoid or Inside, with Body.footprint(polygon) or Body.ball(radius)."
            )
    return jnp.concatenate([jnp.zeros((1, 2)), *(body._offsets for body in bodies)])


def sized(
    arcs: Arcs,
    region: Region,
    velocity: Limits,
    constraints: Sequence[Constraint],
    stopping: Stopping,
) -> Arcs:
    """`arcs`, for these limits. What cannot be read under a trace stays as it was."""
    offsets, brake = offsets_in(constraints), stopping.brake
    known = lax.stop_gradient((arcs.system, brake, velocity, offsets))
    fastest, time, longest, sag, _ = extremes(*known, jnp.zeros(2), jnp.ones(()))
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
        raise ValueError("A wheeled robot needs limits on both components of its velocity.")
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
