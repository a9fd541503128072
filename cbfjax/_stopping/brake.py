"""The brake, and the stopping segment along which it slides the robot."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._limits import Limits, balls, gauge, halfspaces
from .._linalg import matvec, outer
from .._solvers.basis import argmax, is_slot, pick

_MOST_SIDES = 3


class Segment(NamedTuple):
    """The way to a stop: from `start` to `end`, leaving with `velocity`.

    `time` is what the stop would take at full effort, and 0 without a braking set.
    """

    start: Float[Array, " n"]
    reach: Float[Array, " n"]
    velocity: Float[Array, " n"]
    time: Float[Array, ""]

    @property
    def end(self) -> Float[Array, " n"]:
        return self.start + self.reach

    @staticmethod
    def at(q: Float[Array, " n"]) -> "Segment":
        """The segment of a robot at rest."""
        return Segment(q, jnp.zeros_like(q), jnp.zeros_like(q), jnp.zeros((), q.dtype))


class Brake(eqx.Module):
    """v̇ = −v/max(1/γ, t), where t is the least number with −v in t times the braking set."""

    gamma: Float[Array, ""]
    limits: Limits | None

    def time(self, v: Array) -> Float[Array, ""]:
        return gauge(self.limits, -v)[0]

    def look_ahead(self, time: Array) -> Array:
        """τ, for which the brake keeps z = q + τv still."""
        return 1 / self.gamma + self._excess(time)

    def _excess(self, time: Array) -> Array:
        """τ − 1/γ, in a form that does not cancel."""
        longer = jnp.maximum(time, 1 / self.gamma)
        return (longer - 1 / self.gamma) ** 2 / (2 * longer)

    def segment(self, q: Array, v: Array, lead: float = 0.0) -> Segment:
        """The stopping segment, for a robot that is `lead` seconds past `q`."""
        time = self.time(v)
        return Segment(q, (self.look_ahead(time) + lead) * v, v, time)

    def slopes(self, v: Array, lead: float) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
        """The slopes by v of that segment's end, and of its time."""
        time, slope = gauge(self.limits, -v)
        return self._end_slope(v, time, -slope, lead), -slope

    def rivals(self, q: Array, v: Array, lead: float) -> list[tuple[Segment, Array, Array]]:
        """The segment and its slopes, had the next flat sides of the braking set decided the time.

        The time has a kink where two sides tie, and a row from one side alone misses the other.
        """
        c, d = halfspaces(self.limits, len(v))
        if len(v) == 1 or not len(d):
            return []
        slopes = -c * jnp.where(jnp.isfinite(d), 1 / jnp.where(jnp.isfinite(d), d, 1), 0)[:, None]
        times, found = matvec(slopes, v), []
        for _ in range(min(len(v), len(d), _MOST_SIDES)):
            side = argmax(times)
            time, slope = jnp.maximum(pick(times, side), 0), pick(slopes, side)
            segment = Segment(q, (self.look_ahead(time) + lead) * v, v, time)
            found.append((segment, self._end_slope(v, time, slope, lead), slope))
            times = jnp.where(is_slot(side, len(d)), -jnp.inf, times)
        return found if balls(self.limits, len(v)) else found[1:]

    def _end_slope(self, v: Array, time: Array, slope: Array, lead: float) -> Array:
        bending = (1 - 1 / jnp.maximum(self.gamma * time, 1) ** 2) / 2
        stretch = (self.look_ahead(time) + lead) * jnp.eye(len(v), dtype=v.dtype)
        return stretch + bending * outer(v, slope)

    def rate(self, time: Array, dt: float) -> Array:
        """κ such that v̇ = −κv, held for `dt`, leaves z where it is."""
        gentle = brake_rate(self.gamma, dt)
        if self.limits is None:
            return gentle
        firm = 1 / jnp.maximum(time, 1 / self.gamma)
        return jnp.where(time - dt >= 1 / self.gamma, firm, gentle * (1 - self._excess(time) / dt))


def brake_rate(gamma: Any, dt: float) -> Any:
    """κ of the paper's brake, and of the bounded one near rest."""
    return 1 / (1 / gamma + dt / 2)


def is_too_coarse(gamma: Any, dt: float) -> Any:
    """Whether γ·dt is above 2 by more than float32's rounding."""
    return gamma * dt > 2 * (1 + 2e-7)
