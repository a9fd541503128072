"""Where the parts of a robot are, and the spheres that ride on them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._linalg import matvec, outer
from .tree import Tree, ancestry


def _products(a: Any, b: Any) -> Array:
    """a @ b for two stacks of small matrices, in operations that the native loop can hold."""
    return jnp.sum(a[:, :, :, None] * b[:, None, :, :], axis=2)


def rows(array: Any, numbers: Any) -> Array:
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
    def of(tree: Tree, convert: Any) -> "Linkage":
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

    def poses(self, q: Float[Array, " n"]) -> Float[Array, "parts+1 4 4"]:
        """Each part's pose, and then the base's."""
        poses = jnp.concatenate([self.motions(q), np.eye(4, dtype=q.dtype)[None]])
        # Each round doubles the number of joints that a pose spans.
        base = len(self.parents)
        spans = np.array([*self.parents, -1]) % (base + 1)
        while (spans != base).any():
            poses, spans = _products(rows(poses, spans), poses), spans[spans]
        return poses


def twist_of(pose: Float[Array, "4 4"], slides: Any) -> Float[Array, "3 4"]:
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

    def with_jacobian(self, q: Float[Array, " n"]) -> tuple[Array, Float[Array, "k 3 n"]]:
        """The centres, and their derivatives by q."""
        poses = self.chain.poses(self._checked(q))
        centres = self._place(poses)
        twists = jnp.transpose(jax.vmap(twist_of)(poses[:-1], self.chain.slide_flags), (2, 1, 0))[
            :, None
        ]
        rates = sum((twists[i] * centres[:, i, None, None] for i in range(3)), twists[3])
        moves = ancestry(self.chain.parents)[list(self.carriers)][:, None, :]
        return centres, self.chain.gathered(jnp.where(moves, rates, 0))

    def _checked(self, q: Any) -> Array:
        q, n = jnp.asarray(q), max(self.chain.drivers) + 1
        if q.shape != (n,):
            raise ValueError(f"This body needs q of shape ({n},), got {q.shape}.")
        return q if jnp.issubdtype(q.dtype, jnp.floating) else q.astype(float)

    def _place(self, poses: Array) -> Array:
        frames = rows(poses[:, :3], np.array(self.carriers) % len(poses))
        points = self.points.astype(poses.dtype)
        return jnp.sum(frames[:, :, :3] * points[:, None, :], axis=2) + frames[:, :, 3]
