"""A base that moves sideways too."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from .layout import PoseLayout, Velocity
from .wheels import TURN_RATE, Wheeled, in_body


class Omnidirectional(Wheeled):
    """A base on mecanum or omni wheels: x = (x, y, θ, vx, vy, ω) and u = (v̇x, v̇y, ω̇).

    The velocity (vx, vy, ω) is in the robot's own frame, as in a ROS `Twist`. The brake scales all
    three alike, so the robot stops along an arc.

    ```python
    import cbfjax as cj

    robot, floor = cj.systems.Omnidirectional(), cj.Region.box([0, 0], [6, 4])
    limits = dict(inputs=cj.Box([-2, -2, -4], [2, 2, 4]), velocity=cj.Box(-1, 1))
    filt = cj.design(robot, floor, **limits, dt=0.05)
    assert filt.safe_set.stop([3.0, 2, 0, 0, 1, 0])[1] > 2.25  # to its left
    ```
    """

    n: ClassVar[int] = 3
    m: ClassVar[int] = 3

    def __init__(self) -> None:
        self.max_acceleration = None

    @property
    def layout(self) -> PoseLayout:
        forward = Velocity("forward speed", "m/s", "forward acceleration")
        sideways = Velocity("sideways speed", "m/s", "sideways acceleration")
        return PoseLayout(3, (forward, sideways, TURN_RATE))

    def _twist(self, v: Array) -> Array:
        return v

    def _steer(self, x: Array, offset: Array, stiffness: Array, damping: Array) -> Array:
        """It keeps its heading."""
        pose, v = self.layout.split(x)
        return stiffness * jnp.append(in_body(pose[2], offset), 0) - damping * v
