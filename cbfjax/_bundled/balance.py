"""A controller that balances a cart-pole, and knows nothing of the rail's ends."""

import jax.numpy as jnp
from jaxtyping import Array

GOAL = 3.0  # a metre beyond the wall


def controller(t: Array, x: Array) -> Array:
    cart, lean, speed, swing = x
    return jnp.stack([3 * (cart - GOAL) + 40 * lean + 4 * speed + 8 * swing])
