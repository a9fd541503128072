"""A safe set taken apart into its constraints."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._constraints.avoid import with_obstacles
from .._constraints.base import Constraint
from .._constraints.cells import Cells
from .._constraints.speed import Speed
from .._stopping.stopping import Stopping
from .._systems.obstacles import Obstacles


class States(NamedTuple):
    """Those whose stopping segment lies in one of the `cells`, and that meet all the rest."""

    cells: Cells
    speed_limits: tuple[Speed, ...]  # one, or none
    constraints: tuple[Constraint, ...]
    stopping: Stopping

    def cell_levels(self, x: Array) -> Float[Array, " cells"]:
        return self.cells.levels(self.stopping.segment(x), self.stopping)

    def shared_level(self, x: Array) -> Float[Array, ""]:
        """The part of B(x) that is the same in every cell."""
        stopping, segment = self.stopping, self.stopping.segment(x)
        levels = [jnp.min(one.rooms(stopping, segment.velocity)) for one in self.speed_limits]
        spares = [one._spare(segment, stopping) for one in self.constraints]
        return _least(levels + [stopping.brake.gamma * one - stopping.epsilon for one in spares], x)

    def barrier(self, x: Array) -> Float[Array, ""]:
        level = jnp.minimum(jnp.max(self.cell_levels(x)), self.shared_level(x))
        return jnp.where(jnp.any(jnp.isnan(x)), jnp.nan, level)

    def clearance(self, q: Array, v: Array) -> Float[Array, ""]:
        """The least margin of a state itself among the constraints."""
        return _least([one._clearance(q, v) for one in self.constraints], q)

    def seeing(self, obstacles: Obstacles | None) -> "States":
        """The same, with obstacles given at run time."""
        if obstacles is None:
            return self
        return self._replace(constraints=with_obstacles(self.constraints, obstacles))


def _least(values: list[Array], like: Array) -> Array:
    return functools.reduce(jnp.minimum, values, jnp.asarray(jnp.inf, like.dtype))
