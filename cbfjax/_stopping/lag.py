"""A robot whose actuators lag is a low-pass of a point that obeys at once.

With ȧ = (u − a)/T, the point x + T·ẋ has the robot's own dynamics under u. So the filter runs on
that point as it is. docs/guarantees.md derives the margins.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._systems.base import System, acceleration


class Lag(eqx.Module):
    times: Float[Array, " n"]  # of the actuators, as the filter models them
    smoothing: Float[Array, ""] | None  # of a second lag, which the filter puts on its commands
    margin: Float[Array, " n"]  # between the robot and where the point was a lag ago
    speed_margin: Float[Array, " n"]
    coasting: Float[Array, " n"]  # the most speed that the robot has left when the point stops

    @property
    def total(self) -> Float[Array, " n"]:
        return self.times if self.smoothing is None else self.times + self.smoothing

    @property
    def longest(self) -> Float[Array, ""]:
        return jnp.max(self.times)

    @property
    def acting_shape(self) -> tuple[int, ...]:
        """With smoothing, a second row holds the smoothed command."""
        return self.times.shape if self.smoothing is None else (2, *self.times.shape)

    def spared(self, normals: Float[Array, "... n"]) -> Array:
        """The margin that a convex region's walls do without: all of it, along axes of one lag."""
        dim = normals.shape[-1]  # A turn rate may follow the speeds.
        times, involved = jnp.broadcast_to(self.times[:dim], normals.shape), normals != 0
        longest = jnp.max(jnp.where(involved, times, 0), axis=-1)
        alike = longest <= jnp.min(jnp.where(involved, times, jnp.inf), axis=-1)
        margins = jnp.abs(normals) * jnp.broadcast_to(self.margin[:dim], normals.shape)
        return jnp.where(alike, jnp.sum(margins, axis=-1), 0)


def lead(system: System, x: Array, acting: Array, times: Array) -> Float[Array, " 2n"]:
    """x + T·ẋ, under the input that acts now."""
    q, v = system.layout.split(x)
    return system.layout.join(q + times * v, v + times * acceleration(system, x, acting))


def respond(acting: Array, u: Array, times: Array, span: Array | float) -> tuple[Array, Array]:
    """What acts after `u` is held for `span`, and its mean over that time. A lag may be 0."""
    lags = (times > 0) & (span > 0)
    ratio = jnp.where(lags, span, 1) / jnp.where(lags, times, 1)
    left = jnp.where(lags, jnp.exp(-ratio), times > 0)
    mean = jnp.where(lags, -jnp.expm1(-ratio) / ratio, left)
    return u + left * (acting - u), u + mean * (acting - u)
