"""Docking in Hill's frame, with the numbers of the Air Force Research Laboratory's problem."""

import jax.numpy as jnp
from jaxtyping import Array

import cbfjax as cj

MASS, MEAN_MOTION = 12.0, 0.001027


def drift(x: Array) -> Array:
    """The Clohessy–Wiltshire equations, in the plane of the orbit."""
    n = MEAN_MOTION
    return jnp.stack([3 * n**2 * x[0] + 2 * n * x[3], -2 * n * x[2]])


def deputy() -> object:
    return cj.systems.from_functions(drift, lambda x: jnp.eye(2) / MASS, 2, 2)


def approach(t: Array, x: Array, given: None) -> Array:
    """The nearer it is to the chief, the slower it must go."""
    return 0.2 + 2 * MEAN_MOTION * jnp.linalg.norm(x[:2]) - jnp.linalg.norm(x[2:])


def pilot(t: Array, x: Array) -> Array:
    """It heads for the chief far too fast."""
    return -0.2 * x[:2] - 3 * x[2:]
