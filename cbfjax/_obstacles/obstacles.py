"""Obstacles, as plain data."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import (
    AnyArray,
    Numbers,
    Numeric,
    Scalar,
    as_float,
    cast,
    is_traced,
    non_negative,
    shaped,
    whole_number,
)
from .._linalg import norm
from .beams import Conventions, check_meaning, read
from .distances import cells_with, checked_distances, distances_to
from .fields import DistanceField
from .scans import Outline, check_angles, outline


class Obstacles(eqx.Module):
    """Balls. The static methods make other shapes, scans and distance fields; `|` joins sets.

    New values never recompile a filter; a new count does, so use `mask` or `padded`. An obstacle
    that holds a NaN, and is not masked, makes the call `NOT_FINITE`.

    Args:
        centres: shape (count, d).
        radii: one radius, or one for each. A point cloud has radius 0.
        velocities: known velocities, of shape (count, d). A ball-shaped robot dodges these.
        speed: a bound on any motion beyond that, as for a person: one number, or one for each.
            The robot is at rest before such an obstacle touches it. It needs a braking set.
        mask: false for each entry to ignore.
        acceleration: a bound on how fast each velocity changes: one number, or one for each. The
            robot is at rest before such an obstacle touches it. It needs a braking set.
        forward: with `acceleration`, a direction against which each never moves, as for a car in
            its lane, of shape (count, d). A row of zeros says nothing.

    ```python
    import cbfjax as cj

    people = cj.Obstacles([[1.0, 2.0], [4.0, 0.5]], 0.3, speed=1.5)
    seen = (people | cj.Obstacles.boxes([[3.0, 3.0]], [0.5, 0.2])).padded(8)
    assert len(seen) == 8
    ```
    """

    centres: Float[Array, "count d"]
    radii: Float[Array, " count"]
    velocities: Float[Array, "count d"] | None
    speed: Float[Array, " count"]
    mask: Float[Array, " count"]  # 1 or 0: a float, so that the whole tree has a gradient
    # Every shape is a box grown by its radius. The columns of a rotation are the box's axes.
    half_sizes: Float[Array, "count d"] | None
    rotations: Float[Array, "count d d"] | None
    unseen: Float[Array, "count d"] | None  # with a scan: directions not to travel in, or zeros
    acceleration: Float[Array, " count"] | None
    forward: Float[Array, "count d"] | None
    fields: tuple[DistanceField, ...] | None  # These alone have no row for each entry.
    _are_edges: bool = eqx.field(static=True, repr=False)  # all are segments in a plane

    def __init__(
        self,
        centres: Numeric,
        radii: Numeric,
        velocities: Numeric | None = None,
        speed: Numeric = 0.0,
        mask: Numeric = True,
        *,
        half_sizes: Numeric | None = None,
        rotations: Numeric | None = None,
        acceleration: Numeric | None = None,
        forward: Numeric | None = None,
    ) -> None:
        self.centres, self.unseen, self.fields = _points("centres", centres), None, None
        self._are_edges = False
        count, d = shape = self.centres.shape
        self.radii, self.speed = _sizes("radii", radii, (count,)), _sizes("speed", speed, (count,))
        self.mask = _spread("mask", mask, (count,))
        self.velocities = None if velocities is None else _spread("velocities", velocities, shape)
        self.half_sizes = None if half_sizes is None else _sizes("half_sizes", half_sizes, shape)
        self.rotations = None if rotations is None else _spread("rotations", rotations, (*shape, d))
        self.forward = None if forward is None else _spread("forward", forward, shape)
        self.acceleration = None
        if acceleration is not None:
            self.acceleration = _sizes("acceleration", acceleration, (count,))
            self.velocities = (
                jnp.zeros_like(self.centres) if velocities is None else self.velocities
            )
        elif forward is not None:
            raise ValueError("forward is for obstacles that can brake. Give acceleration= too.")
        if rotations is not None and not is_traced(rotations):
            turns = np.asarray(rotations, float)
            if np.any(np.abs(np.swapaxes(turns, -1, -2) @ turns - np.eye(d)) > 1e-4):
                raise ValueError("Each of rotations must be a rotation matrix, with unit columns.")

    @staticmethod
    def boxes(
        centres: Numeric,
        half_sizes: Numeric,
        rotations: Numeric | None = None,
        *,
        radii: Numeric = 0.0,
        velocities: Numeric | None = None,
        speed: Numeric = 0.0,
        mask: Numeric = True,
        acceleration: Numeric | None = None,
        forward: Numeric | None = None,
    ) -> "Obstacles":
        """Boxes that reach `half_sizes` from their centres, with corners rounded by `radii`.

        `rotations` are matrices whose columns are each box's axes, or in 2-D one angle for each.
        """
        if rotations is not None and _points("centres", centres).shape[1] == 2:
            angles = as_float("rotations", rotations)
            if angles.ndim < 2:
                rotations = _frames(
                    jnp.stack([jnp.cos(angles), jnp.sin(angles)], -1).reshape(-1, 2)
                )
        more = dict(rotations=rotations, acceleration=acceleration, forward=forward)
        return Obstacles(centres, radii, velocities, speed, mask, half_sizes=half_sizes, **more)

    @staticmethod
    def capsules(
        starts: Numeric,
        ends: Numeric,
        radii: Numeric,
        velocities: Numeric | None = None,
        speed: Numeric = 0.0,
        mask: Numeric = True,
        *,
        acceleration: Numeric | None = None,
        forward: Numeric | None = None,
    ) -> "Obstacles":
        """All that lies within `radii` of the segments from `starts` to `ends`."""
        first = _points("starts", starts)
        half = (_spread("ends", ends, first.shape) - first) / 2
        length, along = norm(half)[:, None], jnp.eye(first.shape[1], dtype=half.dtype)[:1]
        frames = _frames(jnp.where(length > 0, half / jnp.where(length > 0, length, 1), along))
        sizes, more = length * along, dict(acceleration=acceleration, forward=forward)
        return Obstacles(
            first + half, radii, velocities, speed, mask, half_sizes=sizes, rotations=frames, **more
        )

    @staticmethod
    def scan(
        ranges: Numeric,
        angles: Numeric,
        max_range: Scalar,
        pose: Numeric = (0.0, 0.0, 0.0),
        *,
        min_range: Scalar = 0.0,
        speed: Scalar = 0.0,
        blind: bool = False,
        bridge: int = 0,
        zero: str = "lost",
        nan: str = "lost",
        inf: str = "free",
        beyond: str = "lost",
        robot: Numeric | None = None,
        any_length: bool = False,
    ) -> "Obstacles":
        """A planar scan. The robot keeps its way to a stop within what the scan saw to be free.

        Ranges read as in ROS: +inf is free up to `max_range`, and −inf is too near to measure. A
        NaN, a 0 or a range beyond the limits is a lost beam, which the robot does not go toward.
        The robot keeps clear of a right angle that points in between two beams.

        Args:
            angles: of the beams in the sensor's frame, in order.
            pose: (x, y, θ) of the sensor when it scanned, in the frame of the region.
            speed: a bound on the speed of all that it saw, and of what may hide behind that.
            blind: allow travel out of the field of view, as in reverse with a forward sensor.
            bridge: up to so many lost beams in a row take the nearer of the readings beside them.
            zero: what a range of 0, or an error code below both 0.02 and `min_range`, means:
                "free"; "lost"; "wall", for a flat surface between the returns beside it; or
                "checked", which is lost unless it looks like open space.
            nan: the same for a NaN.
            inf: the same for +inf.
            beyond: the same for a finite range above `max_range`.
            robot: the robot's outline, as a polygon in the sensor's frame. Hits within it are
                ignored. Their shadow is bridged if it is under 20° wide, and is else lost.
            any_length: for a count of beams that changes. The result then has one size, and a new
                count compiles nothing, here or in the filter. Reading takes a little longer.

        ```python
        import numpy as np
        import cbfjax as cj

        seen = cj.Obstacles.scan(np.full(90, 2.0), np.linspace(-2, 2, 90), 8.0, pose=(1, 0, 0))
        assert np.linalg.norm(seen.centres - np.array([[1, 0]]), axis=1).max() < 2.001
        ```
        """
        sensor = dict(min_range=min_range, speed=speed, blind=blind, bridge=bridge, robot=robot)
        sensor |= dict(zero=zero, nan=nan, inf=inf, beyond=beyond)
        own, blind, conventions = scan_arguments(ranges, angles, max_range, pose, **sensor)
        if not any_length:
            return _scan(own, blind, conventions)
        own = cast(own, float) if is_traced(own) else own
        return _edges(_outline(own, blind, conventions).filled(), own["speed"])

    @staticmethod
    def field(
        distances: Numeric,
        origin: Numeric,
        resolution: Scalar,
        *,
        speed: Scalar = 0.0,
        blind: bool = False,
    ) -> "Obstacles":
        """A 2-D or 3-D grid of the distance to the nearest obstacle, or of less than that.

        The distances may be too long by half a cell's diagonal, as a distance transform's are.
        They are 0 or negative inside an obstacle. A cell of ±1000 is unknown, as in nvblox, and
        counts as occupied; +inf is free. A grid that rises faster than a distance can is refused.

        Args:
            distances: `distances[i, j]` holds at `origin + resolution * (i, j)`, so x comes first.
            speed: a bound on the speed of all that it holds.
            blind: let the centres of the body's spheres leave the grid.

        ```python
        import numpy as np
        import cbfjax as cj

        x, y = np.meshgrid(np.linspace(0, 4, 81), np.linspace(0, 3, 61), indexing="ij")
        pillar = cj.Obstacles.field(np.hypot(x - 2, y - 1) - 0.3, [0, 0], 0.05)
        ```
        """
        distances = checked_distances(distances, resolution)
        return Obstacles._of_field(DistanceField.of(distances, origin, resolution, speed, blind))

    @staticmethod
    def _of_field(field: DistanceField) -> "Obstacles":
        return Obstacles(np.zeros((0, len(field.origin))), 0.0)._with("fields", (field,))

    @staticmethod
    def occupancy(
        occupied: Numeric, origin: Numeric, resolution: Scalar, **options: Any
    ) -> "Obstacles":
        """The `field` of a grid in which each cell that is not 0 is occupied, or unknown."""
        return Obstacles.field(distances_to(occupied, resolution), origin, resolution, **options)

    @staticmethod
    def cloud(
        points: Numeric, lower: Numeric, upper: Numeric, resolution: Scalar, **options: Any
    ) -> "Obstacles":
        """The `field` of a point cloud, over the box from `lower` to `upper`."""
        occupied = cells_with(points, lower, upper, resolution)
        return Obstacles.occupancy(occupied, lower, resolution, **options)

    def aged(self, seconds: Scalar) -> "Obstacles":
        """Everywhere that they can be `seconds` after they were seen."""
        return self._later(shaped("seconds", non_negative("seconds", seconds), ()))

    def __len__(self) -> int:
        return self.centres.shape[-2]

    def padded(self, count: int) -> "Obstacles":
        """The same obstacles, with masked entries added to make `count`."""
        extra = whole_number("count", count, least=len(self)) - len(self)
        return self._each(lambda rows: jnp.pad(rows, [(0, extra)] + [(0, 0)] * (rows.ndim - 1)))

    def __or__(self, other: "Obstacles") -> "Obstacles":
        """Both sets."""
        if not isinstance(other, Obstacles):
            return NotImplemented
        if (d := self.centres.shape[1]) != other.centres.shape[1]:
            raise ValueError(
                f"Obstacles in {d} and {other.centres.shape[1]} dimensions do not mix."
            )
        both = self._like(other)._each(
            lambda a, b: jnp.concatenate([a, b.astype(a.dtype)]), other._like(self)
        )
        return both._with("fields", (self.fields or ()) + (other.fields or ()) or None)

    def _each(self, function: Callable[..., Array], *others: "Obstacles") -> "Obstacles":
        """With `function` applied to each array that has a row for each entry."""
        entries = [one._with("fields", None) for one in (self, *others)]
        return jax.tree.map(function, *entries)._with("fields", self.fields)

    def _each_field(self, function: Callable[[DistanceField], DistanceField]) -> "Obstacles":
        return self._with("fields", self.fields and tuple(map(function, self.fields)))

    def _like(self, other: "Obstacles") -> "Obstacles":
        """With a neutral value in each optional field that `other` has."""
        (count, d), zeros, filled = self.centres.shape, jnp.zeros_like(self.centres), self
        filled = filled._with("_are_edges", self._are_edges and other._are_edges)
        upright = jnp.broadcast_to(jnp.eye(d, dtype=zeros.dtype), (count, d, d))
        neutral = dict(velocities=zeros, half_sizes=zeros, rotations=upright, unseen=zeros)
        neutral |= dict(acceleration=zeros[:, 0], forward=zeros)
        for name, value in neutral.items():
            if getattr(self, name) is None and getattr(other, name) is not None:
                filled = filled._with(name, value)
        return filled

    def _with(self, name: str, value: object) -> "Obstacles":
        changed = object.__new__(Obstacles)
        vars(changed).update(vars(self), **{name: value})
        return changed

    def _moved(self, seconds: Scalar) -> "Obstacles":
        """Where their known velocities take them."""
        if self.velocities is None:
            return self
        return self._with("centres", self.centres + seconds * self.velocities)

    def _later(self, seconds: Scalar) -> "Obstacles":
        """Everywhere that they can be by then."""
        later = self._moved(seconds)._with("radii", self.radii + seconds * self.speed)
        if self.acceleration is not None:
            gained = seconds * self.acceleration
            later = later._with("radii", later.radii + seconds * gained / 2)
            later = later._with("speed", self.speed + gained)
        return later._each_field(lambda field: field.grown(seconds * field.speed))

    @property
    def _has_speed_bound(self) -> bool:
        bounds = self.speed, self.acceleration, *(one.speed for one in self.fields or ())
        return any(one is not None and np.any(one) for one in bounds)

    def _cleaned(self) -> tuple["Obstacles", Bool[Array, ""]]:
        """With zeros in place of masked or unusable entries; and whether none was unusable."""
        rows = [one.reshape(len(self), -1) for one in jax.tree.leaves(self._with("fields", None))]
        sizes = [self.radii[:, None], self.speed[:, None], self.half_sizes]
        sizes += [] if self.acceleration is None else [self.acceleration[:, None]]
        usable = jnp.all(jnp.isfinite(jnp.concatenate(rows, axis=1)), axis=1)
        usable &= jnp.all(jnp.concatenate([s for s in sizes if s is not None], axis=1) >= 0, axis=1)
        kept = usable & (self.mask != 0)
        cleaned = self._each(lambda a: jnp.where(kept.reshape(-1, *[1] * (a.ndim - 1)), a, 0))
        return cleaned, jnp.all(usable | (self.mask == 0))


def scan_arguments(
    ranges: Numeric,
    angles: Numeric,
    max_range: Scalar,
    pose: Numeric = (0.0, 0.0, 0.0),
    **options: Any,
) -> tuple[dict[str, AnyArray], bool, Conventions]:
    """Those of `Obstacles.scan`, checked: its arrays, `blind`, and what each reading means."""
    min_range, speed = options.get("min_range", 0.0), options.get("speed", 0.0)
    meanings = {name: options[name] for name in Conventions._fields[:-1] if name in options}
    bridge, robot = options.get("bridge", 0), options.get("robot")
    given = dict(ranges=ranges, angles=angles, pose=pose, speed=speed)
    given |= dict(max_range=max_range, min_range=min_range)
    own = {name: _on_the_host(name, value) for name, value in given.items()}
    beams = own["ranges"].shape
    if len(beams) != 1 or beams[0] < 2:
        raise ValueError(f"ranges must be a flat list of 2 or more beams, got shape {beams}.")
    for name, value in own.items():
        if value.shape != (shape := {"ranges": beams, "angles": beams, "pose": (3,)}.get(name, ())):
            raise ValueError(f"{name} must have shape {shape}, got {value.shape}.")
    if not is_traced(angles):
        check_angles(np.asarray(own["angles"]))
    if not is_traced(min_range, max_range) and not 0 <= min_range < max_range < np.inf:
        raise ValueError(f"A scan needs 0 <= min_range < max_range < inf, got {max_range=}.")
    if not is_traced(speed) and not 0 <= speed < np.inf:
        raise ValueError(f"speed must be finite and at least 0, got {speed!r}.")
    for name, meaning in meanings.items():
        check_meaning(name, meaning)
    conventions = Conventions(**meanings, bridge=whole_number("bridge", bridge, least=0))
    if robot is not None:
        own["robot"] = _polygon("robot", robot)
    return own, bool(options.get("blind")), conventions


def read_scan(own: dict[str, Numbers], blind: bool, conventions: Conventions) -> Obstacles:
    return _edges(_outline(own, blind, conventions), own["speed"])


def _outline(own: dict[str, Numbers], blind: bool, conventions: Conventions) -> Outline:
    angles, limits = own["angles"], (own["min_range"], own["max_range"])
    beams = read(own["ranges"], angles, limits, conventions, own.get("robot"))
    return outline(beams, angles, limits[1], own["pose"], blind)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _scan(given: dict[str, Array], blind: bool, conventions: Conventions) -> Obstacles:
    return read_scan(cast(given, float), blind, conventions)


@jax.jit
def _edges(found: Outline, speed: Numbers) -> Obstacles:
    edges = Obstacles.capsules(found.starts, found.ends, 0.0, speed=speed)
    return edges._with("unseen", found.unseen)._with("_are_edges", True)


def _polygon(name: str, value: object) -> AnyArray:
    corners = _on_the_host(name, value)
    is_finite = is_traced(corners) or np.isfinite(corners).all()
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3 or not is_finite:
        raise ValueError(f"{name} must be a polygon: 3 or more finite points (x, y), in order.")
    return corners


def _on_the_host(name: str, value: object) -> AnyArray:
    try:
        return as_float(name, value) if is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be made of numbers, got {value!r}.") from error


def _points(name: str, value: object) -> Array:
    points = as_float(name, value)
    if points.ndim != 2 or not points.shape[1]:
        raise ValueError(f"{name} must have shape (count, dimension), got {points.shape}.")
    return points


def _spread(name: str, value: object, shape: tuple[int, ...]) -> Array:
    array = as_float(name, value)
    if array.shape not in ((), shape, shape[1:], (1, *shape[1:])):
        raise ValueError(f"{name} must have shape {shape}, or serve all; got {array.shape}.")
    return jnp.broadcast_to(array, shape)


def _sizes(name: str, value: object, shape: tuple[int, ...]) -> Array:
    sizes = _spread(name, value, shape)
    if not is_traced(value) and np.any(np.asarray(value) < 0):
        raise ValueError(f"{name} cannot be negative, got {np.min(np.asarray(value)):g}.")
    return sizes


def _frames(axes: Float[Array, "count d"]) -> Float[Array, "count d d"]:
    """Orthogonal matrices whose first column is ±axis, by Householder's reflection."""
    identity = jnp.eye(axes.shape[1], dtype=axes.dtype)
    mirror = axes + jnp.where(axes[:, :1] < 0, -identity[:1], identity[:1])
    squares = jnp.sum(mirror * mirror, axis=1)[:, None, None]
    return identity[None] - 2 * mirror[:, :, None] * mirror[:, None, :] / squares
