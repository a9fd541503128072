"""How the ready-made policies drive a robot that cannot move sideways."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import norm
from .._systems.wheels import Car, Wheeled

_ARRIVED = 0.02  # in metres; nearer than this, turning to face a goal would only spin the robot
_TURNING = 1.5  # rad/s², with which it plans to end a turn
_PREVIEW, _STEERING_GAIN = 1.0, 5.0  # of a car's pure pursuit, in s and 1/s


def drive(
    system: Wheeled, x: Array, offset: Array, speed: Array, gain: Array
) -> Float[Array, " 2"]:
    """The input that heads along `offset` at `speed`, and closes errors at the rate `gain`."""
    (_, _, heading), v = system.layout.split(x)
    distance, cos, sin = norm(offset), jnp.cos(heading), jnp.sin(heading)
    ahead, left = cos * offset[0] + sin * offset[1], cos * offset[1] - sin * offset[0]
    bearing = jnp.arctan2(left, jnp.where(distance > 0, ahead, 1))
    if not isinstance(system, Car):
        far = distance > _ARRIVED
        forward = jnp.maximum(jnp.cos(bearing), jnp.where(far, 0, -1))
        settling = 2 * _TURNING / gain
        turn = jnp.sign(bearing) * (jnp.sqrt(2 * _TURNING * abs(bearing) + settling**2) - settling)
        return gain * (jnp.stack([speed * forward, jnp.where(far, turn, 0)]) - v)
    far = distance > system.wheelbase / 2
    preview = jnp.clip(distance, system.wheelbase / 2, 2 * system.wheelbase + _PREVIEW * abs(v[0]))
    sideways = 2 * system.wheelbase * jnp.sin(jnp.clip(bearing, -jnp.pi / 2, jnp.pi / 2))
    steering = jnp.clip(jnp.arctan(sideways / preview), -system.max_steering, system.max_steering)
    # A goal inside the turning circle can be reached only from farther away.
    too_near = (
        2 * system.wheelbase * jnp.abs(left) > 1.2 * jnp.tan(system.max_steering) * distance**2
    )
    steering = jnp.where(far, jnp.where(too_near, 0, steering), v[1])
    speed *= jnp.where(far, 1, jnp.cos(bearing))
    return jnp.stack([gain * (speed - v[0]), _STEERING_GAIN * (steering - v[1])])
