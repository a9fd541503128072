"""Ready-made moving obstacles."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import Numeric, Scalar, as_float, cast, is_traced, non_negative, shaped, whole_number
from .._linalg import norm
from .._obstacles.obstacles import Obstacles

_SWAY = 0.4  # the share of a person's speed that goes to weaving
_SLOWEST, _FASTEST = 0.3, 1.0  # how fast they weave, in rad/s


class Crowd(eqx.Module):
    """People who wander in a box, blind to the robot and to one another: `obstacles(t, key)`.

    Args:
        count: how many.
        lower: the box's least corner. It bounds their centres, and they turn back at its sides.
        upper: its greatest corner.
        radius: of each person.
        speed: the most that one moves, which is all that the filter is told.
        known_velocity: they walk straight at that speed, and the filter is told their velocities
            instead. The turn at a side of the box still comes unannounced.
    """

    count: int = eqx.field(static=True)
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    radius: Float[Array, ""]
    speed: Float[Array, ""]
    known_velocity: bool = eqx.field(static=True)

    def __init__(
        self,
        count: int,
        lower: Numeric,
        upper: Numeric,
        radius: Scalar,
        speed: Scalar,
        known_velocity: bool = False,
    ) -> None:
        self.count, self.known_velocity = whole_number("count", count), bool(known_velocity)
        self.lower = as_float("lower", lower)
        if self.lower.ndim != 1:
            raise ValueError(f"lower must be a point, such as [0, 0]; got {lower!r}.")
        self.upper = shaped("upper", upper, self.lower.shape)
        if not is_traced(lower, upper):
            widths = np.asarray(upper) - np.asarray(lower)
            if not np.all(np.isfinite(widths) & (widths >= 0)):
                raise ValueError(f"A crowd needs finite lower <= upper, got {lower} and {upper}.")
        self.radius = shaped("radius", non_negative("radius", radius), ())
        self.speed = shaped("speed", non_negative("speed", speed), ())

    def __call__(self, t: Scalar, key: PRNGKeyArray) -> Obstacles:
        t = as_float("t", t)
        own, shape = cast(self, t.dtype), (self.count, len(self.lower))
        place_key, heading_key = jax.random.split(key)
        places, rates, phases = jax.random.uniform(place_key, (3, *shape), t.dtype)
        lower, widths = own.lower[None], (own.upper - own.lower)[None]
        headings = jnp.where(widths > 0, jax.random.normal(heading_key, shape, t.dtype), 0)
        lengths = norm(headings)[:, None]
        velocities = own.speed * headings / jnp.where(lengths > 0, lengths, 1)
        unfolded = places * widths + t * velocities
        if not self.known_velocity:
            rates = _SLOWEST + (_FASTEST - _SLOWEST) * rates
            weaving = jnp.sin(rates * t + 2 * np.pi * phases) / (rates * shape[1] ** 0.5)
            unfolded += _SWAY * (own.speed * weaving - t * velocities)
        # Folding a path into the box turns it back at the sides, and never speeds it up.
        beyond = jnp.mod(unfolded, 2 * jnp.where(widths > 0, widths, 1)) - widths
        centres = lower + jnp.where(widths > 0, widths - jnp.abs(beyond), 0)
        if self.known_velocity:
            return Obstacles(centres, own.radius, jnp.where(beyond < 0, velocities, -velocities))
        return Obstacles(centres, own.radius, speed=own.speed)
