"""Where the positions and the velocities lie in a state."""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import shaped

AnyArray = TypeVar("AnyArray", Array, np.ndarray)


class Velocity(NamedTuple):
    """The names of a component of v, and of the input that changes it."""

    name: str
    unit: str
    rate: str


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """x = (q, v), with `n` of each. Systems and safe sets have one, and no other code slices x."""

    n: int
    velocities: tuple[Velocity, ...] = ()  # empty if they are the rates of the positions

    @property
    def dim(self) -> int:
        """Of a position."""
        return self.n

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

    def facing(self, position: Array, heading: Array | float) -> Array:
        """The q at a position. The heading counts only where q has one."""
        return position

    def travelling(self, v: Array) -> Array:
        """The part of v that moves the position."""
        return v

    def braked(self, v: Array) -> Array:
        """The part of v that the brake takes away."""
        return v

    def at_rest(self, x: Array) -> Float[Array, "... 2n"]:
        q, v = self.split(x)
        return self.join(q, v - self.braked(v))

    def after(
        self, x: Array, a: Array, span: Array | float, mean: float = 1 / 2
    ) -> Float[Array, " 2n"]:
        """The state after accelerating for `span`. With `mean` = 2/3, the mean over twice that."""
        q, v = self.split(x)
        return self.join(q + span * (v + mean * span * a), v + span * a)

    def checked(self, x: object, name: str = "x") -> Float[Array, " 2n"]:
        meaning = f", {self.n} positions then {self.n} velocities (use vmap for a batch)"
        return shaped(name, x, (self.size,), meaning)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PoseLayout(Layout):
    """q is the pose (x, y, θ). v holds speeds, and then a turn rate or, if `steered`, an angle."""

    steered: bool = False

    @property
    def dim(self) -> int:
        return 2

    @property
    def size(self) -> int:
        return 3 + self.n

    def split(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        return x[..., :3], x[..., 3:]

    def position(self, q: AnyArray) -> AnyArray:
        return q[..., :2]

    def facing(self, position: Array, heading: Array | float) -> Array:
        return jnp.append(position, heading)

    def travelling(self, v: Array) -> Array:
        return jnp.concatenate([v[..., :-1], 0 * v[..., -1:]], axis=-1)

    def braked(self, v: Array) -> Array:
        return self.travelling(v) if self.steered else v

    def checked(self, x: object, name: str = "x") -> Float[Array, " size"]:
        names = ", ".join(one.name for one in self.velocities)
        return shaped(name, x, (self.size,), f": x, y, heading, {names} (use vmap for a batch)")
