"""A named frame of a robot: where it is, and how it moves."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import matmul
from .chain import Linkage
from .description import Description
from .tree import Tree, tree_of

SITE = "site:"  # before a site's name, where a link has the same one


@dataclasses.dataclass(frozen=True, eq=False)
class LinkFrame:
    """A frame that rides on one part of a tree. Only the joints above that part are traced."""

    tree: Tree
    part: int  # -1 is the base
    offset: np.ndarray  # its pose in that part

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


def frame_names(description: Description) -> tuple[str, ...]:
    links = [link.name for link in description.links if link.name]
    return *links, *(SITE * (site.name in links) + site.name for site in description.sites)


def frame_of(description: Description, name: str) -> LinkFrame:
    if not isinstance(name, str):
        raise ValueError(f"frame must be the name of a link or a site, got {name!r:.80}.")
    return _frame_of(description, name)


@functools.lru_cache(maxsize=128)
def _frame_of(description: Description, name: str) -> LinkFrame:
    tree = tree_of(description)
    for number, link in enumerate(description.links):
        if name and link.name == name:
            return LinkFrame(tree, tree.carriers[number], tree.frames[number])
    for site in description.sites:
        if name in (site.name, SITE + site.name):
            return LinkFrame(tree, tree.carriers[site.link], tree.frames[site.link] @ site.origin)
    raise ValueError(f"There is no frame {name!r}. The frames are {[*frame_names(description)]}.")
