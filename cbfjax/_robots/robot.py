"""A robot from a file, as a system."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numeric, Scalar, as_float, cast, is_traced, non_negative, positive, shaped
from .._bodies.body import Body
from .._geometry import Region
from .._kernel import in_kernel_differentiable
from .._limits import Box
from .._linalg import matmul, matvec, outer
from .._obstacles.obstacles import Obstacles
from .._systems.base import System
from .chain import Linkage
from .description import Description, Link
from .dynamics import inverse_of, mass_and_bias
from .fitting import body_of, fit_of, with_spheres
from .frames import LinkFrame, frame_names, frame_of, moving_frame
from .joints import home_of, joints_of, last_link
from .tree import joint_laws, tree_of
from .twists import joint_velocity


class Robot(System):
    """A fixed-base robot, with the limits and the shape that its file states."""

    _description: Description = eqx.field(static=True, repr=False)
    n: int = eqx.field(static=True)
    m: int = eqx.field(static=True)

    @property
    def joint_names(self) -> tuple[str, ...]:
        """The joints, in the order of q. Locked and mimic joints are not among them."""
        return tree_of(self._description).names

    @property
    def joint_units(self) -> tuple[str, ...]:
        """For each joint, "rad" or "m"."""
        joints = map(self._description.joints.__getitem__, self.joint_names)
        return tuple("m" if joint.kind == "slide" else "rad" for joint in joints)

    @property
    def frames(self) -> tuple[str, ...]:
        """The links and the MJCF sites. A site that has a link's name is called "site:name"."""
        return frame_names(self._description)

    def pose(self, q: Numeric, frame: str) -> Float[Array, "4 4"]:
        """Where one of its `frames` is, as a homogeneous matrix in the base's frame."""
        return frame_of(self._description, frame).pose(shaped("q", q, (self.n,)))

    def jacobian(self, q: Numeric, frame: str) -> Float[Array, "6 n"]:
        """J, where J·v is the velocity of the frame's origin and then its angular velocity.

        Both are in the base's axes.
        """
        return frame_of(self._description, frame).jacobian(shaped("q", q, (self.n,)))

    def joint_velocity(
        self, q: Numeric, frame: str, twist: Numeric, damping: Scalar = 0.05
    ) -> Float[Array, " n"]:
        """The least v that gives the frame this twist, or as nearly as it can.

        Args:
            twist: the velocity of its origin and then its angular velocity, in the base's axes.
                With three numbers, it may turn as it likes.
            damping: the singular value of J below which a direction is given up, with lengths
                counted in arm's lengths. It bounds v near a singularity.
        """
        twist, q = as_float("twist", twist), shaped("q", q, (self.n,))
        if twist.shape not in ((3,), (6,)):
            raise ValueError(
                "twist must be (vx, vy, vz, ωx, ωy, ωz), or the first three alone; got shape "
                f"{twist.shape}."
            )
        own = moving_frame(self._description, frame)
        return joint_velocity(own, q, twist, positive("damping", damping))

    @property
    def home(self) -> np.ndarray:
        """The file's home pose, or else the middle of each joint's range."""
        return home_of(self._description)

    @property
    def region(self) -> Region:
        """The file's limits on joints and fixed tendons. A continuous joint's are ±10,000 rad."""
        lower, upper = joints_of(self._description).walls
        usable = np.isfinite(lower) & np.isfinite(upper) & (lower < upper)
        _require("position limits", self.joint_names, usable, "a Region")
        region = Region.box(lower, upper)
        for tendon in self._description.tendons:
            names, gears = zip(*tendon.gears, strict=True)
            normal, length = (
                np.array(gears) @ part for part in joint_laws(self._description, names)
            )
            offsets = length - tendon.limits[0], tendon.limits[1] - length
            if normal.any():
                region &= Region.from_halfspaces([normal, -normal], offsets, allow_unbounded=True)
        return region

    @property
    def velocity(self) -> Box:
        """The file's velocity limits. They are infinite where it has none."""
        speed = joints_of(self._description).speed
        _require("velocity limit", self.joint_names, speed > 0, "a Box")
        return Box(-speed, speed)

    @property
    def body(self) -> Body:
        """Spheres that enclose the file's collision geometry. They are fitted at the first use."""
        return body_of(self._description)

    @property
    def scenery(self) -> Obstacles:
        """The fixed shapes of an MJCF scene that the robot can collide with, for `Avoid`.

        A plane is a thick slab, and any shape but a ball or a capsule is the box around it.
        """
        fixtures = self._description.scenery
        frames = np.reshape([one.frame for one in fixtures], (-1, 4, 4))
        sizes = np.reshape([one.half_sizes for one in fixtures], (-1, 3))
        radii = np.array([one.radius for one in fixtures])
        return Obstacles.boxes(frames[:, :3, 3], sizes, frames[:, :3, :3], radii=radii)

    @property
    def left_out(self) -> dict[tuple[str, str], str]:
        """The pairs of links that self-collision does not wholly test, each with the reason."""
        return dict(fit_of(self._description).left_out)

    def with_body(
        self,
        count: int | None = None,
        *,
        spheres: Mapping[str, Numeric] | None = None,
        attach: Mapping[str, Numeric] | None = None,
        home: Numeric | None = None,
    ) -> Self:
        """The same robot with another `body`. What is not given stays as it is.

        Args:
            count: the most spheres to fit. By default 20, or two for each link if that is more.
            spheres: `{link: [[x, y, z, radius], ...]}` in the links' frames, in place of the fit
                on those links. They are taken on trust.
            attach: more spheres in that form, for a tool or a held part. They add no mass.
            home: a pose that self-collision must leave free.
        """
        description = with_spheres(self._description, count, spheres, attach)
        if home is not None:
            if not np.isfinite(shaped("home", home, (self.n,))).all():
                raise ValueError(f"home must be finite, got {home!r}.")
            pose = tuple(zip(self.joint_names, np.asarray(home, float).tolist(), strict=True))
            description = dataclasses.replace(description, home=pose)
        changed = copy.copy(self)
        object.__setattr__(changed, "_description", description)
        return changed


def tool_of(robot: Robot, frame: str) -> Robot:
    """Its links and joints alone, which is all that a limit on this frame needs, and saves."""
    if not isinstance(robot, Robot):
        raise ValueError(
            f"robot must come from from_urdf, from_mjcf or join, got {type(robot).__name__}."
        )
    whole = robot._description
    moving_frame(whole, frame)
    links = tuple(Link(link.name, link.parent, link.origin, link.joint) for link in whole.links)
    return KinematicRobot(Description(links, sites=whole.sites))


def link_frame(robot: Robot, frame: str) -> LinkFrame:
    return frame_of(robot._description, frame)


def _require(what: str, names: tuple[str, ...], usable: np.ndarray, own: str) -> None:
    if lacking := [name for name, ok in zip(names, usable, strict=True) if not ok]:
        raise ValueError(
            f"The file gives no usable {what} for {lacking}; state your own as {own}, or lock them."
        )


class KinematicRobot(Robot):
    """v̇ = u, for a robot whose own servos follow set-points."""

    def __init__(self, description: Description) -> None:
        self._description = description
        self.n = self.m = len(tree_of(description).names)

    @property
    def _point_mass(self) -> float:
        return 1.0

    @property
    def inputs(self) -> Box:
        """Refused: the inputs are accelerations, and the file limits forces."""
        raise ValueError(
            "With dynamics=False the inputs are accelerations, which the file does not limit. "
            "State your own as a Box."
        )

    def _affine(self, x: Array) -> tuple[Array, Array]:
        return jnp.zeros(self.n, x.dtype), jnp.eye(self.n, dtype=x.dtype)


class DynamicRobot(Robot):
    """M(q) v̇ + C(q, v) v + g(q) + damping·v + springs = gears·u.

    `masses` has one entry for each moving link, and a link's inertia scales with its mass.
    `payload` is a point mass at `payload_position`, in the frame of `payload_link`.
    """

    masses: Float[Array, " parts"]
    damping: Float[Array, " n"]
    armature: Float[Array, " n"]
    gravity: Float[Array, " 3"]
    payload: Float[Array, ""]
    payload_position: Float[Array, " 3"]
    payload_link: str = eqx.field(static=True)

    def __init__(
        self,
        description: Description,
        gravity: Numeric = (0.0, 0.0, -9.81),
        payload: Scalar = 0.0,
        payload_link: str | None = None,
        payload_position: Numeric = (0.0, 0.0, 0.0),
    ) -> None:
        tree, joints = tree_of(description), joints_of(description)
        self._description, self.n, self.m = description, len(tree.names), len(joints.input_names)
        self.masses = as_float("masses", tree.moments[:, 3, 3])
        self.damping = as_float("damping", joints.damping)
        self.armature = as_float("armature", joints.armature)
        self.gravity = _vector("gravity", gravity)
        self.payload = shaped("payload", non_negative("payload", payload), ())
        self.payload_position = _vector("payload_position", payload_position)
        loaded = is_traced(payload) or payload != 0
        if payload_link is None:
            number, forks = last_link(description)
            if forks and loaded:
                raise ValueError(
                    "This robot has several ends. Name the loaded one as payload_link."
                )
            payload_link = description.links[number].name
        if tree.carriers[description.link_number(payload_link)] < 0 and loaded:
            raise ValueError(f"payload_link {payload_link!r} cannot move. Name a link that does.")
        self.payload_link = payload_link

    @property
    def inputs(self) -> Box:
        """The file's effort limits, or the ranges of its actuators."""
        joints = joints_of(self._description)
        _require("effort limit", joints.input_names, np.less(*joints.effort), "a Box")
        return Box(*joints.effort)

    @property
    def _gears(self) -> np.ndarray | None:
        return joints_of(self._description).gears

    @property
    def friction(self) -> np.ndarray:
        """For each input, the most that dry friction adds to it. The dynamics leave it out."""
        joints = joints_of(self._description)
        if joints.gears is None:
            return joints.friction.copy()
        inverse = np.linalg.pinv(joints.gears)
        reached = np.isclose(np.diag(joints.gears @ inverse), 1) | (joints.friction == 0)
        if idle := [name for name, ok in zip(self.joint_names, reached, strict=True) if not ok]:
            raise ValueError(
                f"Joints {idle} have dry friction and no actuator of their own, so it is no "
                "disturbance of the inputs. Lock them, or simulate it in a plant of your own."
            )
        return np.abs(inverse) @ joints.friction

    def mass_matrix(self, q: Numeric) -> Float[Array, "n n"]:
        """M(q), with the armature and the payload."""
        q = shaped("q", q, (self.n,))
        return _compiled_mass_and_bias(self, q, jnp.zeros_like(q))[0]

    def bias(self, q: Numeric, v: Numeric) -> Float[Array, " n"]:
        """The joint forces that give no acceleration: C(q, v) v + g(q), damping and springs."""
        q = shaped("q", q, (self.n,))
        return _compiled_mass_and_bias(self, q, shaped("v", v, (self.n,)).astype(q.dtype))[1]

    def _affine(self, x: Array) -> tuple[Array, Array]:
        return in_kernel_differentiable(DynamicRobot._plain_affine, self, x)

    def _plain_affine(self, x: Array) -> tuple[Array, Array]:
        mass, bias = self._mass_and_bias(*self.layout.split(x))
        inverse, gears = inverse_of(mass), self._gears
        gain = inverse if gears is None else matmul(inverse, jnp.asarray(gears, x.dtype))
        return -matvec(inverse, bias), gain

    def _mass_and_bias(self, q: Array, v: Array) -> tuple[Array, Array]:
        tree, joints, dtype = tree_of(self._description), joints_of(self._description), q.dtype
        # About the first joint, so that a base far from the origin costs no digits.
        placements = tree.placements.copy()
        placements[np.array(tree.parents) < 0, :3, 3] -= tree.placements[0, :3, 3]
        near = dataclasses.replace(tree, placements=placements)
        chain = Linkage.of(near, lambda array: array.astype(dtype))
        mass, bias = mass_and_bias(chain, self._moments(), tree.lifts, self.gravity, q, v)
        bias += self.damping * v
        if joints.stiffness.any():
            bias += joints.stiffness.astype(dtype) * q - joints.preload.astype(dtype)
        return mass + np.eye(self.n, dtype=dtype) * self.armature[None, :], bias

    def _moments(self) -> Array:
        tree, dtype = tree_of(self._description), self.masses.dtype
        link, stated = self._description.link_number(self.payload_link), tree.moments[:, 3:, 3:]
        per_mass = (tree.moments / np.where(stated > 0, stated, 1)).astype(dtype)
        frame = tree.frames[link].astype(dtype)
        point = matvec(jnp.asarray(frame[:, :3]), self.payload_position) + frame[:, 3]
        carries = (np.arange(len(stated)) == tree.carriers[link]).astype(dtype)[:, None, None]
        load = carries * (self.payload * outer(point, point))[None]
        return per_mass * self.masses[:, None, None] + load


@jax.jit
def _compiled_mass_and_bias(robot: DynamicRobot, q: Array, v: Array) -> tuple[Array, Array]:
    return cast(robot, q.dtype)._mass_and_bias(q, v)


def _vector(name: str, value: Numeric) -> Array:
    vector = shaped(name, value, (3,))
    if not is_traced(value) and not np.isfinite(np.asarray(value, float)).all():
        raise ValueError(f"{name} must be three finite numbers, got {value!r}.")
    return vector
