"""On wheels, the way to a stop is an arc. docs/guarantees.md derives each bound."""

import itertools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._bodies.footprint import placed
from .._geometry.edges import Edges
from .._limits import Limits
from .._linalg import norm, outer
from .._solvers.extent import bounding_box
from .._systems.wheels import Wheeled
from .brake import Brake
from .kinematics import Kinematics
from .lag import Lag
from .stopping import Stopping, Values

Offsets = Float[Array, "k 2"]  # points of the robot, in its own frame
_GRID = {2: 33, 3: 11}  # points along each axis of v, by their number
INSTANT = 1e-12  # seconds, for a stretch that is one state
# Times speed × turn rate × span²: half for the turn, and 1.25 times that for its parabola.
_OFF_PARABOLA = 1.125


def rolled(pose: Float[Array, " 3"], motion: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
    """The pose at the end of an arc. `motion` is the twist times the time that it is held."""
    ahead, left, angle = (motion[..., axis] for axis in range(3))
    small = jnp.abs(angle) < 0.5  # There sin(x)/x has a derivative that cancels.
    half, square = jnp.where(small, 1, angle / 2), angle**2 / 4
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42 * (1 - square / 72)))
    share, heading = jnp.where(small, series, jnp.sin(half) / half), pose[2] + angle / 2
    cos, sin = share * jnp.cos(heading), share * jnp.sin(heading)
    x, y = pose[0] + (ahead * cos - left * sin), pose[1] + (ahead * sin + left * cos)
    return jnp.stack([x, y, pose[2] + angle], axis=-1)


def lengths_of(motion: Float[Array, " 3"], offsets: Offsets) -> Float[Array, " k"]:
    """How far each point travels along an arc. For a twist, these are the points' speeds."""
    ahead, left, angle = motion
    return norm(jnp.stack([ahead - angle * offsets[:, 1], left + angle * offsets[:, 0]], axis=1))


def sag_of(motion: Float[Array, " 3"], offsets: Offsets) -> Float[Array, " k"]:
    """How far each point can be from its chord along an arc."""
    return jnp.abs(motion[2]) * lengths_of(motion, offsets) / 8


class Hold(NamedTuple):
    """Where a hold ends, to within `slip` and `twist`; and each point's sag on the way."""

    pose: Float[Array, " 3"]
    sag: Float[Array, " k"]
    slip: Array
    twist: Array | float


class Arcs(eqx.Module):
    """A wheeled system, with sizes that suit its limits. No test is unsound for a wrong size."""

    system: Wheeled
    fastest: Array | None = None
    longest: Array | None = None  # of the ways to a stop
    pieces: int = eqx.field(static=True, default=6)
    edges: tuple[Edges | None, ...] = eqx.field(static=True, default=())  # region, constraints

    def reach(self, brake: Brake, v: Array, time: Array, lead: Values = 0.0) -> Array:
        """The motion along the arc."""
        return (brake.look_ahead(time) + lead) * self.system._twist(v)

    def knots(
        self,
        stopping: Stopping,
        pose: Array,
        v: Array,
        time: Array,
        offsets: Offsets,
        lead: Values = 0.0,
    ) -> tuple[Float[Array, "knots k 2"], Float[Array, "pieces k"], Float[Array, " knots"]]:
        """Points along the arc, their sags, and each knot's share of the way.

        Knots are counted back from the stop, at a spacing that the brake leaves alone. So braking
        only drops pieces, and the bound on the clearance hardly changes.
        """
        assert self.longest is not None
        motion = self.reach(stopping.brake, v, time, lead)
        sag = sag_of(motion, offsets)
        by_sag = jnp.sqrt(jnp.maximum(jnp.max(sag) / stopping.stand_off, 1))
        needed = jnp.maximum(by_sag, self.pieces * norm(motion[:2]) / self.longest)
        counts = np.arange(self.pieces - 1, -1, -1, dtype=v.dtype)
        shares = jnp.pad(jnp.maximum(1 - counts / jnp.minimum(needed, self.pieces), 0), (1, 0))
        points = placed(rolled(pose, outer(shares, motion)), offsets)
        return points, jnp.diff(shares)[:, None] ** 2 * sag[None], shares

    def hold(self, pose: Array, v: Array, later: Array, dt: Values, offsets: Offsets) -> Hold:
        first, last = self.system._twist(v)[:2], self.system._twist(later)[:2]
        turn, speed = self.system._turn(v, later, dt), jnp.maximum(norm(first), norm(last))
        bend = norm(last - first) / dt + speed * turn.rate
        sag = (bend + norm(offsets) * (turn.change + turn.rate**2)) * dt**2 / 8
        slip = turn.skew * dt**3 / 12 + turn.error * speed * dt
        end = rolled(pose, jnp.append(dt * (first + last) / 2, turn.angle))
        return Hold(end, sag, slip, turn.error)

    def sideslip(self, v: Array, lag: Lag) -> Array:
        """How fast the leading pose can move sideways, while the curvature changes."""
        time = jnp.maximum(lag.longest, 1e-9)
        signs = [
            np.array((1, *one), v.dtype) for one in itertools.product((1, -1), repeat=len(v) - 1)
        ]
        skews = [self.system._turn(v, v + lag.coasting * one, time).skew for one in signs]
        return time**2 / 2 * jnp.max(jnp.stack(skews))

    def sensitivity(self, offsets: Offsets, box: Array) -> Array:
        """The most that a point of the swept body moves, for errors in the integral of v."""
        assert self.fastest is not None and self.longest is not None
        by_speed, by_turn = self.system._turn_slopes(self.fastest)
        radius, moved = jnp.max(norm(offsets)), norm(box[..., :-1])
        return moved * (1 + by_speed * radius) + box[..., -1] * by_turn * (radius + self.longest)


@jax.jit
def extremes(
    system: Wheeled, brake: Brake, velocity: Limits, offsets: Offsets, step: Array, dt: Array
) -> Float[Array, " 5"]:
    """Over a grid of velocities, the most speed, time and length of a stop, sag of a stop, and sag
    of a hold that changes v by `step`."""
    arcs, (lower, upper) = Arcs(system), bounding_box(velocity, system.n)

    def at(v: Array) -> Array:
        motion = arcs.reach(brake, v, time := brake.time(v))
        later = v + step
        if system.layout.steered:  # Past the lock, the tangent has no bound.
            later = later.at[1].min(upper[1])
        hold = arcs.hold(jnp.zeros(3, v.dtype), v, later, dt, offsets)
        sags = jnp.stack([jnp.max(sag_of(motion, offsets)), jnp.max(hold.sag)])
        for rooms, _ in system._rooms(v, v, 1.0):
            sags = jnp.where(jnp.min(rooms) >= 0, sags, 0)
        return jnp.append(jnp.stack([norm(system._twist(v)[:2]), time, norm(motion[:2])]), sags)

    grid = jnp.stack(jnp.meshgrid(*jnp.linspace(lower, upper, _GRID[system.n]).T), axis=-1)
    return jnp.max(jax.vmap(at)(grid.reshape(-1, system.n)), axis=0)


class ArcKinematics(Kinematics):
    arcs: Arcs
    chords: ClassVar[int] = 8

    def _hold(self, x: Array, later: Array, span: Values) -> Hold:
        (pose, v), point = self.layout.split(x), jnp.zeros((1, 2), x.dtype)
        return self.arcs.hold(pose, v, later, jnp.maximum(span, INSTANT), point)

    def _from_origin(self, v: Array, later: Array, span: Values) -> Hold:
        return self._hold(self.layout.join(jnp.zeros(3, v.dtype), v), later, span)

    def after(self, x: Array, a: Array, span: Values) -> Array:
        later = self.layout.split(x)[1] + span * a
        return self.layout.join(self._hold(x, later, span).pose, later)

    def slip(self, v: Array, later: Array, span: Values, onward: Values) -> Array:
        hold = self._from_origin(v, later, span)
        return _box(hold.slip + hold.twist * onward * self.rates(later)[0], hold.twist)

    def swerve(self, v: Array, later: Array, span: Values) -> Array:
        turn = self.arcs.system._turn(v, later, jnp.maximum(span, INSTANT))
        speed = jnp.maximum(self.rates(v)[0], self.rates(later)[0])
        heading = turn.change / 4 if self.layout.steered else 0.0  # type: ignore[attr-defined]
        return span**2 * _box(_OFF_PARABOLA * speed * turn.rate, heading)

    def sag(self, v: Array, later: Array, span: Values) -> Array:
        hold = self._from_origin(v, later, span)
        return hold.sag[0] + hold.slip

    def rates(self, v: Array) -> Array:
        twist = self.arcs.system._twist(v)
        return _box(norm(twist[:2]), jnp.abs(twist[2]))

    def moved(self, box: Array) -> Array:
        assert self.arcs.fastest is not None
        by_speed, by_turn = self.arcs.system._turn_slopes(self.arcs.fastest)
        distance = self.arcs.sensitivity(jnp.zeros((1, 2), box.dtype), box)
        return _box(distance, by_speed * norm(box[:-1]) + by_turn * box[-1])


def _box(distance: Array, angle: Values) -> Float[Array, " 3"]:
    return jnp.stack([distance, distance, angle + 0 * distance])
