"""An aircraft that turns by banking, and cannot stop."""

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numeric, Scalar, as_float, is_traced, non_negative, positive, shaped
from .._limits import Box
from .._linalg import norm
from .ode import Ode, OdeLayout

HEIGHT, HEADING, AIRSPEED, BANK, CLIMB = range(2, 7)  # in x

_STEERING = 0.9  # the share of each limit on the state that ready-made policies use


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FlightLayout(OdeLayout):
    def travelling(self, v: Array) -> Array:
        return jnp.where(np.array([False, True, False, True]), v, 0)

    def checked(self, x: object, name: str = "x") -> Float[Array, " 7"]:
        names = ": east, north, height, heading, airspeed, bank, climb rate (use vmap for a batch)"
        return shaped(name, x, (self.size,), names)


class FixedWing(Ode):
    """An aircraft in coordinated flight and a steady wind. Its backups loiter to either side.

    x = (east, north, height, heading, airspeed, bank, climb rate), and u = (acceleration, roll
    rate, vertical acceleration). The heading is anticlockwise from east, wrapped or not, and a
    positive bank turns left, at the rate (gravity + vertical acceleration)·tan(bank)/airspeed.
    The airspeed is the level part of the velocity through the air.

    `design` keeps the limits below, and also any `inputs` or `velocity` that it is given.

    Args:
        airspeed: (least, most). The least must be above the stall at the steepest bank.
        bank: the most to either side, in radians.
        roll_rate: the most to either side, in radians a second.
        climb: the limit on the climb rate: one number for both ways, or (least, most).
        airspeed_rate: the same, for the acceleration along the heading.
        vertical_acceleration: the same, for the rate of the climb rate.
        wind: the air's velocity, toward (east, north).

    ```python
    import cbfjax as cj

    plane = cj.systems.FixedWing(airspeed=(15, 25), wind=(4, 0))
    assert plane.derivative([0, 0, 80, 0, 20, 0, 0], [0, 0, 0])[0] == 24  # downwind
    ```
    """

    airspeed: Float[Array, " 2"]
    bank: Float[Array, ""]
    roll_rate: Float[Array, ""]
    climb: Float[Array, " 2"]
    airspeed_rate: Float[Array, " 2"]
    vertical_acceleration: Float[Array, " 2"]
    wind: Float[Array, " 2"]
    gravity: Float[Array, ""]
    n: ClassVar[int] = 3
    m: ClassVar[int] = 3
    _sidesteps: ClassVar[bool] = False

    def __init__(
        self,
        *,
        airspeed: Numeric = (15.0, 25.0),
        bank: Scalar = 0.75,
        roll_rate: Scalar = 1.0,
        climb: Numeric = 3.0,
        airspeed_rate: Numeric = 2.0,
        vertical_acceleration: Numeric = 3.0,
        wind: Numeric = (0.0, 0.0),
        gravity: Scalar = 9.81,
    ) -> None:
        self.airspeed = positive("airspeed, as (least, most),", airspeed, (2,))
        non_negative("bank, in radians,", bank, below=math.pi / 2)
        self.bank, self.roll_rate = positive("bank", bank), positive("roll_rate", roll_rate)
        self.climb = _both_ways("climb", climb)
        self.airspeed_rate = _both_ways("airspeed_rate", airspeed_rate)
        self.vertical_acceleration = _both_ways("vertical_acceleration", vertical_acceleration)
        self.wind = shaped("wind", wind, (2,), ", toward east and toward north")
        self.gravity = positive("gravity", gravity)
        if not is_traced(airspeed) and np.diff(np.asarray(airspeed, float)) <= 0:
            raise ValueError(f"airspeed must be (least, most), with least < most; got {airspeed}.")
        if not is_traced(wind) and not np.isfinite(np.asarray(wind, float)).all():
            raise ValueError(f"wind must be finite, got {wind}.")
        down = self.vertical_acceleration[0]
        if not is_traced(down, self.gravity) and -down >= self.gravity:
            raise ValueError("vertical_acceleration must be less than gravity, or no lift is left.")

    @property
    def layout(self) -> FlightLayout:
        return FlightLayout(4, positions=3)

    @property
    def inputs(self) -> Box:
        roll = jnp.stack([-self.roll_rate, self.roll_rate])
        return Box(*jnp.stack([self.airspeed_rate, roll, self.vertical_acceleration], axis=1))

    @property
    def velocity(self) -> Box:
        """The limits on (heading, airspeed, bank, climb rate)."""
        bank = jnp.stack([-self.bank, self.bank])
        return Box(*jnp.stack([bank * jnp.inf, self.airspeed, bank, self.climb], axis=1))

    def _field(self, x: Array, u: Array) -> Array:
        east = x[AIRSPEED] * jnp.cos(x[HEADING]) + self.wind[0]
        north = x[AIRSPEED] * jnp.sin(x[HEADING]) + self.wind[1]
        turn = (self.gravity + u[2]) * jnp.tan(x[BANK]) / x[AIRSPEED]
        return jnp.stack([east, north, x[CLIMB], turn, u[0], u[1], u[2]])

    def _steer(self, x: Array, offset: Array, stiffness: Array, damping: Array) -> Array:
        """Turn the ground course toward the goal, which it can only fly over again and again."""
        wanted, (east, north) = stiffness * offset / damping, self._rates(x)[:2]
        left, ahead = east * offset[1] - north * offset[0], east * offset[0] + north * offset[1]
        error = jnp.arctan2(left, jnp.where((left == 0) & (ahead == 0), 1, ahead))
        quickness = self.roll_rate / self.bank
        most = _STEERING * self.bank
        # The heading follows at a third of the rate of the bank, so that it does not overshoot.
        bank = jnp.clip(
            jnp.arctan(quickness / 1.5 * error * x[AIRSPEED] / self.gravity), -most, most
        )
        middle, half = jnp.mean(self.airspeed), _STEERING * jnp.diff(self.airspeed)[0] / 2
        airspeed = jnp.clip(norm(wanted), middle - half, middle + half)
        climb = jnp.clip(quickness / 4 * offset[2], *(_STEERING * self.climb))
        change = jnp.stack([airspeed, bank, climb]) - x[AIRSPEED:]
        u = quickness * jnp.array([1, 2, 1], x.dtype) * change
        return self.layout.split(self._field(x, jnp.clip(u, self.inputs.lower, self.inputs.upper)))[
            1
        ]


def _both_ways(name: str, value: Numeric) -> Float[Array, " 2"]:
    limit = as_float(name, value)
    if limit.shape == ():
        return positive(name, value) * jnp.array([-1, 1], limit.dtype)
    limit = shaped(name, value, (2,), " for (least, most), or be one number")
    if not is_traced(value):
        least, most = np.asarray(value, float)
        if not -np.inf < least < 0 < most < np.inf:
            raise ValueError(f"{name} must be finite, with least < 0 < most; got {value}.")
    return limit
