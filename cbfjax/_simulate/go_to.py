"""A policy that heads for a goal, and bears right when it is blocked."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Jittable, Numeric, Scalar, as_float, cast, non_negative, positive, shaped
from .._barriers.nearest import coordinates, to_the_right
from .._linalg import dot, norm
from .._refusals import Refusal
from .._systems.base import System, input_for
from .._systems.ode import Ode

_BLOCKED = 0.6  # the share of the wanted speed below which it starts to turn
_GAIN = 4.0  # on the error in velocity, in units of acceleration/speed
_BRAKING = 0.6  # the share of its acceleration with which it plans to stop


def check_steerable(system: System) -> None:
    if isinstance(system, Ode) and type(system)._steer is System._steer:
        raise Refusal.ODE_STEERING.error()


class GoTo(Jittable):
    """Head for `goal`, and bear right while little headway is made: `policy(t, x) -> u_nom`.

    That takes a robot round convex obstacles, and a fleet round itself. It does not plan, so a
    pocket or a gap that is too narrow can hold it. A wheeled robot steers toward the goal, and a
    car does not bear right. An aircraft turns toward it, and flies over it again and again.

    Args:
        system: the dynamics, which turn an acceleration into an input.
        goal: a position, or for a fleet one for each robot.
        speed: the speed at which it cruises. Keep it within 1.5 times the filter's speed limit.
        acceleration: the most that it asks for.
        turn: how far right it bears at a standstill, in radians below π/2, in the plane of the
            first two coordinates. Near π/2 it may circle for ever.

    ```python
    import cbfjax as cj

    policy = cj.policies.GoTo(cj.systems.DoubleIntegrator(2), [5.0, 0.0])
    assert policy(0.0, [0.0, 0.0, 1.5, 0.0])[1] == 0  # under way, it goes straight
    assert policy(0.0, [0.0, 0.0, 0.0, 0.0])[1] < 0  # held up, it bears right
    ```
    """

    system: System
    goal: Float[Array, "... n"]
    speed: Float[Array, ""]
    acceleration: Float[Array, ""]
    turn: Float[Array, ""]

    def __init__(
        self,
        system: System,
        goal: Numeric,
        *,
        speed: Scalar = 2.0,
        acceleration: Scalar = 3.0,
        turn: Scalar = 1.3,
    ) -> None:
        if not isinstance(system, System):
            raise ValueError(f"system must come from cbfjax.systems, got {system!r}.")
        check_steerable(system)
        self.system, self.goal = system, as_float("goal", goal)
        if self.goal.ndim not in (1, 2) or self.goal.shape[-1] != (n := system.layout.dim):
            raise ValueError(
                f"goal must have shape ({n},) or (robots, {n}), got {self.goal.shape}."
            )
        self.speed = positive("speed", speed)
        self.acceleration = positive("acceleration", acceleration)
        self.turn = shaped("turn", non_negative("turn", turn, jnp.pi / 2), ())

    def __call__(self, t: Scalar, x: Numeric) -> Float[Array, "... m"]:
        x, n = as_float("x", x), self.system.layout.dim
        own, robots = cast(self, x.dtype), self.goal.shape[:-1] or x.shape[:-1][:1]
        x = shaped("x", x, (*robots, self.system.layout.size), ", a state for each goal")
        goals = jnp.broadcast_to(own.goal, (*robots, n))
        return (jax.vmap(own._toward) if robots else own._toward)(goals, x)

    def _toward(self, goal: Array, x: Array) -> Array:
        system, position = self.system, self.system.layout.position
        q, v = position(system.layout.split(x)[0]), position(system._rates(x))
        distance, gain = norm(goal - q), _GAIN * self.acceleration / self.speed
        ahead = (goal - q) / jnp.where(distance > 0, distance, 1)
        # The speed from which it can stop in time, less a little, so that it settles smoothly.
        braking = _BRAKING * self.acceleration
        settling = 3 * braking / gain
        speed = jnp.minimum(jnp.sqrt(2 * braking * distance + settling**2) - settling, self.speed)
        if len(q) > 1 and system._sidesteps:
            headway = dot(v, ahead) / (_BLOCKED * jnp.where(speed > 0, speed, 1))
            # Near the goal a turn would only make it circle.
            angle = self.turn * jnp.clip(1 - headway, 0, 1) * jnp.minimum(4 * speed / self.speed, 1)
            right = jnp.stack(to_the_right(coordinates(ahead)))
            ahead = jnp.cos(angle) * ahead + jnp.sin(angle) * right
        stiffness = gain * speed / jnp.where(distance > 0, distance, 1)
        wanted = system._steer(x, distance * ahead, stiffness, gain)
        linear = system.layout.travelling(wanted)
        share = self.acceleration / jnp.maximum(norm(linear), self.acceleration)
        return input_for(*system.affine(x), wanted - linear + share * linear)
