"""The acceleration that a wanted velocity asks for over one hold, and the limits on it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._limits import Limits, gauge, room
from .._linalg import norm

# Of the acceleration limit. The rest corrects rounding and a sideways velocity, and keeps the
# profile gentler than the filter's own brake, which then has no cause to act on the way.
BRAKING_SHARE = 0.9
_UNLIMITED = 1e15


class Kinematics(NamedTuple):
    """The limits on a set-point's acceleration and velocity."""

    acceleration: Limits
    velocity: Limits | None
    share: Float[Array, ""]  # of the velocity limits, that a command may use
    dt: float
    by_axis: bool  # whether each axis goes its own way. Otherwise the way is straight

    def gentlest(self, v: Array) -> Float[Array, ""]:
        """A change of velocity that one hold can make in any direction."""
        least = room(self.acceleration, jnp.zeros_like(v))
        return self.dt * jnp.where(jnp.isfinite(least), least, 0)

    def gained(self, way: Array) -> Float[Array, ""]:
        """The most speed that one hold can add along a unit vector."""
        return self.dt * _reach(self.acceleration, way)

    def shed(self, way: Array) -> Float[Array, ""]:
        """The speed that a planned stop loses in a hold."""
        return BRAKING_SHARE * self.gained(-way)

    def top(self, way: Array) -> Float[Array, ""]:
        return self.share * _reach(self.velocity, way)

    def allowed(self, v: Array) -> Array:
        """`v`, cut to the speed that a command may use."""
        used = gauge(self.velocity, v)[0]
        return v * jnp.where(used > self.share, ratio(self.share, used), 1)

    def toward(self, wanted: Array, v: Array) -> Array:
        """The acceleration that gets nearest to this velocity in one hold."""
        return within(self.acceleration, (wanted - v) / self.dt)

    def by_line(self, along: Callable[..., Array], *vectors: Array) -> Array:
        if not self.by_axis:
            return along(*vectors)
        return jnp.sum(jax.vmap(along)(*map(jnp.diag, vectors)), 0)


def to_velocity(wanted: Array, v: Array, limits: Kinematics) -> Array:
    """Toward `wanted` at full effort."""
    return limits.by_line(lambda wanted, v: limits.toward(limits.allowed(wanted), v), wanted, v)


def _reach(limits: Limits | None, way: Array) -> Array:
    """How far the limits extend along a unit vector."""
    return 1 / jnp.maximum(gauge(limits, way)[0], 1 / _UNLIMITED)


def within(limits: Limits | None, w: Array) -> Array:
    return w / jnp.maximum(gauge(limits, w)[0], 1)


def polar(w: Array) -> tuple[Float[Array, ""], Array]:
    """Its length, and its direction or else 0."""
    length = norm(w)
    return length, w * ratio(1.0, length)


def ratio(above: Array | float, below: Array) -> Array:
    return above / jnp.where(below > 0, below, 1)
