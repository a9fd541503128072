"""What a wheeled robot must keep along a chord of poses: its body clear, and its own limits."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._bodies.footprint import placed
from .._constraints.avoid import Avoid
from .._limits import Box, Intersection, Limits, parts_of
from .._linalg import norm
from .._sweeping.spheres import OnSpheres
from .._systems.wheels import Wheeled
from .condition import ABSENT, Condition, OfConstraint
from .flow import Chord, larger, smaller

_ROUNDING = 16  # ulps of the top speed, by which a robot may pass a speed limit of 0
_GAINED = 0.9999  # of `max_acceleration`, so that rounding stays inside it


class OnDiscs(OfConstraint):
    """The discs of a rigid body. A nose and a tail swing opposite ways, so each has a margin."""

    constraint: OnSpheres

    def margins(self, chord: Chord) -> Array:
        one, (start, end, error) = self.constraint, (part[:3] for part in chord)
        offsets = one.body._offsets
        arms, points = norm(offsets), placed(jnp.stack([start, end]), offsets)
        sag = arms * ((end[2] - start[2]) ** 2 / 8)
        taken = norm(error[:2]) + arms * error[2]
        is_ahead = offsets[:, 0] >= jnp.mean(offsets[:, 0])
        found = []
        for part in one._swept() if isinstance(one, Avoid) else [one]:
            discs = part._pairs().first
            lows = part.finer().chords(points, sag[None]).low[0] - taken[discs]
            ends = [is_ahead[discs], ~is_ahead[discs]] if len(offsets) > 1 else [True]
            found.append(jnp.stack([jnp.min(jnp.where(own, lows, ABSENT)) for own in ends]))
        return self._if_usable(jnp.min(jnp.stack(found), axis=0))

    def assumptions(self, x: Array) -> dict[str, str]:
        return self.constraint.assumptions


class Grip(Condition):
    """The limits of a robot's own that are on its velocity alone, as shares that are left."""

    is_length: ClassVar[bool] = False
    least_stand_off: ClassVar[float] = 0.01
    system: Wheeled

    def margins(self, chord: Chord) -> Array:
        start, end, error = (self.system.layout.split(part)[1] for part in chord)
        start, end = (v + jnp.where(v < 0, -error, error) for v in (start, end))
        first = jnp.min(jnp.concatenate(own_rooms(self.system, start, start)))
        return smaller(jnp.concatenate(own_rooms(self.system, start, end)), first)


def own_rooms(system: Wheeled, v: Array, later: Array) -> list[Array]:
    """All but those of `max_acceleration`, which come first, and alone depend on dt."""
    shared = len(Wheeled._rooms(system, v, later, 1.0))
    return [rooms for rooms, _ in system._rooms(v, later, 1.0)[shared:]]


class Drivetrain(Condition):
    """`max_acceleration`, and each speed limit of 0. The robot rests on such a limit, so it can
    have no stand-off: the input is cut to keep it, and its margin shows only once it is broken."""

    is_length: ClassVar[bool] = False
    system: Wheeled
    velocity: Limits

    def margins(self, chord: Chord) -> Array:
        start, end, error = (self.system.layout.split(part)[1] for part in chord)
        lower, upper = self._box(start)
        fastest = jnp.where(upper - lower < ABSENT, upper - lower, 1)
        slack = _ROUNDING * float(jnp.finfo(start.dtype).eps) * fastest - error
        above = jnp.where(lower == 0, smaller(start, end) + slack, ABSENT)
        least = jnp.min(smaller(above, jnp.where(upper == 0, slack - larger(start, end), ABSENT)))
        return jnp.where(least >= 0, ABSENT, least)[None]

    def allowed(self, x: Array, dt: float) -> Box:
        v = self.system.layout.split(x)[1]
        (slowest, fastest), halt, zero = self._box(v), -v / dt, jnp.zeros_like(v)
        lower = jnp.where(slowest == 0, smaller(halt, zero), -jnp.inf)
        upper = jnp.where(fastest == 0, larger(halt, zero), jnp.inf)
        if (most := self.system.max_acceleration) is not None:
            most = _GAINED * most
            lower = lower.at[0].set(larger(lower[0], smaller(halt[0], zero[0]) - most[1]))
            upper = upper.at[0].set(smaller(upper[0], larger(halt[0], zero[0]) + most[0]))
        return _with_sides(Box(None, None), lower, upper)

    def _box(self, like: Array) -> tuple[Array, Array]:
        lower, upper = jnp.full_like(like, -ABSENT), jnp.full_like(like, ABSENT)
        for part in parts_of(self.velocity):
            if isinstance(part, Box):
                lower, upper = larger(lower, part.lower), smaller(upper, part.upper)
        return lower, upper


def without_zeros(velocity: Limits) -> Limits:
    """The limits that are not `Drivetrain`'s."""

    def opened(box: Box) -> Box:
        lower = jnp.where(box.lower == 0, -jnp.inf, box.lower)
        return _with_sides(box, lower, jnp.where(box.upper == 0, jnp.inf, box.upper))

    parts = parts_of(velocity)
    return Intersection(tuple(opened(one) if isinstance(one, Box) else one for one in parts))


def _with_sides(box: Box, lower: Array, upper: Array) -> Box:
    """The constructor would check them, and change their precision."""
    return eqx.tree_at(lambda one: (one.lower, one.upper), box, (lower, upper))
