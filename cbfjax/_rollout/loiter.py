"""An aircraft's backup: level off, slow down, and fly a circle that is fixed to the ground."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._geometry import Region
from .._linalg import norm
from .._solvers.extent import bounding_box
from .._systems.fixed_wing import AIRSPEED, BANK, CLIMB, HEADING, HEIGHT, FixedWing
from .flow import Flow, larger
from .policy import BackupPolicy, Ending, holds_in
from .task import BackupDesign, Task

_SIDES = 24  # of the polygon that stands for the circle
_BANK = 0.88  # of its limit. With the rest, the filter wins back what a disturbance took.
_ROLL = 0.5  # of the roll rate, the most that following the circle in wind may take
_SLOW = 0.25  # of the way from the least airspeed to the most
_SETTLING = 3  # holds, after the inputs have left their limits


class Loiter(BackupPolicy):
    """It curves its ground track by 1/radius, so the centre of its circle stays where it is.

    The radius is that which needs `bank` when it flies downwind, and so shrinks as it slows.
    """

    saved_as: ClassVar[str] = "loiter"
    airspeed: Float[Array, ""]
    bank: Float[Array, ""]  # the steepest on the circle: positive to the left
    settled: Float[Array, " 3"]  # errors in airspeed, bank and climb that one hold takes away
    holds: int = eqx.field(static=True)

    @property
    def name(self) -> str:
        return f"the {'left' if self.bank > 0 else 'right'} loiter"

    def input(self, x: Array, flow: Flow) -> Array:
        """What ends the hold on the circle's own airspeed, bank and height."""
        plane = _plane(flow)
        later = x[HEADING] + flow.dt * plane.gravity * jnp.tan(x[BANK]) / x[AIRSPEED]
        bank = self._bank_at(plane, later, x[AIRSPEED])
        return jnp.stack([self.airspeed - x[AIRSPEED], bank - x[BANK], -x[CLIMB]]) / flow.dt

    def _bank_at(self, plane: FixedWing, heading: Array, airspeed: Array) -> Array:
        """tan(bank) = ground speed² / (g·radius·cos(course − heading))."""
        wind = norm(plane.wind)
        tail = plane.wind[0] * jnp.cos(heading) + plane.wind[1] * jnp.sin(heading)
        square = larger(airspeed**2 + 2 * airspeed * tail + wind**2, 1e-6 * self.airspeed**2)
        onward = larger(airspeed + tail, 1e-3 * self.airspeed)
        share = square * jnp.sqrt(square) / (onward * (airspeed + wind) ** 2)
        return jnp.arctan(share * jnp.tan(self.bank))

    def ending(self, x: Array, flow: Flow) -> Ending:
        plane, dt = _plane(flow), flow.dt
        wind, lean = norm(plane.wind), jnp.tan(self.bank)
        fastest = self.airspeed + wind
        radius = fastest**2 / (plane.gravity * lean)  # negative to the right
        way = plane._rates(x)[:2]
        centre = x[:2] + radius * jnp.stack([-way[1], way[0]]) / norm(way)
        bank = self._bank_at(plane, x[HEADING], self.airspeed)
        off = jnp.abs(jnp.stack([x[AIRSPEED] - self.airspeed, x[BANK] - bank, x[CLIMB]]))

        # The sides cross the circle, so that it strays as far inside them as outside.
        inward = math.cos(math.pi / _SIDES)
        angles = np.linspace(0, 2 * np.pi, _SIDES + 1)
        ring = np.stack([np.cos(angles), np.sin(angles)], axis=1) * 2 / (1 + inward)
        sag = jnp.abs(radius) * (1 - inward) / (1 + inward)
        # Taking the errors away changes the curvature for a hold, and the wind turns the course.
        slowest = larger(self.airspeed - wind, 1e-3 * self.airspeed)
        turning = plane.gravity * (1 + lean**2) * off[1] + jnp.abs(lean) * off[2] / dt
        drift = jnp.abs(radius) * (dt * turning + 2 * off[0]) / slowest
        gentlest = jnp.arctan(lean * (slowest / fastest) ** 2)

        rest = jnp.stack([x[HEIGHT], x[HEADING], self.airspeed, (self.bank + gentlest) / 2, 0])
        places = centre[None] + jnp.abs(radius) * jnp.asarray(ring, x.dtype)
        knots = jnp.concatenate([places, jnp.broadcast_to(rest, (len(ring), len(rest)))], axis=1)
        banks = jnp.abs(self.bank - gentlest) / 2 + off[1]
        # The heading's error holds every direction, though not every number of turns.
        error = jnp.stack([sag + drift, sag + drift, dt * off[2], np.pi, off[0], banks, off[2]])
        headway = (self.airspeed - wind) / self.airspeed  # in case the model's wind was changed
        return Ending(jnp.append(1 - (off / self.settled) ** 2, headway), knots, error)


def _plane(flow: Flow) -> FixedWing:
    if not isinstance(flow.system, FixedWing):
        raise ValueError(f"A loiter needs a FixedWing, got {type(flow.system).__name__}.")
    return flow.system


class Loiters(BackupDesign):
    """One to each side, as tight as the limits and the wind allow."""

    def policies(self, task: Task) -> list[Loiter]:
        course = task.course
        plane, dt, (lower, upper) = _plane(course.flow), course.flow.dt, task.bounds
        wind, gravity = float(np.linalg.norm(plane.wind)), float(plane.gravity)
        assert course.inputs is not None  # the aircraft's own are among them
        least, most = (np.asarray(side, float) for side in bounding_box(course.inputs, 3))
        reserve = np.asarray(course.reserve, float)
        rates = np.minimum(most, -least) - reserve
        _check_limits(wind, lower, upper, rates)
        airspeed = lower[1] + _SLOW * (upper[1] - lower[1])
        falling, rising = -least - reserve, most - reserve
        slowing = max((upper[1] - airspeed) / falling[0], (airspeed - lower[1]) / rising[0])
        levelling = max(upper[3] / falling[2], -lower[3] / rising[2])
        found, radii = [], []
        for side, own, other in (1, upper[2], -lower[2]), (-1, -lower[2], upper[2]):
            steepest = max(_BANK * own - 2 * dt * reserve[1], own / 2)
            bank, roll = _gentle_enough(steepest, airspeed, wind, gravity, _ROLL * rates[1])
            rolling = (other + bank) / (rates[1] - roll)
            holds = holds_in(max(rolling, slowing, levelling), dt) + _SETTLING
            speed, lean, settled = (
                jnp.asarray(one, task.dtype) for one in (airspeed, side * bank, dt * rates / 2)
            )
            found.append(Loiter(airspeed=speed, bank=lean, settled=settled, holds=holds))
            radii.append((airspeed + wind) ** 2 / (gravity * math.tan(bank)))
        _check_room(task.region, min(radii))
        return found


def _check_limits(wind: float, lower: np.ndarray, upper: np.ndarray, rates: np.ndarray) -> None:
    if wind >= lower[1]:
        raise ValueError(
            f"A wind of {wind:.3g} is not below the least airspeed, {lower[1]:.3g}, so the "
            "aircraft could not fly upwind to close a circle. Raise the least airspeed."
        )
    if np.isfinite([lower[0], upper[0]]).any():
        raise ValueError("A loiter flies every heading, so velocity must leave the heading free.")
    if np.any(rates <= 0) or np.any(lower[2:] >= 0) or np.any(upper[2:] <= 0):
        raise ValueError(
            "To loiter, the limits must let the bank, the climb rate and each input take both "
            "signs, with twice any disturbance to spare."
        )


def _gentle_enough(
    steepest: float, airspeed: float, wind: float, gravity: float, roll_rate: float
) -> tuple[float, float]:
    """The steepest bank of a circle that needs no more than this roll rate, and what it needs."""
    headings = np.linspace(0, np.pi, 721)
    tail = wind * np.cos(headings)
    squares = airspeed**2 + 2 * airspeed * tail + wind**2
    shares = squares**1.5 / ((airspeed + tail) * (airspeed + wind) ** 2)
    while True:
        leans = shares * math.tan(steepest)
        needed = np.max(-np.gradient(np.arctan(leans), headings) * gravity * leans / airspeed)
        if needed <= roll_rate:
            return steepest, float(needed)
        steepest *= 0.98


def _check_room(region: Region, radius: float) -> None:
    if (width := float(np.min((region.bounds[1] - region.bounds[0])[:2]))) <= 2 * radius:
        raise ValueError(
            f"The aircraft's loiter is {2 * radius:.4g} across in this wind, and the region only "
            f"{width:.4g}. Lower the airspeeds, or allow more bank and a higher roll rate."
        )
