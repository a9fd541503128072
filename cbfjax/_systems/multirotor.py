"""A multirotor under an autopilot that takes an acceleration."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Numeric, Scalar, is_traced, non_negative, positive
from .._limits import Ball, Box, Limits
from .base import System

GRAVITY = 9.81


class Multirotor(System):
    """v̇ = a − drag·v, where a follows the commanded acceleration u with a lag. z points up.

    u leaves gravity out, so 0 hovers. `cbfjax.fit` finds the lag and the drag from a flight log.

    By default PX4 leans as if it hovered, so its level acceleration is u·(1 + u_z/g). `design`
    keeps input and margin back for that, unless it is given a disturbance or a wrong model, which
    must then cover it. No proof does: for one, set PX4's MPC_ACC_DECOUPLE to 0.

    Args:
        lag: the seconds that a takes to follow u: one number, or one for each axis. It serves
            wherever an `Uncertainty` gives no lag of its own.
        drag: in 1/s: one number, or one for each axis. Without it, a design can be proved.
        max_tilt: the most that the autopilot leans, in radians.
        max_thrust: the most thrust, in units of the weight.
        min_thrust: the least upward thrust that may be asked for, in units of the weight. A lower
            one descends harder, and leaves less sideways acceleration at a given tilt.

    ```python
    import cbfjax as cj

    drone = cj.systems.Multirotor(lag=[0.15, 0.15, 0.08], max_tilt=0.6, max_thrust=1.8)
    hall = cj.Region.box([0, 0, 0.5], [20, 10, 6])
    filt = cj.design(drone, hall, inputs=drone.inputs, velocity=cj.Box(-3, 3), dt=0.02)
    assert cj.certify(filt).verdict == "proved"
    ```
    """

    lag: Float[Array, " 3"] | None
    drag: Float[Array, " 3"] | None
    max_tilt: Float[Array, ""]
    max_thrust: Float[Array, ""]
    min_thrust: Float[Array, ""]
    n: ClassVar[int] = 3
    m: ClassVar[int] = 3

    def __init__(
        self,
        lag: Numeric | None = None,
        drag: Numeric | None = None,
        max_tilt: Scalar = 0.5,
        max_thrust: Scalar = 1.3,
        min_thrust: Scalar = 0.8,
    ) -> None:
        self.lag, self.drag = _for_each_axis("lag", lag), _for_each_axis("drag", drag)
        self.max_tilt = non_negative("max_tilt", positive("max_tilt", max_tilt), math.pi / 2)
        self.max_thrust = positive("max_thrust", max_thrust)
        self.min_thrust = non_negative("min_thrust", positive("min_thrust", min_thrust), 1)
        if not is_traced(max_tilt, max_thrust, min_thrust):
            least = math.hypot(1, float(min_thrust) * math.tan(max_tilt))
            if max_thrust <= least:
                raise ValueError(f"To climb at this tilt, max_thrust must be above {least:.3g}.")

    @property
    def inputs(self) -> Limits:
        """The largest upright cylinder of accelerations that keeps the tilt and the thrust."""
        sideways = self.min_thrust * jnp.tan(self.max_tilt)
        down, up = self.min_thrust - 1, jnp.sqrt(self.max_thrust**2 - sideways**2) - 1
        level = Ball(GRAVITY * jnp.array([sideways, sideways, jnp.inf]))
        return level & Box(
            *(GRAVITY * jnp.array([s * jnp.inf, s * jnp.inf, z]) for s, z in ((-1, down), (1, up)))
        )

    @property
    def _point_mass(self) -> float | None:
        return 1.0 if self.drag is None and type(self) is Multirotor else None

    def _affine(self, x: Array) -> tuple[Array, Array]:
        v = self.layout.split(x)[1]
        return jnp.zeros_like(v) if self.drag is None else -self.drag * v, jnp.eye(3, dtype=x.dtype)


def _for_each_axis(name: str, value: Numeric | None) -> Array | None:
    if value is None:
        return None
    if (array := non_negative(name, value)).shape not in ((), (3,)):
        raise ValueError(f"{name} must be one number or 3, got shape {array.shape}.")
    return jnp.broadcast_to(array, (3,))
