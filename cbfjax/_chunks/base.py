"""What a chunk filter is made of, as its traced code reads it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Jittable
from .._filter import SafetyFilter
from .._limits import Limits, span
from .._setpoint.base import acceleration_limits
from .._setpoint.margins import offset_of


class BaseFollower(Jittable):
    filter: SafetyFilter
    rate: float = eqx.field(static=True)
    clip: tuple[bool, ...] = eqx.field(static=True)
    ranges: tuple[tuple[float, ...], ...] = eqx.field(static=True, repr=False)  # if any is clipped
    longest: int = eqx.field(static=True)

    @property
    def dt(self) -> float:
        assert self.filter.dt is not None
        return self.filter.dt

    @property
    def acceleration(self) -> Limits:
        return acceleration_limits(self.filter)

    @property
    def scales(self) -> Float[Array, " n"]:
        """What makes the axes alike: a length times this is the square of a time."""
        axes = jnp.diag(jnp.ones_like(self.tracking_error))[:, None]
        return 1 / jax.vmap(lambda axis: span(self.acceleration, 0 * axis, axis)[1])(axes)

    @property
    def tracking_error(self) -> Float[Array, " n"]:
        """The one that it covers, along each axis."""
        return offset_of(self.filter)
