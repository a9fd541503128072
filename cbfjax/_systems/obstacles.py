"""Convex obstacles, as plain data."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import as_float, is_traced, whole_number
from .._linalg import norm


class Obstacles(eqx.Module):
    """Balls. `Obstacles.capsules` and `Obstacles.boxes` make other shapes, and `|` joins sets.

    New values never recompile a filter; a new count does, so use `mask` or `padded`. An obstacle
    that holds a NaN, and is not masked, makes the call `NOT_FINITE`.

    Args:
        centres: shape (count, d).
        radii: one radius, or one for each. A point cloud has radius 0.
        velocities: known velocities, of shape (count, d). A ball-shaped robot dodges these.
        speed: a bound on any motion beyond that, as for a person: one number, or one for each.
            The robot is at rest before such an obstacle touches it. It needs a braking set.
        mask: false for each entry to ignore.

    ```python
    import cbfjax as cj

    people = cj.Obstacles([[1.0, 2.0], [4.0, 0.5]], 0.3, speed=1.5)
    seen = (people | cj.Obstacles.boxes([[3.0, 3.0]], [0.5, 0.2])).padded(8)
    assert len(seen) == 8
    ```
    """

    centres: Float[Array, "count d"]
    radii: Float[Array, " count"]
    velocities: Float[Array, "count d"] | None
    speed: Float[Array, " count"]
    mask: Float[Array, " count"]  # 1 or 0: a float, so that the whole tree has a gradient
    # Every shape is a box grown by its radius. The columns of a rotation are the box's axes.
    half_sizes: Float[Array, "count d"] | None
    rotations: Float[Array, "count d d"] | None

    def __init__(
        self,
        centres: Any,
        radii: Any,
        velocities: Any = None,
        speed: Any = 0.0,
        mask: Any = True,
        *,
        half_sizes: Any = None,
        rotations: Any = None,
    ) -> None:
        self.centres = _points("centres", centres)
        count, d = shape = self.centres.shape
        self.radii, self.speed = _sizes("radii", radii, (count,)), _sizes("speed", speed, (count,))
        self.mask = _spread("mask", mask, (count,))
        self.velocities = None if velocities is None else _spread("velocities", velocities, shape)
        self.half_sizes = None if half_sizes is None else _sizes("half_sizes", half_sizes, shape)
        self.rotations = None if rotations is None else _spread("rotations", rotations, (*shape, d))
        if rotations is not None and not is_traced(rotations):
            turns = np.asarray(rotations, float)
            if np.any(np.abs(np.swapaxes(turns, -1, -2) @ turns - np.eye(d)) > 1e-4):
                raise ValueError("Each of rotations must be a rotation matrix, with unit columns.")

    @staticmethod
    def boxes(
        centres: Any,
        half_sizes: Any,
        rotations: Any = None,
        *,
        radii: Any = 0.0,
        velocities: Any = None,
        speed: Any = 0.0,
        mask: Any = True,
    ) -> "Obstacles":
        """Boxes that reach `half_sizes` from their centres, with corners rounded by `radii`.

        `rotations` are matrices whose columns are each box's axes, or in 2-D one angle for each.
        """
        if rotations is not None and _points("centres", centres).shape[1] == 2:
            angles = as_float("rotations", rotations)
            if angles.ndim < 2:
                rotations = _frames(
                    jnp.stack([jnp.cos(angles), jnp.sin(angles)], -1).reshape(-1, 2)
                )
        return Obstacles(
            centres, radii, velocities, speed, mask, half_sizes=half_sizes, rotations=rotations
        )

    @staticmethod
    def capsules(
        starts: Any,
        ends: Any,
        radii: Any,
        velocities: Any = None,
        speed: Any = 0.0,
        mask: Any = True,
    ) -> "Obstacles":
        """All that lies within `radii` of the segments from `starts` to `ends`."""
        first = _points("starts", starts)
        half = (_spread("ends", ends, first.shape) - first) / 2
        length, along = norm(half)[:, None], jnp.eye(first.shape[1], dtype=half.dtype)[:1]
        frames = _frames(jnp.where(length > 0, half / jnp.where(length > 0, length, 1), along))
        sizes = length * along
        return Obstacles(
            first + half, radii, velocities, speed, mask, half_sizes=sizes, rotations=frames
        )

    def __len__(self) -> int:
        return self.centres.shape[-2]

    def padded(self, count: int) -> "Obstacles":
        """The same obstacles, with masked entries added to make `count`."""
        extra = whole_number("count", count, least=len(self)) - len(self)
        return jax.tree.map(
            lambda field: jnp.pad(field, [(0, extra)] + [(0, 0)] * (field.ndim - 1)), self
        )

    def __or__(self, other: "Obstacles") -> "Obstacles":
        """Both sets."""
        if not isinstance(other, Obstacles):
            return NotImplemented
        if (d := self.centres.shape[1]) != other.centres.shape[1]:
            raise ValueError(
                f"Obstacles in {d} and {other.centres.shape[1]} dimensions do not mix."
            )
        return jax.tree.map(
            lambda a, b: jnp.concatenate([a, b.astype(a.dtype)]),
            self._like(other),
            other._like(self),
        )

    def _like(self, other: "Obstacles") -> "Obstacles":
        """With a neutral value in each optional field that `other` has."""
        (count, d), zeros, filled = self.centres.shape, jnp.zeros_like(self.centres), self
        upright = jnp.broadcast_to(jnp.eye(d, dtype=zeros.dtype), (count, d, d))
        for name, value in ("velocities", zeros), ("half_sizes", zeros), ("rotations", upright):
            if getattr(self, name) is None and getattr(other, name) is not None:
                filled = filled._with(name, value)
        return filled

    def _with(self, name: str, value: Array) -> "Obstacles":
        return eqx.tree_at(lambda o: getattr(o, name), self, value, is_leaf=lambda v: v is None)

    def _moved(self, seconds: Any) -> "Obstacles":
        """Where their known velocities take them."""
        if self.velocities is None:
            return self
        return self._with("centres", self.centres + seconds * self.velocities)

    def _later(self, seconds: Array | float) -> "Obstacles":
        """Everywhere that they can be by then."""
        return self._moved(seconds)._with("radii", self.radii + seconds * self.speed)

    def _cleaned(self) -> tuple["Obstacles", Bool[Array, ""]]:
        """With zeros in place of masked or unusable entries; and whether none was unusable."""
        rows = [field.reshape(len(self), -1) for field in jax.tree.leaves(self)]
        sizes = [self.radii[:, None], self.speed[:, None], self.half_sizes]
        usable = jnp.all(jnp.isfinite(jnp.concatenate(rows, axis=1)), axis=1)
        usable &= jnp.all(jnp.concatenate([s for s in sizes if s is not None], axis=1) >= 0, axis=1)
        kept = usable & (self.mask != 0)
        cleaned = jax.tree.map(
            lambda field: jnp.where(kept.reshape(-1, *[1] * (field.ndim - 1)), field, 0), self
        )
        return cleaned, jnp.all(usable | (self.mask == 0))


def _points(name: str, value: Any) -> Array:
    points = as_float(name, value)
    if points.ndim != 2 or not points.shape[1]:
        raise ValueError(f"{name} must have shape (count, dimension), got {points.shape}.")
    return points


def _spread(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    array = as_float(name, value)
    if array.shape not in ((), shape, shape[1:], (1, *shape[1:])):
        raise ValueError(f"{name} must have shape {shape}, or serve all; got {array.shape}.")
    return jnp.broadcast_to(array, shape)


def _sizes(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    sizes = _spread(name, value, shape)
    if not is_traced(value) and np.any(np.asarray(value) < 0):
        raise ValueError(f"{name} cannot be negative, got {np.min(np.asarray(value)):g}.")
    return sizes


def _frames(axes: Float[Array, "count d"]) -> Float[Array, "count d d"]:
    """Orthogonal matrices whose first column is ±axis, by Householder's reflection."""
    identity = jnp.eye(axes.shape[1], dtype=axes.dtype)
    mirror = axes + jnp.where(axes[:, :1] < 0, -identity[:1], identity[:1])
    squares = jnp.sum(mirror * mirror, axis=1)[:, None, None]
    return identity[None] - 2 * mirror[:, :, None] * mirror[:, None, :] / squares
