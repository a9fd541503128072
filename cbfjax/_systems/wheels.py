"""Robots that roll on a floor."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Numeric, Scalar, non_negative, positive
from .._limits import Ball, Box, Limits, Polytope, gauge
from .._linalg import norm
from .base import System
from .layout import PoseLayout, Velocity

# Shares of a limit that its row keeps spare: for rounding, and for the error of a linearisation.
_FLAT, _CURVED = 1e-4, 1e-2
_ARRIVED = 0.02  # in metres; nearer than this, turning to face a goal would only spin the robot
_TURNING = 1.5  # rad/s², with which a policy plans to end a turn
_PREVIEW, _STEERING_GAIN = 1.0, 5.0  # of a car's pure pursuit, in s and 1/s
SPEED = Velocity("speed", "m/s", "acceleration")
TURN_RATE = Velocity("turn rate", "rad/s", "turning")


class Turn(NamedTuple):
    """How the heading changes within one hold."""

    angle: Array
    error: Array | float  # of that angle
    rate: Array  # a bound on |ω|
    change: Array  # on |ω̇|
    skew: Array  # on ‖vω̇ − v̇ω‖, which is 0 along an arc


def in_body(heading: Array, offset: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """How far ahead, and how far to the left."""
    cos, sin = jnp.cos(heading), jnp.sin(heading)
    return jnp.stack([cos * offset[0] + sin * offset[1], cos * offset[1] - sin * offset[0]])


def _bearing(heading: Array, offset: Float[Array, " 2"]) -> Array:
    ahead, left = in_body(heading, offset)
    return jnp.arctan2(left, jnp.where(norm(offset) > 0, ahead, 1))


class Wheeled(System):
    """The pose follows a twist, and the input is the rate of change of v.

    A new kind gives its `layout`, its `_twist` and how policies `_steer` it. If the twist is not
    linear in v, it also bounds its `_turn` and its `_turn_slopes`.
    """

    max_acceleration: Float[Array, " 2"] | None
    n: ClassVar[int] = 2
    m: ClassVar[int] = 2

    @property
    @abc.abstractmethod
    def layout(self) -> PoseLayout: ...

    @property
    def _point_mass(self) -> float:
        return 1.0

    def _affine(self, x: Array) -> tuple[Array, Array]:
        return jnp.zeros(self.n, x.dtype), jnp.eye(self.n, dtype=x.dtype)

    def _rates(self, x: Array) -> Float[Array, " 3"]:
        pose, v = self.layout.split(x)
        twist = self._twist(v)
        return jnp.append(in_body(-pose[2], twist[:2]), twist[2])

    def _after(self, x: Array, a: Array, span: Array | float) -> Array:
        """One step of Runge and Kutta's rule."""
        slopes = [self.layout.join(self._rates(x), a)]
        for share in 1 / 2, 1 / 2, 1:
            slopes.append(self.layout.join(self._rates(x + share * span * slopes[-1]), a))
        return x + span / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])

    @abc.abstractmethod
    def _twist(self, v: Array) -> Float[Array, " 3"]:
        """The speeds ahead and to the left, and the turn rate. The speeds are those in v, or 0."""

    def _turn(self, v: Array, later: Array, dt: Array | float) -> Turn:
        first, last = self._twist(v), self._twist(later)
        rate = jnp.maximum(jnp.abs(first[2]), jnp.abs(last[2]))
        skew = norm(first[:2] * last[2] - last[:2] * first[2]) / dt
        return Turn(dt * (first[2] + last[2]) / 2, 0.0, rate, abs(last[2] - first[2]) / dt, skew)

    def _speed_limits(self, velocity: Limits) -> Limits:
        """Limits on all of v, from those that the user gave."""
        return velocity

    def _braking_limits(self, braking: Limits) -> Limits:
        """Limits on only what the brake changes."""
        return braking

    def _turn_slopes(self, fastest: Array) -> tuple[Array | float, Array | float]:
        """The most that the turn rate changes by the speed, and by the last component of v."""
        return 0.0, 1.0

    def _lagging(self, gaps: Array) -> "Wheeled":
        """With the limits for a state that leads this robot, and whose v is up to `gaps` ahead."""
        return self

    def _rooms(self, v: Array, later: Array, dt: float) -> list[tuple[Array, float]]:
        if self.max_acceleration is None:
            return []
        gained = jnp.stack([later[0] - jnp.maximum(v[0], 0), jnp.minimum(v[0], 0) - later[0]])
        return [(1 - gained / (dt * self.max_acceleration), _FLAT)]


class DifferentialDrive(Wheeled):
    """Two driven wheels on one axle: x = (x, y, θ, v, ω) and u = (v̇, ω̇).

    (x, y) is the middle of the axle, and `velocity=` bounds (v, ω).

    Args:
        max_acceleration: how fast it may gain speed, as (forward, in reverse), where that is less
            than the inputs allow for braking.

    ```python
    import cbfjax as cj

    robot, floor = cj.systems.DifferentialDrive(), cj.Region.box([0, 0], [6, 4])
    speeds = cj.Box([-0.3, -2.0], [1.0, 2.0]) & robot.wheel_limits(track=0.4, limit=1.0)
    filt = cj.design(robot, floor, inputs=cj.Box([-2, -4], [1, 4]), velocity=speeds, dt=0.05)
    assert filt.safe_set.barrier([5.9, 2, 1.57, 0.9, 0]) > 0  # along the wall
    ```
    """

    def __init__(self, *, max_acceleration: Numeric | None = None) -> None:
        self.max_acceleration = _optional("max_acceleration", max_acceleration, (2,))

    @property
    def layout(self) -> PoseLayout:
        return PoseLayout(2, (SPEED, TURN_RATE))

    @staticmethod
    def wheel_limits(track: Scalar, limit: Scalar) -> Polytope:
        """|v ± ω·track/2| ≤ limit: each wheel's speed over the floor, or its acceleration."""
        half, most = positive("track", track) / 2, positive("limit", limit)
        return Polytope([[1, half], [1, -half], [-1, half], [-1, -half]], jnp.full(4, most))

    def _twist(self, v: Array) -> Array:
        return jnp.stack([v[0], jnp.zeros_like(v[0]), v[1]])

    def _steer(self, x: Array, offset: Array, stiffness: Array, damping: Array) -> Array:
        (_, _, heading), v = self.layout.split(x)
        bearing, far = _bearing(heading, offset), norm(offset) > _ARRIVED
        forward = norm(offset) * jnp.maximum(jnp.cos(bearing), jnp.where(far, 0, -1))
        settling = 2 * _TURNING / damping
        turn = jnp.sign(bearing) * (jnp.sqrt(2 * _TURNING * abs(bearing) + settling**2) - settling)
        return jnp.stack([stiffness * forward, damping * jnp.where(far, turn, 0)]) - damping * v


class Car(Wheeled):
    """A car whose tyres do not slip: x = (x, y, θ, v, δ), u = (v̇, δ̇) and θ̇ = v·tan δ/wheelbase.

    (x, y) is the middle of the rear axle, and `velocity=` bounds v. It brakes with its steering
    held.

    Args:
        max_steering: the limit on |δ|, in radians.
        grip: the limit on the sideways acceleration, v²·|tan δ|/wheelbase.
        max_acceleration: as for `DifferentialDrive`.

    ```python
    import cbfjax as cj

    car, yard = cj.systems.Car(2.6, 0.6, grip=6.0), cj.Region.box([0, 0], [60, 40])
    limits = dict(inputs=cj.Box([-6, -0.5], [3, 0.5]), velocity=cj.Box(-2, 10))
    filt = cj.design(car, yard, **limits, dt=0.05)
    assert abs(filt.safe_set.stop([10.0, 20, 0, 10, 0])[0] - 18.8) < 0.1
    ```
    """

    wheelbase: Float[Array, ""]
    max_steering: Float[Array, ""]
    grip: Float[Array, ""] | None
    _sidesteps: ClassVar[bool] = False

    def __init__(
        self,
        wheelbase: Scalar,
        max_steering: Scalar,
        grip: Scalar | None = None,
        *,
        max_acceleration: Numeric | None = None,
    ) -> None:
        self.wheelbase, self.grip = positive("wheelbase", wheelbase), _optional("grip", grip, ())
        non_negative("max_steering, in radians,", max_steering, below=jnp.pi / 2)
        self.max_steering = positive("max_steering", max_steering)
        self.max_acceleration = _optional("max_acceleration", max_acceleration, (2,))

    @property
    def layout(self) -> PoseLayout:
        return PoseLayout(2, (SPEED, Velocity("steering", "rad", "steering rate")), steered=True)

    def _twist(self, v: Array) -> Array:
        return jnp.stack([v[0], jnp.zeros_like(v[0]), v[0] * jnp.tan(v[1]) / self.wheelbase])

    def _steer(self, x: Array, offset: Array, stiffness: Array, damping: Array) -> Array:
        """Pure pursuit."""
        ((_, _, heading), v), distance, base = self.layout.split(x), norm(offset), self.wheelbase
        bearing, left = _bearing(heading, offset), in_body(heading, offset)[1]
        far = distance > base / 2
        preview = jnp.clip(distance, base / 2, 2 * base + _PREVIEW * abs(v[0]))
        sideways = 2 * base * jnp.sin(jnp.clip(bearing, -jnp.pi / 2, jnp.pi / 2))
        steering = jnp.clip(jnp.arctan(sideways / preview), -self.max_steering, self.max_steering)
        # A goal inside the turning circle can be reached only from farther away.
        too_near = 2 * base * jnp.abs(left) > 1.2 * jnp.tan(self.max_steering) * distance**2
        steering = jnp.where(far, jnp.where(too_near, 0, steering), v[1])
        pull = stiffness * distance * jnp.where(far, 1, jnp.cos(bearing))
        return jnp.stack([pull - damping * v[0], _STEERING_GAIN * (steering - v[1])])

    def _turn(self, v: Array, later: Array, dt: Array | float) -> Turn:
        """The angle takes the curvature as linear in time, and its error bounds the rest."""
        first, last = (jnp.tan(one[1]) / self.wheelbase for one in (v, later))
        angle = dt * (v[0] * (2 * first + last) + later[0] * (first + 2 * last)) / 6
        speed, steered = jnp.maximum(jnp.abs(v[0]), jnp.abs(later[0])), jnp.abs(later[1] - v[1])
        tightest = jnp.maximum(jnp.abs(first), jnp.abs(last))
        gained = steered * (1 / self.wheelbase + self.wheelbase * tightest**2)  # of curvature
        error = speed * dt * gained * steered * self.wheelbase * tightest / 4
        change = (jnp.abs(later[0] - v[0]) * tightest + speed * gained) / dt
        return Turn(angle, error, speed * tightest, change, speed**2 * gained / dt)

    def _speed_limits(self, velocity: Limits) -> Limits:
        if isinstance(velocity, Ball) and velocity.radius.size == 1:
            velocity = Box(-velocity.radius, velocity.radius)
        if not isinstance(velocity, Box) or max(velocity.lower.size, velocity.upper.size) > 2:
            raise ValueError("A car's velocity bounds its speed: give Box(-reverse, forward).")
        lower, upper = (
            jnp.append(side.ravel(), free)[:2]
            for side, free in ((velocity.lower, -jnp.inf), (velocity.upper, jnp.inf))
        )
        most = jnp.append(jnp.inf, self.max_steering)
        return Box(jnp.maximum(lower, -most), jnp.minimum(upper, most))

    def _braking_limits(self, braking: Limits) -> Limits:
        if isinstance(braking, Ball):
            return Ball(jnp.append(braking.radius.ravel()[0], jnp.inf))
        if isinstance(braking, Box):
            lower, upper = braking.lower.ravel()[0], braking.upper.ravel()[0]
        else:
            lower, upper = (sign / gauge(braking, jnp.array([sign, 0]))[0] for sign in (-1.0, 1.0))
        return Box(jnp.append(lower, -jnp.inf), jnp.append(upper, jnp.inf))

    def _braking_applied(self, braking: Limits) -> Limits:
        lower, upper = (sign / gauge(braking, jnp.array([sign, 0]))[0] for sign in (-1.0, 1.0))
        return Box(jnp.append(lower, 0), jnp.append(upper, 0))  # It holds the steering.

    def _turn_slopes(self, fastest: Array) -> tuple[Array, Array]:
        most = jnp.tan(self.max_steering)
        return most / self.wheelbase, fastest * (1 + most**2) / self.wheelbase

    def _lagging(self, gaps: Array) -> "Wheeled":
        if self.grip is None:
            return self
        # The limit on grip is not convex, so a mean of states along it passes it by 3(Δv/v)².
        # That is largest at the speed where the steering can just keep up.
        excess = 3 * (gaps[0] ** 2 * gaps[1] / (2 * self.grip * self.wheelbase) + 1e-30) ** (2 / 3)
        return eqx.tree_at(lambda car: car.grip, self, self.grip / (1 + excess))

    def _rooms(self, v: Array, later: Array, dt: float) -> list[tuple[Array, float]]:
        if self.grip is None:
            return super()._rooms(v, later, dt)
        # v² and |tan δ| lie below their chords, whose product has these Bernstein coefficients.
        first, last = jnp.abs(jnp.tan(v[1])), jnp.stack([jnp.tan(later[1]), -jnp.tan(later[1])])
        used = jnp.append(later[0] ** 2 * last, (v[0] ** 2 * last + later[0] ** 2 * first) / 2)
        return [*super()._rooms(v, later, dt), (1 - used / (self.wheelbase * self.grip), _CURVED)]


def _optional(name: str, value: object, shape: tuple[int, ...]) -> Array | None:
    return None if value is None else positive(name, value, shape)
