"""Where the things that a robot can pick up are, and which link holds each."""

import dataclasses
from types import ModuleType
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import AnyArray, Numeric, is_traced
from .._linalg import matmul
from .._robots.chain import Linkage
from .._robots.description import Description
from .._robots.frames import frame_of
from .._robots.tree import tree_of

_SKEW = 1e-3  # how far the columns of a rotation may be from orthonormal
WORLD = -1  # the holder of what is not held


class Things(eqx.Module):
    """The movable things of a `Contact`, as numbers for `given`. Start from `contact.things`.

    A thing's frame is the centre and the rotation of its first shape. Each method returns new
    things, and compiles nothing. All of them also work under `jit`.
    """

    poses: Float[AnyArray, "things 3 4"]  # each in the frame of its holder
    holders: Float[AnyArray, " things"]  # the number of the rigid part, or -1 for the world
    names: tuple[str, ...] = eqx.field(static=True)
    description: Description = eqx.field(static=True, repr=False)

    def pose(self, name: str, q: Numeric) -> Float[AnyArray, "4 4"]:
        """Where the thing is in the world, with the robot at `q`."""
        xp, number = _arrays_for(self, q), self._number(name)
        parts = self._parts(q, xp)
        held = parts[xp.asarray(self.holders)[number].astype(int)] @ _whole(
            xp.asarray(self.poses)[number], xp
        )
        return _whole(held, xp)

    def picked(self, name: str, link: str, q: Numeric) -> Self:
        """With the thing fixed to `link`, where it is with the robot at `q`.

        Name the hand, and not one of its fingers. A thing that another link holds is handed over.
        """
        xp, part = _arrays_for(self, q), frame_of(self.description, link).part
        holder, pose = self._parts(q, xp)[part], self.pose(name, q)
        turn, shift = holder[:, :3].T, xp.where(np.arange(4)[None] == 3, holder, 0)
        return self._with(name, part, turn @ (pose[:3] - shift), xp)

    def placed(self, name: str, q: Numeric) -> Self:
        """With the thing let go, where it is with the robot at `q`."""
        return self._with(name, WORLD, self.pose(name, q)[:3], _arrays_for(self, q))

    def moved(self, name: str, position: Numeric, rotation: Numeric | None = None) -> Self:
        """With the thing at this place in the world, and held by nothing.

        Without a `rotation`, its axes are the world's.
        """
        xp = _arrays_for(self, position, rotation)
        centre = _checked("position", position, (3,), xp)
        turn = _checked("rotation", np.eye(3) if rotation is None else rotation, (3, 3), xp)
        if xp is np and np.abs(turn.T @ turn - np.eye(3)).max() > _SKEW:
            raise ValueError("rotation must be a rotation matrix, whose columns are its axes.")
        return self._with(name, WORLD, xp.concatenate([turn, centre[:, None]], axis=1), xp)

    def holding(self) -> Bool[Array, "things parts+1"]:
        """Whether each part holds each thing. The last column is the world's."""
        parts = np.append(np.arange(len(tree_of(self.description).parents)), WORLD)
        return jnp.asarray(self.holders)[:, None] == parts[None].astype(self.holders.dtype)

    def are_usable(self) -> Bool[Array, ""]:
        """Numbers that come through `jit` or from C have passed no check."""
        poses = jnp.asarray(self.poses)
        usable = jnp.all(jnp.isfinite(poses)) & jnp.all(jnp.any(self.holding(), axis=1))
        for turn in poses[:, :, :3]:
            skew = matmul(turn.T, turn) - np.eye(3, dtype=poses.dtype)
            usable &= jnp.max(jnp.abs(skew)) <= 2 * _SKEW
        return usable

    def _number(self, name: str) -> int:
        if name not in self.names:
            raise ValueError(
                f"{name!r} cannot move. The movable things are {list(self.names)}: name others "
                "in Contact(movable=[...])."
            )
        return self.names.index(name)

    def _parts(self, q: Numeric, xp: ModuleType) -> Float[AnyArray, "parts+1 3 4"]:
        tree = tree_of(self.description)
        at = _checked("q", q, (len(tree.names),), xp)
        if xp is np:
            return tree.poses(np.asarray(at)[None])[0, :, :3]
        return Linkage.of(tree, jnp.asarray).poses(jnp.asarray(at))

    def _with(self, name: str, holder: int, pose: AnyArray, xp: ModuleType) -> Self:
        is_it = np.arange(len(self.names)) == self._number(name)
        poses = xp.where(is_it[:, None, None], pose[None], xp.asarray(self.poses))
        holders = xp.where(is_it, float(holder), xp.asarray(self.holders))
        return dataclasses.replace(self, poses=poses, holders=holders)


def _arrays_for(*values: object) -> ModuleType:
    """NumPy where it can serve, since JAX would compile each operation at the first grasp."""
    return jnp if is_traced(values) else np


def _whole(pose: AnyArray, xp: ModuleType) -> AnyArray:
    return xp.concatenate([pose, np.eye(4, dtype=pose.dtype)[3:]])


def _checked(name: str, value: object, shape: tuple[int, ...], xp: ModuleType) -> AnyArray:
    try:
        array = xp.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be made of numbers, got {value!r}.") from None
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}.")
    if xp is np and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {value!r}.")
    return array
