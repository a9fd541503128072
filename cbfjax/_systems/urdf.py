"""Rigid-body robots from URDF files, with frax's dynamics."""

import copy
import os
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import as_float
from .._geometry import Region
from .._kernel import in_kernel_differentiable
from .._limits import Box
from .base import System, invert_mass
from .urdf_file import describe, read_urdf


class Robot(System):
    """M(q) v̇ + C(q, v) v + g(q) + damping·v = u, with a fixed base and gravity along −z.

    `masses` has one entry for each moving link, and a link's inertia scales with its mass.
    """

    masses: Float[Array, " n"]
    damping: Float[Array, " n"]
    _urdf: str = eqx.field(static=True, repr=False)
    n: int = eqx.field(static=True)
    m: int = eqx.field(static=True)

    def __init__(self, urdf: str) -> None:
        description = describe(urdf)
        self.masses = as_float("masses", description.robot.link_masses)
        self.damping = as_float("damping", description.damping)
        self._urdf = urdf
        self.n = self.m = len(self.masses)

    @property
    def joint_names(self) -> tuple[str, ...]:
        """The joints, in the order of q."""
        return tuple(describe(self._urdf).robot.joint_names)

    @property
    def region(self) -> Region:
        """The file's position limits."""
        description = describe(self._urdf)
        span = description.upper - description.lower
        self._require("position limits", np.isfinite(span) & (span > 0))
        return Region.box(description.lower, description.upper)

    @property
    def velocity(self) -> Box:
        """The file's velocity limits."""
        return self._symmetric("velocity limit", describe(self._urdf).speed)

    @property
    def inputs(self) -> Box:
        """The file's effort limits."""
        return self._symmetric("effort limit", describe(self._urdf).effort)

    def _symmetric(self, what: str, bounds: np.ndarray) -> Box:
        self._require(what, bounds > 0)
        return Box(-bounds, bounds)

    def _require(self, what: str, usable: np.ndarray) -> None:
        if not usable.all():
            names = [name for name, ok in zip(self.joint_names, usable, strict=True) if not ok]
            raise ValueError(f"The URDF gives no usable {what} for {names}; state your own.")

    def _affine(self, x: Array) -> tuple[Array, Array]:
        return invert_mass(*in_kernel_differentiable(Robot._mass_and_bias, self, x))

    def _mass_and_bias(self, x: Array) -> tuple[Array, Array]:
        q, v = x[: self.n], x[self.n :]
        robot = copy.copy(describe(self._urdf).robot)
        massless = robot.link_masses == 0
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            scale = jnp.where(massless, 1, self.masses / np.where(massless, 1, robot.link_masses))
            robot.link_local_inertias = robot.link_local_inertias * scale[:, None, None]
            robot.link_masses = self.masses
            mass, bias = robot.mass_matrix(q), robot.nonlinear_bias(q, v)
        return mass.astype(x.dtype), bias.astype(x.dtype) + self.damping * v


def from_urdf(path: str | os.PathLike[str]) -> Robot:
    """A fixed-base robot with a torque or force at each joint. It needs the `urdf` extra.

    The file's limits are its `region`, `velocity` and `inputs`. Viscous damping is modelled, and
    dry friction is not.
    """
    return Robot(read_urdf(Path(path)))
