"""A safe set taken apart into its constraints."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._constraints.base import Constraint
from .._constraints.brake import Segment
from .._constraints.cells import Cells
from .._constraints.situation import Rules


class States(NamedTuple):
    """Those whose stopping segment lies in one of the `cells`, and meets all that is `shared`."""

    cells: Cells
    shared: tuple[Constraint, ...]
    rules: Rules

    def segment(self, x: Float[Array, " 2n"]) -> Segment:
        return self.rules.brake.segment(x[: len(x) // 2], x[len(x) // 2 :])

    def cell_levels(self, x: Array) -> Float[Array, " cells"]:
        return self.cells.levels(self.segment(x), self.rules)

    def shared_level(self, x: Array) -> Float[Array, ""]:
        levels = [one._level(self.segment(x), self.rules) for one in self.shared]
        return _least(levels, x)

    def barrier(self, x: Array) -> Float[Array, ""]:
        level = jnp.minimum(jnp.max(self.cell_levels(x)), self.shared_level(x))
        return jnp.where(jnp.any(jnp.isnan(x)), jnp.nan, level)

    def clearance(self, breach: str, q: Array, v: Array) -> Float[Array, ""]:
        """The least margin of a state among the constraints that name their breach so."""
        chosen = [one for one in (self.cells, *self.shared) if one._breach == breach]
        return _least([one._clearance(q, v) for one in chosen], q)

    def seeing(self, obstacles: Any) -> "States":
        """The same, with obstacles given at run time."""
        if obstacles is None:
            return self
        shared = tuple(one._seeing(obstacles) for one in self.shared)
        if all(new is old for new, old in zip(shared, self.shared, strict=True)):
            raise ValueError(
                "obstacles were given, but the filter has no body to keep clear of them. Build it "
                "with constraints=[cbfjax.constraints.Avoid(cbfjax.Body.ball(radius))]."
            )
        return self._replace(shared=shared)


def _least(values: list[Array], like: Array) -> Array:
    return functools.reduce(jnp.minimum, values, jnp.asarray(jnp.inf, like.dtype))
