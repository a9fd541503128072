"""On wheels, the way to a stop is an arc. docs/guarantees.md derives each bound."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._bodies.footprint import placed
from .._geometry.edges import Edges
from .._limits import Limits
from .._linalg import norm
from .._solvers.extent import bounding_box
from .._systems.wheels import Wheeled
from .brake import Brake
from .lag import Lag
from .stopping import Stopping

Offsets = Float[Array, "k 2"]  # points of the robot, in its own frame
_GRID = 33


def rolled(pose: Float[Array, " 3"], length: Array, angle: Array) -> Float[Array, "... 3"]:
    """The pose at the end of an arc."""
    small = jnp.abs(angle) < 0.5  # There sin(x)/x has a derivative that cancels.
    half, square = jnp.where(small, 1, angle / 2), angle**2 / 4
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42 * (1 - square / 72)))
    chord, heading = length * jnp.where(small, series, jnp.sin(half) / half), pose[2] + angle / 2
    x, y = pose[0] + chord * jnp.cos(heading), pose[1] + chord * jnp.sin(heading)
    return jnp.stack([x, y, pose[2] + angle], axis=-1)


def sag_of(length: Array, angle: Array, offsets: Offsets) -> Float[Array, " k"]:
    """How far each point can be from its chord along an arc."""
    travel = jnp.stack([length - angle * offsets[:, 1], angle * offsets[:, 0]], axis=1)
    return jnp.abs(angle) * norm(travel) / 8


class Hold(NamedTuple):
    """Where a hold ends, to within `slip` and `twist`; and each point's sag on the way."""

    pose: Float[Array, " 3"]
    sag: Float[Array, " k"]
    slip: Array
    twist: Array | float


class Arcs(eqx.Module):
    """A wheeled system, with sizes that suit its limits. No test is unsound for a wrong size."""

    system: Wheeled
    fastest: Any = None
    longest: Any = None  # of the ways to a stop
    pieces: int = eqx.field(static=True, default=6)
    edges: tuple[Edges | None, ...] = eqx.field(static=True, default=())  # region, constraints

    def reach(self, brake: Brake, v: Array, time: Array, lead: Any = 0.0) -> tuple[Array, Array]:
        """The length of the arc, and its angle."""
        look_ahead = brake.look_ahead(time) + lead
        return look_ahead * v[0], look_ahead * self.system._turn_rate(v)

    def knots(
        self,
        stopping: Stopping,
        pose: Array,
        v: Array,
        time: Array,
        offsets: Offsets,
        lead: Any = 0.0,
    ) -> tuple[Float[Array, "knots k 2"], Float[Array, "pieces k"], Float[Array, " knots"]]:
        """Points along the arc, their sags, and each knot's share of the way.

        Knots are counted back from the stop, at a spacing that the brake leaves alone. So braking
        only drops pieces, and the bound on the clearance hardly changes.
        """
        length, angle = self.reach(stopping.brake, v, time, lead)
        sag = sag_of(length, angle, offsets)
        by_sag = jnp.sqrt(jnp.maximum(jnp.max(sag) / stopping.stand_off, 1))
        needed = jnp.maximum(by_sag, self.pieces * jnp.abs(length) / self.longest)
        counts = np.arange(self.pieces - 1, -1, -1, dtype=v.dtype)
        shares = jnp.pad(jnp.maximum(1 - counts / jnp.minimum(needed, self.pieces), 0), (1, 0))
        points = placed(rolled(pose, shares * length, shares * angle), offsets)
        return points, jnp.diff(shares)[:, None] ** 2 * sag[None], shares

    def hold(self, pose: Array, v: Array, later: Array, dt: Any, offsets: Offsets) -> Hold:
        turn, speed = self.system._turn(v, later, dt), jnp.maximum(abs(v[0]), abs(later[0]))
        bend = jnp.abs(later[0] - v[0]) / dt + speed * turn.rate
        sag = (bend + norm(offsets) * (turn.change + turn.rate**2)) * dt**2 / 8
        slip = turn.skew * dt**3 / 12 + turn.error * speed * dt
        return Hold(rolled(pose, dt * (v[0] + later[0]) / 2, turn.angle), sag, slip, turn.error)

    def leading(self, x: Array, acting: Array, lag: Lag) -> Float[Array, " 5"]:
        """The state a lag farther along the present arc. In a steady turn it rolls exactly."""
        (pose, v), time = self.system.layout.split(x), lag.longest
        ahead = rolled(pose, time * v[0], time * self.system._turn_rate(v))
        return self.system.layout.join(ahead, v + time * acting)

    def sideslip(self, v: Array, lag: Lag) -> Array:
        """How fast the leading pose can move sideways, while the curvature changes."""
        time = jnp.maximum(lag.longest, 1e-9)
        changes = lag.coasting, lag.coasting * np.array([1, -1], v.dtype)
        skews = [self.system._turn(v, v + change, time).skew for change in changes]
        return time**2 / 2 * jnp.maximum(*skews)

    def sensitivity(self, offsets: Offsets, box: Array) -> Array:
        """The most that a point of the swept body moves, for errors in the integral of v."""
        by_speed, by_turn = self.system._turn_slopes(self.fastest)
        radius = jnp.max(norm(offsets))
        return box[0] * (1 + by_speed * radius) + box[1] * by_turn * (radius + self.longest)


@jax.jit
def extremes(
    system: Wheeled, brake: Brake, velocity: Limits, offsets: Offsets, step: Array, dt: Array
) -> Float[Array, " 5"]:
    """Over a grid of velocities, the most speed, time and length of a stop, sag of a stop, and sag
    of a hold that changes v by `step`."""
    arcs, (lower, upper) = Arcs(system), bounding_box(velocity, 2)

    def at(v: Array) -> Array:
        length, angle = arcs.reach(brake, v, time := brake.time(v))
        later = v + step
        if system.layout.steered:  # Past the lock, the tangent has no bound.
            later = later.at[1].min(upper[1])
        hold = arcs.hold(jnp.zeros(3, v.dtype), v, later, dt, offsets)
        sags = jnp.stack([jnp.max(sag_of(length, angle, offsets)), jnp.max(hold.sag)])
        for rooms, _ in system._rooms(v, v, 1.0):
            sags = jnp.where(jnp.min(rooms) >= 0, sags, 0)
        return jnp.append(jnp.abs(jnp.stack([v[0], time, length])), sags)

    axes = jnp.linspace(lower, upper, _GRID).T
    return jnp.max(jax.vmap(at)(jnp.stack(jnp.meshgrid(*axes), axis=-1).reshape(-1, 2)), axis=0)
