"""Keep a tool upright."""

import math
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numeric, Scalar, is_traced, shaped
from .._barriers.nearest import Plane, Vector
from .._geometry import Region
from .._linalg import dot, matmul, matvec, norm
from .._robots.frames import LinkFrame
from .._robots.robot import Robot, link_frame, tool_of
from .._sweeping.swept import PointPairs, Swept


class Tilt(Swept):
    """Keep the `axis` of one of a robot's `frames` within `most` radians of the direction `up`.

    Its clearance is (cos tilt − cos most)/sin most, which near the limit is the angle that is left.

    Args:
        axis: in the frame's own axes.
        up: in the base's axes. A gripper that points down has `up=(0, 0, -1)`.

    ```python
    from pathlib import Path
    import cbfjax as cj

    Path("tray.urdf").write_text('''<robot name="tray"><link name="base"/><link name="tray"/>
      <joint name="roll" type="revolute"><parent link="base"/><child link="tray"/>
        <limit lower="-2" upper="2" effort="1" velocity="1"/></joint></robot>''')
    robot = cj.systems.from_urdf("tray.urdf", dynamics=False)
    level = cj.SafeSet(robot.region, constraints=[cj.constraints.Tilt(robot, "tray", 0.3)])
    assert level.barrier([0.2, 0.0]) > 0 > level.barrier([0.4, 0.0])
    ```
    """

    saved_as: ClassVar[str] = "tilt"
    robot: Robot
    frame: str = eqx.field(static=True)
    most: Float[Array, ""]
    axis: Float[Array, " 3"]
    up: Float[Array, " 3"]
    _pieces: ClassVar[int] = 8

    def __init__(
        self,
        robot: Robot,
        frame: str,
        most: Scalar,
        axis: Numeric = (0.0, 0.0, 1.0),
        up: Numeric = (0.0, 0.0, 1.0),
    ) -> None:
        self.robot, self.frame = tool_of(robot, frame), frame
        self.most = shaped("most", most, ())
        if not is_traced(most) and not 0 < most < math.pi:
            raise ValueError(f"most is an angle in radians, between 0 and π; got {most}.")
        self.axis, self.up = _direction("axis", axis), _direction("up", up)

    def __repr__(self) -> str:
        return f"Tilt({self.frame!r})"

    @property
    def _frame(self) -> LinkFrame:
        return link_frame(self.robot, self.frame)

    def _fitted(self, region: Region, uncertain: bool) -> Self:
        check_joints(self, self.robot, region)
        return self

    @property
    def _names(self) -> tuple[str, ...]:
        return (f"Tilt: {self.frame}",)

    @property
    def assumptions(self) -> dict[str, str]:
        return {"how fast the tilt's slope can change, from the robot's hinges": "derived"}

    def _points(self, q: Array) -> Array:
        axis, up = ((one / norm(one)).astype(q.dtype) for one in (self.axis, self.up))
        rise = dot(up, self._frame.direction(q, axis)) - jnp.cos(self.most)
        return (rise / jnp.sin(self.most)).astype(q.dtype).reshape(1, 1)

    @property
    def _leans(self) -> Float[Array, " joints"]:
        """How fast each joint can change the tilt: 1 for a hinge, and 0 for a slide.

        The first turns `up` as seen from the arm, and the last turns `axis`. Either may be a spin.
        """
        frame, dtype = self._frame, self.most.dtype
        leans = jnp.asarray(~frame.tree.slides[frame.joints], dtype)
        first, last = frame.tree.placements[frame.joints[0], :3, 2], frame.offset[2, :3]
        for place, hinge, own in (0, first, self.up), (len(leans) - 1, last, self.axis):
            lean = norm(jnp.cross(hinge.astype(dtype), own)) / norm(own)
            leans = jnp.where(np.arange(len(leans)) == place, jnp.minimum(leans, lean), leans)
        return leans

    def _bends(self, n: int) -> Array:
        # A derivative by a hinge is a cross product with its unit axis, so a second adds nothing.
        leans = self._leans
        coupling = jnp.asarray(np.abs(self._frame.coupling), leans.dtype)
        mixed = jnp.minimum(leans[:, None], leans[None])
        return (matmul(coupling.T, matmul(mixed, coupling)) / jnp.sin(self.most))[None]

    def _pairs(self) -> PointPairs:
        return PointPairs(np.zeros(1, np.int32))

    def _planes(self, starts: Vector, steps: Vector) -> Plane:
        return Plane([jnp.ones_like(starts[0])], starts[0], starts[0] + steps[0])

    def sensitivity(self, box: Array) -> Array:
        """The clearance of a tilt that is short of the limit by as much as the box can add."""
        angle = dot(self._leans, matvec(jnp.asarray(np.abs(self._frame.coupling), box.dtype), box))
        return angle + angle**2 / 2 * jnp.maximum(-jnp.cos(self.most), 0) / jnp.sin(self.most)


def check_joints(constraint: object, robot: Robot, region: Region) -> None:
    if region.dim != robot.n:
        raise ValueError(
            f"The robot of {constraint!r} has {robot.n} joints, but a position has {region.dim}. "
            "Give it the filter's own robot."
        )


def _direction(name: str, value: Numeric) -> Array:
    vector = shaped(name, value, (3,))
    if not is_traced(value) and not 0 < np.linalg.norm(np.asarray(value, float)) < np.inf:
        raise ValueError(f"{name} must be a direction: three finite numbers, not all 0.")
    return vector
