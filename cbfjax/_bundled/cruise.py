"""Adaptive cruise control, with the numbers of Ames et al."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

import cbfjax as cj

MASS, BRAKING, HEADWAY, CRUISE = 1650.0, 0.3 * 9.81, 1.8, 28.0


def drag(v: Array) -> Array:
    return 0.1 + 5 * v + 0.25 * v**2


def car() -> object:
    return cj.systems.from_functions(
        lambda x: -drag(x[1:]) / MASS, lambda x: jnp.eye(1) / MASS, 1, 1
    )


def braked(place: Array, speed: Array, t: Array) -> tuple[Array, Array]:
    """The place and the speed of a car that has braked as hard as it can for t seconds."""
    left = jnp.maximum(speed - BRAKING * t, 0)
    return place + (speed**2 - left**2) / (2 * BRAKING), left


def headway(t: Array, x: Array, lead: tuple[Array, Array]) -> Array:
    """The gap beyond 1.8 s, and beyond 2 m, if the car ahead starts to brake now."""
    gap = braked(*lead, t)[0] - x[0]
    return jnp.stack([gap - HEADWAY * x[1], gap - 2])


def lead(t: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
    """The car ahead drives steadily, and then brakes to rest."""
    speed, start = jnp.array([14.0, 20.0]) + 10 * jax.random.uniform(key, (2,))
    return braked(150 + speed * jnp.minimum(t, start), speed, jnp.maximum(t - start, 0))


def driver(t: Array, x: Array) -> Array:
    """It holds its own speed, and never looks ahead."""
    return drag(x[1:]) + MASS * (CRUISE - x[1:])
