"""The public fleet."""

from typing import overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import Jittable, Numeric, as_float, cast, is_traced, non_negative, shaped
from .._backups.base import States
from .._barriers.nearest import (
    coordinates,
    from_origin,
    inner,
    minus,
    noise_in,
    to_the_right,
    unit,
)
from .._constraints.neighbours import Neighbours
from .._constraints.state import told
from .._constraints.walls import Walls
from .._filter import SafetyFilter
from .._filter.call import call_filter, look_ahead
from .._filter.filter import check_guardable, check_obstacles, checked_pending
from .._filter.kernel import as_kernel
from .._filter.outputs import GuardedOutput, LaggedOutput, Output
from .._filter.pending import chords_of, lead_lines
from .._linalg import norm
from .._obstacles.obstacles import Obstacles
from .._refusals import Refusal
from .._robots.robot import Robot
from .._stopping.stopping import FAR
from .._sweeping.fit import places
from .._sweeping.spheres import OnSpheres
from .._systems.builtin import TwoLinkArm
from .search import nearest, offsets

_AFAR = 1e6
_NO_NEARER = 0.999  # of a distance, for rounding
_LONGEST_QUEUE = 6  # of robots that a push presses together, for which the rows keep room


class Fleet(Jittable):
    """Robots that each run `filt`, and never touch one another.

    Each pair puts one plane midway between its two stopping segments, and each robot keeps to its
    own side. So a robot needs only the others' states, and none needs to know their inputs.

    Args:
        filt: the filter of one robot, with a `dt`. Its position is the centre of a ball, so an arm
            is refused.
        radius: that ball's radius: one for all, or one for each robot. The region is not shrunk.

    ```python
    import cbfjax as cj

    room, drone = cj.Region.box([0, 0], [6, 4]), cj.systems.DoubleIntegrator(2)
    fleet = cj.Fleet(cj.design(drone, room, inputs=cj.Ball(3), dt=0.05, rule="bounded"), 0.25)
    out = fleet([[2.5, 2, 1, 0], [3.5, 2, -1, 0]], [[3, 0], [-3, 0]])
    assert out.ok.all() and out.u[0, 0] < 0 < out.u[1, 0]
    ```
    """

    filter: SafetyFilter
    radius: Float[Array, "..."]

    def __init__(self, filt: SafetyFilter, radius: Numeric) -> None:
        if not isinstance(filt, SafetyFilter):
            raise ValueError(f"filt must be a SafetyFilter, got {type(filt).__name__}.")
        check_guardable(filt, "The planes between robots")
        if reason := _why_no_ball(filt):
            raise Refusal.FLEET_ARMS.error(reason)
        if filt._missed:
            raise Refusal.FLEET_MISSED.error()
        self.filter, self.radius = filt, non_negative("radius", radius)

    @overload
    def __call__(
        self,
        xs: Numeric,
        u_noms: Numeric,
        obstacles: Obstacles | None = None,
        pending: Numeric | None = None,
        *,
        acting: None = None,
        given: PyTree = None,
    ) -> GuardedOutput: ...

    @overload
    def __call__(
        self,
        xs: Numeric,
        u_noms: Numeric,
        obstacles: Obstacles | None = None,
        pending: Numeric | None = None,
        *,
        acting: Numeric,
        given: PyTree = None,
    ) -> LaggedOutput: ...

    def __call__(
        self,
        xs: Numeric,
        u_noms: Numeric,
        obstacles: Obstacles | None = None,
        pending: Numeric | None = None,
        *,
        acting: Numeric | None = None,
        given: PyTree = None,
    ) -> Output:
        """Filter each robot's input. All share `obstacles` and `given`; the rest has a row each.

        A state that is not finite could be anywhere, so it makes every robot brake.
        """
        filt, xs, size = self.filter, as_float("xs", xs), self.filter.system.layout.size
        if xs.ndim != 2 or xs.shape[1] != size or not len(xs):
            raise ValueError(f"xs must have shape (robots, {size}), got {xs.shape}.")
        if self.radius.shape not in ((), xs.shape[:1]):
            raise ValueError(f"radius must be one number or {len(xs)}, got {self.radius.shape}.")
        u_noms = shaped("u_noms", u_noms, (len(xs), filt.system.m)).astype(xs.dtype)
        check_obstacles(filt, obstacles)
        if pending is not None:
            pending = as_float("pending", pending).astype(xs.dtype)
            if pending.ndim != 3 or len(pending) != len(xs):
                raise ValueError(
                    f"pending must have shape ({len(xs)}, holds, m), got {pending.shape}."
                )
        if checked_pending(filt, None if pending is None else pending[0], xs.dtype) is None:
            pending = None
        if acting is not None and as_float("acting", acting).shape[:1] != xs.shape[:1]:
            raise ValueError(f"acting must have a row for each of the {len(xs)} robots.")
        acting = None if acting is None else as_float("acting", acting)
        return as_kernel(call_fleet, told(self, given), xs, u_noms, obstacles, pending, acting)

    def __repr__(self) -> str:
        return f"Fleet({self.filter!r}, radius={self.radius})"


def _why_no_ball(filt: SafetyFilter) -> str | None:
    """The sign that q holds the angles of joints, if there is one."""
    system = filt.system
    if isinstance(system, TwoLinkArm) or (
        isinstance(system, Robot) and "rad" in system.joint_units
    ):
        return "this system has joints that turn"
    for one in filt.safe_set.constraints:
        if isinstance(one, OnSpheres) and not (one.body._is_ball or one.body._is_footprint):
            # A body that travels with q goes about as far as q does, and an arm's stays in reach.
            ends = places(one.body.centres, np.outer([0, _AFAR], np.ones(system.n)))
            if not is_traced(ends) and np.ptp(ends, axis=0).max() < _AFAR / 100:
                return f"the body of its {type(one).__name__} does not travel with q"
    return None


@jax.jit
def call_fleet(
    fleet: Fleet,
    xs: Array,
    u_noms: Array,
    obstacles: Obstacles | None,
    pending: Array | None,
    acting: Array | None = None,
) -> Output:
    fleet = cast(fleet, xs.dtype)
    filt = fleet.filter
    paths, ahead = jax.vmap(look_ahead, (None, 0, 0, 0))(filt, xs, pending, acting)

    def one(
        x: Array, u_nom: Array, own: Array | None, near: Neighbours, acting: Array | None, at: Array
    ) -> Output:
        added = filt.safe_set._states().among(near, at)
        return as_kernel(call_filter, filt, x, u_nom, obstacles, own, added, acting)

    near = _neighbours(fleet, xs, paths, ahead)
    return jax.vmap(one)(xs, u_noms, pending, near, acting, ahead)


def _neighbours(fleet: Fleet, present: Array, paths: Array, xs: Array) -> Neighbours:
    """Each robot's, stacked, for the states `xs` to which the `paths` lead."""
    filt, count = fleet.filter, len(xs)
    states, bodies = filt.safe_set._states(), jnp.broadcast_to(fleet.radius, (count,))
    finite = jnp.all(jnp.isfinite(xs)) & jnp.all(bodies >= 0)
    (starts, reaches, velocities, times), bulges = jax.vmap(states.capsule)(
        jnp.where(finite, xs, 0)
    )
    radii = bodies + bulges
    widest = jnp.max(radii)
    kept = max(1, min(count - 1, 6 * filt.system.layout.dim))
    stride = states.stride(velocities, filt.inputs, filt.dt or 0.0)
    found = nearest(starts, reaches, kept, 2 * (widest + stride))

    own, other = jnp.arange(count, dtype=jnp.int32)[:, None], found.robots
    own = jnp.broadcast_to(own, other.shape)
    start, reach = coordinates(starts[own]), coordinates(reaches[own])
    their_start, their_reach = coordinates(starts[other]), coordinates(reaches[other])
    apart = minus(start, their_start)
    # Segments that cross have no nearest direction, and robots in one place not even this one.
    tie_break = [
        jnp.where(own < other, part, -part) for part in to_the_right([0 * a for a in apart])
    ]
    normal = unit(offsets(starts, reaches, own, other), unit(apart, tie_break), noise_in(apart))
    ahead, theirs = inner(normal, reach), inner(normal, their_reach)
    if states.stopping.is_pushed:  # The faster robot keeps the wider margin, so it gets more room.
        wider = _wider_at_end(states, times)
        ahead -= states.taken(normal, wider[own])
        theirs += states.taken(normal, wider[other])
    lowest = inner(normal, start) + jnp.minimum(ahead, 0) - radii[own]
    highest = inner(normal, their_start) + jnp.maximum(theirs, 0) + radii[other]
    sides = Walls(
        jnp.stack([jnp.where(own == other, 0, part) for part in normal], axis=-1),
        jnp.where(own == other, FAR, -(lowest + highest) / 2 - bodies[own]),
    )
    room = (found.beyond - radii - widest) / 2
    collides = _collides(filt, paths, bodies, own, other)
    if filt._lag is not None:
        collides |= _collides_lagging(filt, (present, paths, xs), bodies, own, other)
    closing, finite = inner(reach, apart) < 0, jnp.broadcast_to(finite, (count,))
    queue = min(count - 1, _LONGEST_QUEUE) if states.stopping.is_pushed else 0
    return Neighbours(sides, room, closing, finite, collides, queue)


def _wider_at_end(states: States, times: Array) -> Float[Array, "robots n"]:
    """By how much each robot's margin at its stopping point exceeds that at its position."""
    brake, bounds = states.stopping.brake, states.stopping.bounds
    assert bounds is not None
    return jax.vmap(lambda time: bounds.at_end(brake, time) - bounds.at_start)(times)


def _collides(filt: SafetyFilter, paths: Array, radii: Array, own: Array, other: Array) -> Array:
    """Whether each robot comes to touch a neighbour before its next input acts."""
    if paths.shape[1] == 1:
        return jnp.zeros(len(paths), bool)
    chords, sags = jax.vmap(chords_of, (None, 0))(filt, jax.lax.stop_gradient(paths))
    plane = from_origin(*(coordinates(part[own] - part[other]) for part in chords[:2]))
    least = (radii[own] + radii[other])[..., None] + sags[own] + sags[other]
    touches = jnp.minimum(plane.start, plane.end) < least
    return jnp.any(jnp.any(touches, axis=-1) & ~touches[..., 0], axis=1)


def _collides_lagging(
    filt: SafetyFilter, ways: tuple[Array, Array, Array], radii: Array, own: Array, other: Array
) -> Array:
    """The same on the lines from the robots to the points that lead them, with room to swerve."""
    knots, widths, sags = jax.vmap(lead_lines, (None, 0, 0, 0))(filt, *jax.lax.stop_gradient(ways))
    apart, least = knots[own] - knots[other], (radii[own] + radii[other])[..., None, None]
    plane = from_origin(coordinates(apart[..., :-1, :]), coordinates(jnp.diff(apart, axis=-2)))
    least += (sags[own] + sags[other])[..., None]
    sizes, widths = [jnp.abs(part) for part in plane.normal], widths[own] + widths[other]
    first = plane.start - least - inner(sizes, coordinates(widths[..., :-1, :]))
    last = plane.end - least - inner(sizes, coordinates(widths[..., 1:, :]))
    # Robots that start or end too near each other may move apart.
    distances = norm(apart)
    rooms = distances - least - jnp.sum(jnp.abs(apart) * widths, -1) / jnp.maximum(distances, 1e-30)
    is_free = (rooms[..., 0, 0] >= 0) & (rooms[..., -1, -1] >= 0)
    closest = jnp.minimum(least, _NO_NEARER * distances[..., :1, :1])
    runs_in = jnp.minimum(plane.start, plane.end) < closest
    grazes = is_free & jnp.any(jnp.minimum(first, last) < 0, axis=(-2, -1))
    return jnp.any((own != other) & (grazes | jnp.any(runs_in, axis=(-2, -1))), axis=1)
