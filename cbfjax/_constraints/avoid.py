"""Keep a body clear of obstacles."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import cast, is_traced
from .._geometry import Region
from .._linalg import norm
from .._status import Status
from .._systems.body import Body
from .base import Constraint
from .brake import Segment
from .fit import Fit
from .linearised import doubted
from .nearest import Plane, Shapes, Vector
from .obstacles import Obstacles
from .planes import Planes, level_among
from .situation import Rules, Situation
from .spheres import OnSpheres, checked_body
from .swept import Pairs


class Avoid(OnSpheres):
    """Keep `body` clear of the fixed `obstacles`, and of any that are given at the call.

    `Body.ball` dodges an obstacle whose velocity is known. Any other body treats that velocity as
    a bound on speed, and is at rest before it is touched.

    ```python
    import cbfjax as cj

    avoid = cj.constraints.Avoid(cj.Body.ball(0.2))
    room, drone = cj.Region.box([0, 0], [6, 4]), cj.systems.DoubleIntegrator(2)
    filt = cj.design(drone, room, inputs=cj.Ball(3.0), dt=0.05, constraints=[avoid])
    out = filt([1.0, 2.0, 1.5, 0.0], [3.0, 0.0], obstacles=cj.Obstacles([[2.2, 2.0]], 0.5))
    assert out.ok and out.u[0] < 0
    ```
    """

    body: Body
    obstacles: Obstacles | None
    _fit: Fit | None
    _sound: Array | None  # once it has seen obstacles, whether they were all finite

    def __init__(self, body: Body, obstacles: Obstacles | None = None) -> None:
        self.body, self.obstacles = checked_body(body), obstacles
        self._fit = self._sound = None

    def __check_init__(self) -> None:
        if self.obstacles is None:
            return
        fixed = _checked(self.obstacles)
        if fixed.velocities is not None or (not is_traced(fixed) and np.any(fixed.speed)):
            raise ValueError("These obstacles move, so give them at the call: obstacles=...")

    def _fitted(self, region: Region, doubted: bool) -> OnSpheres:
        fitted = super()._fitted(region, doubted)
        if self.obstacles is not None:
            _check_dimension(self.obstacles, fitted.fit)
        return fitted

    def _seeing(self, obstacles: Obstacles) -> "Avoid":
        _check_dimension(_checked(obstacles), self.fit)
        obstacles = cast(obstacles, self.body.radii.dtype)
        seeing = object.__new__(Avoid)
        both = obstacles if self.obstacles is None else self.obstacles | obstacles
        # Cleaned here, so once for a whole batch.
        vars(seeing).update(vars(self), obstacles=both, _sound=None)
        vars(seeing).update(zip(("obstacles", "_sound"), seeing._cleaned(), strict=True))
        return seeing

    @property
    def _sees(self) -> bool:
        return self._sound is not None

    def _cleaned(self) -> tuple[Obstacles, Array]:
        if self.obstacles is not None and self._sound is not None:
            return self.obstacles, self._sound
        if self.obstacles is None or not len(self.obstacles):
            nothing = Obstacles(np.zeros((1, self.fit.shape[1])), 0.0, mask=False)
            return cast(nothing, self.body.radii.dtype), jnp.asarray(True)
        return self.obstacles._cleaned()

    def _report(self) -> tuple[Array, Status]:
        return self._cleaned()[1], Status.OBSTRUCTED if self._sees else Status.OUTSIDE

    def _pairs(self) -> Pairs:
        return Pairs(np.tile(self.free, max(len(self.obstacles or ()), 1)))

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
        return jnp.broadcast_to(speeds[:, None], (len(speeds), len(self.free))).reshape(-1)

    def _grown(self) -> Obstacles:
        obstacles = self._cleaned()[0]
        return obstacles._with("radii", obstacles.radii + self.body.radii)

    def _at(self, now: Situation) -> Constraint:
        if self.body._is_ball:
            return Planes.between(now, self._grown(), *self._report())
        return super()._at(now)

    def _level(self, segment: Segment, rules: Rules) -> Array:
        if self.body._is_ball:
            doubt = doubted(rules, self._sensitivity, segment.time)
            margin = level_among(self._grown(), segment, rules, doubt)
            level = rules.brake.gamma * margin - rules.epsilon
        else:
            level = super()._level(segment, rules)
        return jnp.where(self._report()[0], level, jnp.nan)


def _checked(obstacles: Obstacles) -> Obstacles:
    if not isinstance(obstacles, Obstacles):
        raise ValueError(f"obstacles must be cbfjax.Obstacles(centres, radii), got {obstacles!r}.")
    return obstacles


def _check_dimension(obstacles: Obstacles, fit: Fit) -> None:
    if obstacles.centres.shape[1:] != fit.shape[1:]:
        raise ValueError(
            f"The body moves in {fit.shape[1]} dimensions, so the obstacles' centres must have "
            f"shape (count, {fit.shape[1]}); got {obstacles.centres.shape}."
        )
