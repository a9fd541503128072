"""Systems with fewer inputs than positions."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Numeric, Scalar, positive, shaped
from .base import System


class CartPole(System):
    """A force on a cart that carries a point mass on a pole: q = (cart, angle from upright)."""

    masses: Float[Array, " 2"]
    length: Float[Array, ""]
    gravity: Float[Array, ""]
    n: ClassVar[int] = 2
    m: ClassVar[int] = 1

    def __init__(
        self, masses: Numeric = (1.0, 0.1), length: Scalar = 0.5, gravity: Scalar = 9.81
    ) -> None:
        self.masses, self.length = positive("masses", masses, (2,)), positive("length", length)
        self.gravity = shaped("gravity", gravity, ())

    def _affine(self, x: Array) -> tuple[Array, Array]:
        (cart, bob), sin, cos = self.masses, jnp.sin(x[1]), jnp.cos(x[1])
        gain = jnp.stack([1, -cos / self.length]) / (cart + bob * sin**2)
        reaction = bob * sin * (self.length * x[3] ** 2 - self.gravity * cos)
        return gain * reaction + jnp.stack([0, self.gravity * sin / self.length]), gain[:, None]


class SprungLoad(System):
    """A force on a cart that tows a load by a spring and a damper: q = (cart, load)."""

    masses: Float[Array, " 2"]
    stiffness: Float[Array, ""]
    damping: Float[Array, ""]
    n: ClassVar[int] = 2
    m: ClassVar[int] = 1

    def __init__(
        self, masses: Numeric = (1.0, 1.0), stiffness: Scalar = 2.0, damping: Scalar = 3.0
    ) -> None:
        self.masses = positive("masses", masses, (2,))
        self.stiffness = positive("stiffness", stiffness)
        self.damping = positive("damping", damping)

    def _affine(self, x: Array) -> tuple[Array, Array]:
        pull = self.stiffness * (x[0] - x[1]) + self.damping * (x[2] - x[3])
        return jnp.stack([-pull, pull]) / self.masses, jnp.stack([1 / self.masses[0], 0])[:, None]
