"""A robot as its file states it, in no format's terms. It is plain data, and hashable."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

MOST_JOINTS, MOST_LINKS = 64, 1024

Vector = tuple[float, ...]
Matrix = tuple[Vector, ...]


def frozen(value: Any) -> Any:
    """Arrays and lists as nested tuples."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value


def pose(
    rotation: np.ndarray | None = None, position: np.ndarray | Sequence[float] = (0, 0, 0)
) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = np.eye(3) if rotation is None else rotation, position
    return matrix


def moments_of(mass: float, inertia: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """∫ p pᵀ dm for p = (x, y, z, 1), given the inertia in a frame at the centre of mass."""
    moments = np.diag([0.0, 0.0, 0.0, mass])
    moments[:3, :3] = np.trace(inertia) / 2 * np.eye(3) - inertia
    return frame @ moments @ frame.T


class Joint(NamedTuple):
    name: str
    kind: str  # "hinge", "slide", or the file's word for a kind that can only be locked
    axis: Vector = (1.0, 0.0, 0.0)
    zero: float = 0.0  # the position at which the link is at its origin
    free: bool = False  # it turns without end
    travel: Vector = (-math.inf, math.inf)
    soft: Vector = (-math.inf, math.inf)
    speed: float = math.inf
    effort: Vector = (-math.inf, math.inf)
    damping: float = 0.0
    friction: float = 0.0
    armature: float = 0.0
    spring: Vector = (0.0, 0.0)  # stiffness, and the position of rest
    mimic: tuple[str, float, float] | None = None  # leader, multiplier, offset
    locked: float | None = None


class Shape(NamedTuple):
    """The points within `radius` of the convex hull of `points`, which are in the link's frame."""

    points: Matrix = ()
    radius: float = 0.0
    slack: float = 0.0  # how far this may stand out from a curved shape
    mask: tuple[int, int] = (1, 1)  # MuJoCo's contype and conaffinity
    problem: str | None = None  # why it cannot be used: an error only once the body is wanted


@dataclasses.dataclass(frozen=True)
class Mesh:
    """A shape whose file is read when it is first needed. It equals what is read from it."""

    path: Path
    frame: Matrix  # with its scale
    read: Callable[[Path, np.ndarray], Shape]

    @functools.cached_property
    def shape(self) -> Shape:
        return self.read(self.path, np.array(self.frame))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Mesh):
            return (self.path, self.frame) == (other.path, other.frame)
        return self.shape == other


class Link(NamedTuple):
    name: str
    parent: int  # an earlier link, or -1 for the world
    origin: Matrix
    joint: Joint | None = None
    moments: Matrix = frozen(np.zeros((4, 4)))
    lift: float = 0.0  # the share of its weight that is compensated
    shapes: tuple[Shape | Mesh, ...] = ()
    visible: bool = False

    def read_shapes(self) -> tuple[Shape, ...]:
        return tuple(shape.shape if isinstance(shape, Mesh) else shape for shape in self.shapes)


class Actuator(NamedTuple):
    name: str
    gears: tuple[tuple[str, float], ...]  # each joint's force for an input of 1
    limits: Vector


class Fixture(NamedTuple):
    """A fixed shape of the scene: a box in its own frame, grown by a radius."""

    frame: Matrix
    half_sizes: Vector
    radius: float


class Site(NamedTuple):
    """A named frame on a link."""

    name: str
    link: int
    origin: Matrix


class Mount(NamedTuple):
    """One robot among several that are joined: it has the links from `start` up to `stop`."""

    prefix: str
    start: int
    stop: int
    sphere_count: int | None = None


Spheres = tuple[tuple[str, Matrix], ...]  # for each link, rows of x, y, z and radius


@dataclasses.dataclass(frozen=True)
class Description:
    links: tuple[Link, ...]  # their joints are in the order of q
    actuators: tuple[Actuator, ...] | None = None  # by default, a force at each joint
    excluded: tuple[tuple[str, str], ...] = ()  # links that are not kept apart
    included: tuple[tuple[str, str], ...] = ()  # links that are, whatever their masks
    home: tuple[tuple[str, float], ...] = ()
    sphere_count: int | None = None
    own_spheres: Spheres = ()
    attached: Spheres = ()
    tendons: tuple[Actuator, ...] = ()  # limits on Σ gear·position
    scenery: tuple[Fixture, ...] = ()
    sites: tuple[Site, ...] = ()
    mounts: tuple[Mount, ...] = ()
    includes: tuple[str, ...] = dataclasses.field(default=(), compare=False)  # files it came from

    @functools.cached_property
    def joints(self) -> dict[str, Joint]:
        return {link.joint.name: link.joint for link in self.links if link.joint}

    def link_number(self, name: str | None) -> int:
        names = [link.name for link in self.links]
        if not name or name not in names:
            raise ValueError(f"There is no link {name!r}. The links are {[*filter(None, names)]}.")
        return names.index(name)

    def __hash__(self) -> int:
        # `jit` may ask at every call, and the shapes can be large.
        return hash(tuple(link.name for link in self.links))
