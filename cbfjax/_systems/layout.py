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

    def at_rest(self, x: Array) -> Float[Array, "... 2n"]:
        q, v = self.split(x)
        return self.join(q, jnp.zeros_like(v))

    def after(self, x: Array, a: Array, span: float, mean: float = 1 / 2) -> Float[Array, " 2n"]:
        """The state after accelerating for `span`. With `mean` = 2/3, the mean over twice that."""
        q, v = self.split(x)
        return self.join(q + span * (v + mean * span * a), v + span * a)

    def checked(self, x: object, name: str = "x") -> Float[Array, " 2n"]:
        meaning = f", {self.n} positions then {self.n} velocities (use vmap for a batch)"
        return shaped(name, x, (self.size,), meaning)
