"""Where the positions and the velocities lie in a state."""

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import shaped

AnyArray = TypeVar("AnyArray", Array, np.ndarray)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """x = (q, v), with `n` of each. Systems and safe sets have one, and no other code slices x."""

    n: int

    @property
    def size(self) -> int:
        return 2 * self.n

    def split(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """(q, v), of one state or along the last axis of many."""
        return x[..., : self.n], x[..., self.n :]

    def join(self, q: Array, v: Array) -> Float[Array, "... 2n"]:
        return jnp.concatenate([q, v], axis=-1)

    def position(self, q: AnyArray) -> AnyArray:
        """The part of q that the region bounds."""
        return q

    def braked(self, v: Array) -> Array:
        """The part of v that the brake takes away."""
        return v

    def at_rest(self, x: Array) -> Float[Array, "... 2n"]:
        q, v = self.split(x)
        return self.join(q, v - self.braked(v))

    def after(self, x: Array, a: Array, span: float, mean: float = 1 / 2) -> Float[Array, " 2n"]:
        """The state after accelerating for `span`. With `mean` = 2/3, the mean over twice that."""
        q, v = self.split(x)
        return self.join(q + span * (v + mean * span * a), v + span * a)

    def checked(self, x: object, name: str = "x") -> Float[Array, " 2n"]:
        meaning = f", {self.n} positions then {self.n} velocities (use vmap for a batch)"
        return shaped(name, x, (self.size,), meaning)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PoseLayout(Layout):
    """On wheels q is the pose (x, y, θ). If `steered`, v ends in a steering angle."""

    steered: bool

    @property
    def size(self) -> int:
        return 5

    def split(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        return x[..., :3], x[..., 3:]

    def position(self, q: AnyArray) -> AnyArray:
        return q[..., :2]

    def braked(self, v: Array) -> Array:
        return jnp.stack([v[..., 0], 0 * v[..., 1]], axis=-1) if self.steered else v

    def checked(self, x: object, name: str = "x") -> Float[Array, " 5"]:
        last = "steering angle" if self.steered else "turn rate"
        return shaped(name, x, (5,), f": x, y, heading, speed and {last} (use vmap for a batch)")
