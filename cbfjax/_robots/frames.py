"""A named frame of a robot: where it is, and how it moves."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import matmul, matvec
from .chain import Linkage
from .description import Description
from .joints import travel_of
from .reach import curvature, levers
from .tree import Tree, tree_of

SITE = "site:"  # before a site's name, where a link has the same one


@dataclasses.dataclass(frozen=True, eq=False)
class LinkFrame:
    """A frame that rides on one part of a tree. Only the joints above that part are traced."""

    tree: Tree
    part: int  # -1 is the base
    offset: np.ndarray  # its pose in that part
    travel: np.ndarray  # of the coordinates, for the bounds that rest on a slide's

    @functools.cached_property
    def joints(self) -> np.ndarray:
        """The parts from the base to its own."""
        return np.flatnonzero(self.tree.above[self.part])

    @functools.cached_property
    def coupling(self) -> np.ndarray:
        """The speeds of those joints are coupling·v."""
        return self.tree.coupling[self.joints]

    def poses(self, q: Float[Array, " n"]) -> tuple[Float[Array, "joints 3 4"], Array]:
        """The poses of its joints, and its own of shape (3, 4)."""
        offset, drives = jnp.asarray(self.offset, q.dtype), self.tree.drives
        if self.part < 0:
            return jnp.zeros((0, 3, 4), q.dtype), offset[:3]
        chain = Linkage(
            jnp.asarray(self.tree.bases[:, self.joints], q.dtype),
            jnp.asarray([drives[joint].multiplier for joint in self.joints], q.dtype),
            tuple(range(-1, len(self.joints) - 1)),
            tuple(drives[joint].coordinate for joint in self.joints),
            tuple(self.tree.slides[self.joints].tolist()),
        )
        poses = chain.poses(q)[:-1]
        return poses, matmul(poses[-1], offset)

    @functools.partial(jax.jit, static_argnums=0)
    def pose(self, q: Float[Array, " n"]) -> Float[Array, "4 4"]:
        return jnp.concatenate([self.poses(q)[1], np.eye(4, dtype=q.dtype)[3:]])

    @functools.partial(jax.jit, static_argnums=0)
    def jacobian(self, q: Float[Array, " n"]) -> Float[Array, "6 n"]:
        if self.part < 0:
            return jnp.zeros((6, len(q)), q.dtype)
        return matmul(self.twists(q).T, jnp.asarray(self.coupling, q.dtype))

    def twists(self, q: Float[Array, " n"]) -> Float[Array, "joints 6"]:
        """Its linear and angular velocity, for a unit speed of each of its joints."""
        poses, own = self.poses(q)
        axes, slides = poses[:, :, 2], self.tree.slides[self.joints, None]
        linear = jnp.where(slides, axes, jnp.cross(axes, own[None, :, 3] - poses[:, :, 3]))
        return jnp.concatenate([linear, jnp.where(slides, 0, axes)], axis=1)

    def linear(self, q: Float[Array, " n"]) -> Float[Array, "3 n"]:
        """The Jacobian of its origin."""
        return matmul(self.twists(q)[:, :3].T, jnp.asarray(self.coupling, q.dtype))

    def origin(self, q: Float[Array, " n"]) -> Float[Array, " 3"]:
        return self.poses(q)[1][:, 3]

    def direction(self, q: Float[Array, " n"], axis: Float[Array, " 3"]) -> Float[Array, " 3"]:
        """One of its own directions, in the base's axes."""
        return matvec(self.poses(q)[1][:, :3], axis)

    @functools.cached_property
    def _levers(self) -> np.ndarray:
        return levers(self.tree, np.array([self.part]), self.offset[None, :3, 3], self.travel)

    @property
    def slopes(self) -> np.ndarray:
        """How fast each coordinate can move its origin."""
        return self._levers[0] @ np.abs(self.tree.coupling)

    def third(self, twice: Float[Array, " n"], once: Float[Array, " n"]) -> Float[Array, ""]:
        """A bound on its origin's third derivative, twice along ±`twice` and once along ±`once`.

        Of any three joints, the last one moves the point, and the others must be hinges to turn it.
        """
        dtype, hinges = once.dtype, ~self.tree.slides[self.joints]
        a, b = (matvec(jnp.asarray(np.abs(self.coupling), dtype), one) for one in (twice, once))
        earlier = jnp.asarray(np.tri(len(hinges), k=-1) * hinges, dtype)
        a_before, b_before = matvec(earlier, a), matvec(earlier, b)
        a_up_to = a_before + jnp.where(hinges, a, 0)
        each = b * a_up_to**2 + a * b_before * (a_up_to + a_before)
        return jnp.sum(self._levers[0, self.joints].astype(dtype) * each)

    def is_bounded_within(self, least: np.ndarray, most: np.ndarray) -> bool:
        """Whether `slopes` and `bends` hold there. A slide lengthens the lever of a hinge above."""
        slides = self.tree.slides[self.joints]
        swung = self.coupling[slides & (np.cumsum(~slides) > 0)].any(axis=0)
        lower, upper = self.travel + 1e-6 * (1 + np.abs(self.travel)) * [[-1], [1]]
        is_within = np.isfinite(self.travel).all(axis=0) & (least >= lower) & (most <= upper)
        return bool(is_within[swung].all())

    @functools.cached_property
    def bends(self) -> np.ndarray:
        """H of shape (1, n, n) for its origin, as for a `Body`."""
        return curvature(self.tree, self._levers)


def frame_names(description: Description) -> tuple[str, ...]:
    links = [link.name for link in description.links if link.name]
    return *links, *(SITE * (site.name in links) + site.name for site in description.sites)


def frame_of(description: Description, name: str) -> LinkFrame:
    if not isinstance(name, str):
        raise ValueError(f"frame must be the name of a link or a site, got {name!r:.80}.")
    return _frame_of(description, name)


def moving_frame(description: Description, name: str) -> LinkFrame:
    if (frame := frame_of(description, name)).part < 0:
        raise ValueError(f"No joint moves the frame {name!r}. Name one at the end of the arm.")
    return frame


@functools.lru_cache(maxsize=128)
def _frame_of(description: Description, name: str) -> LinkFrame:
    tree, travel = tree_of(description), travel_of(description)
    for number, link in enumerate(description.links):
        if name and link.name == name:
            return LinkFrame(tree, tree.carriers[number], tree.frames[number], travel)
    for site in description.sites:
        if name in (site.name, SITE + site.name):
            offset = tree.frames[site.link] @ site.origin
            return LinkFrame(tree, tree.carriers[site.link], offset, travel)
    raise ValueError(f"There is no frame {name!r}. The frames are {[*frame_names(description)]}.")
