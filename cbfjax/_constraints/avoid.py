"""Keep a body clear of obstacles."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import cast, is_traced
from .._barriers.base import Constraint
from .._barriers.local import LocalConstraint, Together
from .._barriers.nearest import Plane, Shapes, Vector, coordinates
from .._barriers.operating_point import OperatingPoint
from .._barriers.pieces import PathMargins, Pieces
from .._bodies.body import Body
from .._geometry import Region
from .._linalg import norm
from .._obstacles.obstacles import Obstacles
from .._refusals import Refusal
from .._status import Status
from .._stopping.brake import Segment
from .._stopping.stopping import FAR, Stopping
from .._sweeping.fit import MotionBounds
from .._sweeping.spheres import OnSpheres, checked_body
from .._sweeping.swept import PointPairs
from .._uncertainty import checked_error
from .field import OnField
from .planes import Planes, spare_among
from .unseen import Unseen


class Avoid(OnSpheres):
    """Keep `body` clear of the fixed `obstacles`, and of any that are given at the call.

    `Body.ball` dodges an obstacle whose velocity is known. Any other body treats that velocity as
    a bound on speed, and is at rest before it is touched. `obstacle_error` bounds the error of
    those given at the call; `design` sets it from its `uncertainty`.

    ```python
    import cbfjax as cj

    avoid = cj.constraints.Avoid(cj.Body.ball(0.2))
    room, drone = cj.Region.box([0, 0], [6, 4]), cj.systems.DoubleIntegrator(2)
    filt = cj.design(drone, room, inputs=cj.Ball(3.0), dt=0.05, constraints=[avoid])
    out = filt([1.0, 2.0, 1.5, 0.0], [3.0, 0.0], obstacles=cj.Obstacles([[2.2, 2.0]], 0.5))
    assert out.ok and out.u[0] < 0
    ```
    """

    saved_as: ClassVar[str] = "avoid"
    body: Body
    obstacles: Obstacles | None
    obstacle_error: Array | None
    _fit: MotionBounds | None
    _grown_by: Array | None  # the error that has been added to each obstacle's radius
    _fixed_fields: int = eqx.field(static=True)
    _finite: Array | None  # once it has seen obstacles, whether they were all finite

    def __init__(
        self, body: Body, obstacles: Obstacles | None = None, obstacle_error: Any = None
    ) -> None:
        self.body, self.obstacles = checked_body(body), obstacles
        self.obstacle_error = checked_error(obstacle_error)
        self._fit = self._finite = self._grown_by = None
        self._fixed_fields = len(getattr(obstacles, "fields", None) or ())

    def __check_init__(self) -> None:
        if self.obstacles is None:
            return
        fixed = _checked(self.obstacles)
        moves = fixed.velocities is not None or fixed.unseen is not None
        if moves or (not is_traced(fixed) and fixed._has_speed_bound):
            raise ValueError(
                "These obstacles move or hold a scan, so give them at the call: obstacles=..."
            )

    def _fitted(self, region: Region, uncertain: bool) -> Self:
        fitted = super()._fitted(region, uncertain)
        if self.obstacles is not None:
            _check_dimension(self.obstacles, fitted.fit)
        return fitted

    def _seeing(self, obstacles: Obstacles) -> "Avoid":
        _check_dimension(_checked(obstacles), self.fit)
        obstacles = cast(obstacles, self.body.radii.dtype)
        both = obstacles if self.obstacles is None else self.obstacles | obstacles
        # Cleaned here, so once for a whole batch.
        both, finite = both._cleaned() if len(both) else (both, jnp.asarray(True))
        if self.obstacle_error is None:
            return self._but(obstacles=both, _finite=finite)
        is_seen = np.arange(len(both)) >= len(self.obstacles or ())
        errors = jnp.where(is_seen, self.obstacle_error, 0)
        return self._but(obstacles=both, _finite=finite, _grown_by=errors)._wider(1)

    def _but(self, **changes: Any) -> Self:
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        return changed

    def _wider(self, errors: float) -> Self:
        """With so many errors more on the radius of all that was seen."""
        if self.obstacles is None or self._grown_by is None:
            return self
        radii = self.obstacles.radii + errors * self._grown_by
        fields = tuple(
            field if index < self._fixed_fields else field.grown(errors * self.obstacle_error)  # type: ignore[operator]
            for index, field in enumerate(self.obstacles.fields or ())
        )
        return self._but(obstacles=self.obstacles._with("radii", radii)._with("fields", fields))

    def _fields(self) -> list[OnField]:
        fields, fixed = getattr(self.obstacles, "fields", None) or (), self._fixed_fields
        return [
            OnField(
                self.body, self._fit, one, None if i < fixed else self.obstacle_error, self._sees
            )
            for i, one in enumerate(fields)
        ]

    def _swept(self) -> list[OnSpheres]:
        """Itself, for the shapes, and one for each field."""
        fields: list[OnSpheres] = [*self._fields()]
        return fields if fields and not len(self.obstacles or ()) else [self, *fields]

    @property
    def _scanned(self) -> Obstacles | None:
        return None if self.obstacles is None or self.obstacles.unseen is None else self.obstacles

    @property
    def _sees(self) -> bool:
        return self._finite is not None

    def _cleaned(self) -> tuple[Obstacles, Array]:
        if self.obstacles is None or not len(self.obstacles):
            nothing = Obstacles(np.zeros((1, self.fit.shape[1])), 0.0, mask=False)
            return cast(nothing, self.body.radii.dtype), jnp.asarray(True)
        shapes = self.obstacles._with("fields", None)
        return shapes._cleaned() if self._finite is None else (shapes, self._finite)

    def _report(self) -> tuple[Array, Status]:
        return self._cleaned()[1], Status.OBSTRUCTED if self._sees else Status.OUTSIDE

    def _pairs(self) -> PointPairs:
        return PointPairs(np.tile(self.free, max(len(self.obstacles or ()), 1)))

    def _planes(self, starts: Vector, steps: Vector) -> Plane:
        shapes = Shapes.of(self._cleaned()[0], (None, slice(None), None))
        plane = shapes.plane(*(list(map(self.of_free, side)) for side in (starts, steps)))
        radii, full = self.of_free(self.radii[None]), plane.start.shape
        flat = [
            jnp.broadcast_to(part, full).reshape(len(part), -1)
            for part in (plane.start - radii, plane.end - radii, *plane.normal)
        ]
        return Plane(flat[2:], *flat[:2])

    def _speeds(self) -> Array | None:
        if not self._sees:
            return None
        seen = self._cleaned()[0]
        speeds = seen.speed if seen.velocities is None else seen.speed + norm(seen.velocities)
        return self._by_pair(speeds)

    def _radii(self) -> Array | None:
        seen = self._cleaned()[0]
        radii = seen.radii if seen.half_sizes is None else seen.radii + norm(seen.half_sizes)
        return self._by_pair(radii) + self._pairs().total(self.radii)

    def _errors(self) -> Array | None:
        return None if (errors := self._each_error) is None else self._by_pair(errors)

    @property
    def _each_error(self) -> Array | None:
        return self._grown_by if len(self.obstacles or ()) else None

    def _by_pair(self, values: Array) -> Array:
        return jnp.broadcast_to(values[:, None], (len(values), len(self.free))).reshape(-1)

    def _grown(self) -> Obstacles:
        obstacles = self._cleaned()[0]
        return obstacles._with("radii", obstacles.radii + self.body.radii)

    def margins(self, segment: Segment) -> Array:
        return _least([OnSpheres.margins(one, segment) for one in self._swept()])

    def on_path(self, pieces: Pieces) -> list[PathMargins]:
        if self._scanned is not None:
            raise Refusal.CHUNKS_SCAN.error()
        return [part for one in self._swept() for part in OnSpheres.on_path(one, pieces)]

    def _at(self, now: OperatingPoint) -> LocalConstraint:
        def local(one: OnSpheres) -> LocalConstraint:
            if one is self and self.body._is_ball:
                return Planes.between(now, self._grown(), *self._report(), self._each_error)
            return one.refined(now, lambda part: OnSpheres._at(part, now))

        def way(reach: Array) -> Array:
            return self._travel(now.braked.start, now.braked.start + reach)

        def travel(v: Array, time: Array) -> Array:
            return way((now.stopping.brake.look_ahead(time) + now.dt / 2) * v)

        parts = [local(one) for one in self._swept()]
        if (seen := self._scanned) is not None:
            parts.append(Unseen.at(now, seen, way(now.braked.reach), travel))
        return parts[0] if len(parts) == 1 else Together(tuple(parts))

    def _travel(self, start: Array, end: Array) -> Array:
        """The mean motion of the spheres between two positions."""
        return jnp.mean(self.of_free((self._points(end) - self._points(start)).T), 2)[:, 0]

    def _passing(self, chord: Segment, span: Array, rests: Array, box: Array) -> Array:
        """The least clearance over `span` seconds along `chord`, and what ±box leaves of it.

        At rest, the robot may be touched.
        """

        def least(lows: Array, speeds: Array | None, taken: Array) -> Array:
            if speeds is not None:
                lows = jnp.where(rests & (speeds > 0), FAR, lows - span * speeds)
            return jnp.stack([jnp.min(lows), jnp.min(lows - taken)])

        def along(one: OnSpheres) -> Array:
            if one is not self or not self.body._is_ball:
                return least(one.finer().lows(chord), one._speeds(), one.sensitivity(box))
            seen = self._grown()
            reach = chord.reach[None] - (0 if seen.velocities is None else span * seen.velocities)
            plane = Shapes.of(seen).plane(coordinates(chord.start[None]), coordinates(reach))
            return least(jnp.minimum(plane.start, plane.end), seen.speed, norm(box))

        return _least([along(one) for one in self._swept()])

    def _spare(self, segment: Segment, stopping: Stopping) -> Array:
        own = self._wider(1)  # From here, every reading within the error is clear.

        def spare(one: OnSpheres) -> Array:
            if one is own and self.body._is_ball:
                tightening = stopping.tightening(norm, segment.time)
                return spare_among(own._grown(), segment, stopping) - tightening
            return OnSpheres._spare(one, segment, stopping)

        return _least([jnp.where(one._report()[0], spare(one), jnp.nan) for one in own._swept()])

    def _clearance(self, q: Array, v: Array) -> Array:
        return _least([OnSpheres._clearance(one, q, v) for one in self._wider(-1)._swept()])


def _least(values: list[Array]) -> Array:
    return functools.reduce(jnp.minimum, values)


def allowing_for(constraints: Sequence[Constraint], error: Array) -> tuple[Constraint, ...]:
    """The constraints, with each `Avoid` told of the error in what it will see."""
    if not any(isinstance(one, Avoid) for one in constraints):
        raise ValueError(
            "obstacle_error is for a filter that is given obstacles. Build it with "
            "constraints=[cbfjax.constraints.Avoid(body)]."
        )
    return tuple(
        one._but(obstacle_error=error) if isinstance(one, Avoid) else one for one in constraints
    )


def error_allowed_for(constraints: Sequence[Constraint]) -> Array | None:
    """The least among the `Avoid`s, if all have one."""
    errors = [one.obstacle_error for one in constraints if isinstance(one, Avoid)]
    known = [error for error in errors if error is not None]
    return jnp.min(jnp.stack(known)) if known and len(known) == len(errors) else None


def with_obstacles(constraints: Sequence[Constraint], seen: Obstacles) -> tuple[Constraint, ...]:
    """The constraints, with each `Avoid` told of the obstacles that a call was given."""
    if not any(isinstance(one, Avoid) for one in constraints):
        raise ValueError(
            "obstacles were given, but the filter has no body to keep clear of them. Build it "
            "with constraints=[cbfjax.constraints.Avoid(cbfjax.Body.ball(radius))]."
        )
    return tuple(one._seeing(seen) if isinstance(one, Avoid) else one for one in constraints)


def _checked(obstacles: Obstacles) -> Obstacles:
    if not isinstance(obstacles, Obstacles):
        raise ValueError(f"obstacles must be cbfjax.Obstacles(centres, radii), got {obstacles!r}.")
    return obstacles


def _check_dimension(obstacles: Obstacles, fit: MotionBounds) -> None:
    if obstacles.centres.shape[1:] != fit.shape[1:]:
        raise ValueError(
            f"The body moves in {fit.shape[1]} dimensions, so the obstacles' centres must have "
            f"shape (count, {fit.shape[1]}); got {obstacles.centres.shape}."
        )
