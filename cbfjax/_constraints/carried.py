"""A robot's spheres together with points of the things that it can carry."""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._linalg import matmul, norm, take
from .._robots.chain import Centres, rows, twist_of
from .._robots.reach import curvature
from .._robots.tree import Tree, ancestry

# A movable shape is a box grown by a radius. Its points are its centre, the tips of its three unit
# axes, and its corners.
BOX_POINTS, FIRST_CORNER = 12, 4
_SIGNS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
_MOST_COVERS = 8  # spheres for one shape


def box_points(centre: np.ndarray, axes: np.ndarray, half: np.ndarray) -> np.ndarray:
    return centre + np.concatenate([np.zeros((1, 3)), axes.T, (_SIGNS * half) @ axes.T])


def covers(
    centre: np.ndarray, axes: np.ndarray, half: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """The centres and the radius of spheres that enclose a shape, more of them if it is long."""
    counts = np.ones(3, int)
    while True:
        more = counts + (np.arange(3) == np.argmax(half / counts))
        if (half / counts).max() <= 1.5 * (half.min() + radius) or more.prod() > _MOST_COVERS:
            break
        counts = more
    cells = itertools.product(*((2 * np.arange(count) + 1) / count - 1 for count in counts))
    points = centre + (np.array(list(cells)) * half) @ axes.T
    return points, float(np.linalg.norm(half / counts)) + radius


class Carried(eqx.Module):
    """The centres of the robot's spheres, the things' `points`, and last the world's origin."""

    robot: Centres
    points: Float[Array, "points 3"]  # each in the frame of its holder
    holding: Float[Array, "things parts+1"]  # 1 for each thing's holder
    owners: tuple[int, ...] = eqx.field(static=True)  # the thing of each point

    def __call__(self, q: Float[Array, " n"]) -> Float[Array, "k 3"]:
        found = [self.robot(q)]
        if self.owners:
            poses = self.robot.chain.poses(q)
            frames = jnp.sum(self.holding.astype(q.dtype)[:, :, None, None] * poses[None], axis=1)
            found.append(placed(rows(frames, self.owners), self.points.astype(q.dtype)))
        return jnp.concatenate([*found, jnp.zeros((1, 3), found[0].dtype)])

    def moves(self) -> Float[Array, "k parts"]:
        """1 for each joint that moves each point."""
        above = ancestry(self.robot.chain.parents).astype(self.holding.dtype)
        held = [rows(matmul(self.holding, jnp.asarray(above)), self.owners)] if self.owners else []
        return jnp.concatenate([above[list(self.robot.carriers)], *held, above[-1:]])

    def with_jacobian(
        self, q: Float[Array, " n"], points: Int[Array, " c"]
    ) -> tuple[Array, Float[Array, "c 3 n"]]:
        chain, centres = self.robot.chain, take(self(q), points)
        twists = jax.vmap(twist_of)(chain.poses(q)[:-1], chain.slide_flags).T[:, None]
        rates = sum((twists[i] * centres[:, i, None, None] for i in range(3)), twists[3])
        return centres, chain.gathered(take(self.moves(), points)[:, None] * rates)


def placed(poses: Float[Array, "k 3 4"], points: Float[Array, "k 3"]) -> Float[Array, "k 3"]:
    return jnp.sum(poses[:, :, :3] * points[:, None, :], axis=2) + poses[:, :, 3]


class Reach(NamedTuple):
    """What bounds the motion of a point on any part, from the `levers` of the parts' origins."""

    origins: Float[Array, "parts+1 parts"]
    hinges: Float[Array, "parts+1 parts"]  # 1 for each hinge above a part, but not for its own
    own: Float[Array, "parts+1 parts"]  # 1 for its own hinge
    bends: Float[Array, "parts n n"]  # what a unit lever of each joint adds to the curvature

    @staticmethod
    def tables(tree: Tree, origins: np.ndarray) -> list[np.ndarray]:
        turns, own = tree.above & ~tree.slides, np.eye(*tree.above.shape[:2]) > 0
        unit = np.eye(len(tree.parents))
        return [origins, 1.0 * (turns & ~own), 1.0 * (turns & own), curvature(tree, unit)]

    def levers(
        self, holding: Float[Array, "shapes parts+1"], corners: Float[Array, "shapes 8 3"]
    ) -> Float[Array, "shapes parts"]:
        """For any point of each box. It is no farther from an axis than by way of the origin."""
        far, across = (jnp.max(norm(corners[..., :axes]), axis=1)[:, None] for axes in (3, 2))
        origins, hinges, own = (matmul(holding, table) for table in self[:3])
        return origins + far * hinges + across * own

    def curvature(self, levers: Float[Array, "shapes parts"]) -> Float[Array, "shapes n n"]:
        return jnp.sum(levers[:, :, None, None] * self.bends[None], axis=1)
