"""Keep a body clear of obstacles."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import cast, is_traced
from .._geometry import Region
from .._linalg import norm
from .._status import Status
from .._stopping.brake import Segment
from .._stopping.stopping import FAR, Stopping
from .._systems.body import Body
from .._systems.obstacles import Obstacles
from .._systems.uncertainty import checked_error
from .base import Constraint
from .fit import MotionBounds
from .local import LocalConstraint
from .nearest import Plane, Shapes, Vector, coordinates
from .operating_point import OperatingPoint
from .planes import Planes, spare_among
from .spheres import OnSpheres, checked_body
from .swept import PointPairs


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
    _finite: Array | None  # once it has seen obstacles, whether they were all finite

    def __init__(
        self, body: Body, obstacles: Obstacles | None = None, obstacle_error: Any = None
    ) -> None:
        self.body, self.obstacles = checked_body(body), obstacles
        self.obstacle_error = checked_error(obstacle_error)
        self._fit = self._finite = self._grown_by = None

    def __check_init__(self) -> None:
        if self.obstacles is None:
            return
        fixed = _checked(self.obstacles)
        if fixed.velocities is not None or (not is_traced(fixed) and np.any(fixed.speed)):
            raise ValueError("These obstacles move, so give them at the call: obstacles=...")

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
        both, finite = self._but(obstacles=both, _finite=None)._cleaned()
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
        return self._but(obstacles=self.obstacles._with("radii", radii))

    @property
    def _sees(self) -> bool:
        return self._finite is not None

    def _cleaned(self) -> tuple[Obstacles, Array]:
        if self.obstacles is not None and self._finite is not None:
            return self.obstacles, self._finite
        if self.obstacles is None or not len(self.obstacles):
            nothing = Obstacles(np.zeros((1, self.fit.shape[1])), 0.0, mask=False)
            return cast(nothing, self.body.radii.dtype), jnp.asarray(True)
        return self.obstacles._cleaned()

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

    def _errors(self) -> Array | None:
        return None if self._grown_by is None else self._by_pair(self._grown_by)

    def _by_pair(self, values: Array) -> Array:
        return jnp.broadcast_to(values[:, None], (len(values), len(self.free))).reshape(-1)

    def _grown(self) -> Obstacles:
        obstacles = self._cleaned()[0]
        return obstacles._with("radii", obstacles.radii + self.body.radii)

    def _at(self, now: OperatingPoint) -> LocalConstraint:
        if self.body._is_ball:
            return Planes.between(now, self._grown(), *self._report(), self._grown_by)
        return super()._at(now)

    def _passing(self, chord: Segment, span: Array, rests: Array) -> Array:
        """The least clearance over `span` seconds along `chord`. At rest, it may be touched."""
        if self.body._is_ball:
            seen = self._grown()
            reach = chord.reach[None] - (0 if seen.velocities is None else span * seen.velocities)
            plane = Shapes.of(seen).plane(coordinates(chord.start[None]), coordinates(reach))
            lows, speeds = jnp.minimum(plane.start, plane.end), seen.speed
        else:
            lows, speeds = self._lows(chord), jnp.asarray(self._speeds())
        return jnp.min(jnp.where(rests & (speeds > 0), FAR, lows - span * speeds))

    def _spare(self, segment: Segment, stopping: Stopping) -> Array:
        own = self._wider(1)  # From here, every reading within the error is clear.
        if self.body._is_ball:
            spare = spare_among(own._grown(), segment, stopping)
            spare -= stopping.tightening(norm, segment.time)
        else:
            spare = OnSpheres._spare(own, segment, stopping)
        return jnp.where(self._report()[0], spare, jnp.nan)

    def _clearance(self, q: Array, v: Array) -> Array:
        return OnSpheres._clearance(self._wider(-1), q, v)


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
