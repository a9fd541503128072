"""Where the parts of a robot are, and the spheres that ride on them."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, Numeric
from .._linalg import matmul, matvec, outer, take
from .tree import Tree, ancestry


def rows(array: Array, numbers: Sequence[int] | np.ndarray) -> Array:
    """array[numbers], for numbers that are known and in range."""
    if np.array_equal(numbers, np.arange(len(array))):
        return array
    layout = lax.GatherDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    indices = np.asarray(numbers, np.int32)[:, None]
    return lax.gather(array, indices, layout, (1, *array.shape[1:]), mode="promise_in_bounds")


class Linkage(eqx.Module):
    """Parts in a tree. Part j turns about or slides along z by multipliers[j]·q[drivers[j]]."""

    bases: Float[Array, "3 parts 4 4"]
    multipliers: Float[Array, " parts"]
    parents: tuple[int, ...] = eqx.field(static=True)
    drivers: tuple[int, ...] = eqx.field(static=True)
    slides: tuple[bool, ...] = eqx.field(static=True)

    @staticmethod
    def of(tree: Tree, convert: Callable[[np.ndarray], Any]) -> "Linkage":
        multipliers = np.array([drive.multiplier for drive in tree.drives])
        drivers = tuple(drive.coordinate for drive in tree.drives)
        arrays = convert(tree.bases), convert(multipliers)
        return Linkage(*arrays, tree.parents, drivers, tuple(tree.slides.tolist()))

    def amounts(self, q: Float[Array, " n"]) -> Float[Array, " parts"]:
        return rows(q, self.drivers) * self.multipliers.astype(q.dtype)

    def gathered(self, values: Float[Array, "... parts"]) -> Float[Array, "... n"]:
        """The transpose of `amounts`: each coordinate collects from the joints that it drives."""
        values = values * lax.broadcast(self.multipliers.astype(values.dtype), values.shape[:-1])
        if self.drivers == tuple(range(len(self.drivers))):
            return values
        drives = np.equal.outer(np.arange(max(self.drivers) + 1), self.drivers)
        return jnp.sum(
            jnp.where(lax.broadcast(drives, values.shape[:-1]), values[..., None, :], 0), -1
        )

    @property
    def slide_flags(self) -> np.ndarray | None:
        return np.array(self.slides) if any(self.slides) else None

    def motions(self, q: Float[Array, " n"]) -> Float[Array, "parts 4 4"]:
        """Each part's pose in its parent's frame."""
        amounts, (still, even, odd) = self.amounts(q), self.bases.astype(q.dtype)
        along = jnp.sin(amounts)
        if any(self.slides):
            along = jnp.where(np.array(self.slides), amounts, along)
        return still + even * jnp.cos(amounts)[:, None, None] + odd * along[:, None, None]

    def poses(self, q: Float[Array, " n"]) -> Float[Array, "parts+1 3 4"]:
        """Each part's pose, and then the base's, without the row that never changes."""
        poses, is_shift = {-1: jnp.eye(3, 4, dtype=q.dtype)}, np.arange(4)[None] == 3
        for part, motion in enumerate(self.motions(q)[:, :3]):
            if (parent := self.parents[part]) >= 0:
                above = poses[parent]
                motion = matmul(above[:, :3], motion) + jnp.where(is_shift, above, 0)
            poses[part] = motion
        return jnp.stack([poses[part] for part in (*range(len(self.parents)), -1)])


def twist_of(pose: Float[Array, "_ 4"], slides: AnyArray | None) -> Float[Array, "3 4"]:
    """S, with which a joint at unit speed gives the point p the velocity S·(p, 1)."""
    x, y, z, origin = (pose[:3, column] for column in range(4))
    turn = outer(y, x) - outer(x, y)
    shift = -matvec(turn, origin)
    if slides is not None:
        turn, shift = jnp.where(slides, 0, turn), jnp.where(slides, z, shift)
    return jnp.concatenate([turn, shift[:, None]], axis=1)


class Centres(eqx.Module):
    """The centres of spheres that ride on a chain's parts, as a function of q."""

    chain: Linkage
    points: Float[Array, "k 3"]
    carriers: tuple[int, ...] = eqx.field(static=True)  # -1 is the base

    def __call__(self, q: Float[Array, " n"]) -> Float[Array, "k 3"]:
        return self._place(self.chain.poses(self._checked(q)))

    def with_jacobian(
        self, q: Float[Array, " n"], spheres: Int[Array, " k"] | None = None
    ) -> tuple[Array, Float[Array, "k 3 n"]]:
        """The centres of these `spheres`, or of all, and their derivatives by q."""
        poses = self.chain.poses(self._checked(q))
        centres = self._place(poses)
        moves = jnp.asarray(ancestry(self.chain.parents)[list(self.carriers)])
        if spheres is not None:
            centres, moves = take(centres, spheres), take(moves, spheres)
        twists = jnp.transpose(jax.vmap(twist_of)(poses[:-1], self.chain.slide_flags), (2, 1, 0))[
            :, None
        ]
        rates = sum((twists[i] * centres[:, i, None, None] for i in range(3)), twists[3])
        return centres, self.chain.gathered(jnp.where(moves[:, None], rates, 0))

    def _checked(self, q: Numeric) -> Array:
        q, n = jnp.asarray(q), max(self.chain.drivers) + 1
        if q.shape != (n,):
            raise ValueError(f"This body needs q of shape ({n},), got {q.shape}.")
        return q if jnp.issubdtype(q.dtype, jnp.floating) else q.astype(float)

    def _place(self, poses: Array) -> Array:
        frames = rows(poses, np.array(self.carriers) % len(poses))
        points = self.points.astype(poses.dtype)
        return jnp.sum(frames[:, :, :3] * points[:, None, :], axis=2) + frames[:, :, 3]
