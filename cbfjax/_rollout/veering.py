"""Policies that brake to rest, and may turn while they do."""

import abc
import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._limits import Limits
from .._linalg import matvec, norm
from .._sides import Sides
from .._systems.wheels import Car
from .flow import Flow, larger, smaller
from .policy import BackupPolicy, Ending

_FADE = 3.0  # holds of braking, over which a turn fades out before the last one


class Halting(BackupPolicy):
    """Its terminal set is where one hold takes all the speed away. From there it does not turn.

    Attributes:
        flat, rounded: the inputs that it may use, as flat·u ≤ 1 and ‖rounded·u‖ ≤ 1.
        turn: a share of the sharpest turn, which is positive to the left.
        side: the sign of `turn`, which learning leaves alone.
    """

    flat: Float[Array, "sides m"]
    rounded: Float[Array, "balls m"]
    turn: Float[Array, ""]
    side: int = eqx.field(static=True)
    holds: int = eqx.field(static=True)

    @property
    def name(self) -> str:
        return ("a swerve to the right", "the brake", "a swerve to the left")[self.side + 1]

    def input(self, x: Array, flow: Flow) -> Array:
        v = flow.system.layout.split(x)[1]
        halt = _halting(v, flow)
        effort = self._effort(halt)
        if not self.side:
            return halt / larger(effort, jnp.ones_like(effort))
        fade = smaller(larger((effort - 1) / _FADE, 0 * effort), jnp.ones_like(effort))
        u = self._turning(v, halt, effort, fade, flow)
        return u / larger(self._effort(u), jnp.ones_like(effort))

    @abc.abstractmethod
    def _turning(self, v: Array, halt: Array, effort: Array, fade: Array, flow: Flow) -> Array:
        """The input before it is shortened to the limits. It is `halt` where `fade` is 0."""

    def _effort(self, u: Array) -> Array:
        """The share of the limits that `u` takes."""
        return larger(jnp.max(matvec(self.flat, u)), jnp.max(norm(self.rounded * u[None])))

    def ending(self, x: Array, flow: Flow) -> Ending:
        layout = flow.system.layout
        v = layout.split(x)[1]
        rates = jnp.abs(flow.system._rates(x))
        if len(rates) > layout.dim:  # The heading turns the velocity.
            rates = jnp.append(jnp.full(layout.dim, norm(layout.position(rates))), rates[-1])
        # The last hold covers half of this, and the rest is for the bend that its chord is given.
        error = layout.join(flow.dt * rates, jnp.zeros_like(v))
        level = 1 - self._effort(_halting(v, flow))
        return Ending(level[None], jnp.stack([x, layout.at_rest(x)]), error)

    def proof(self, flow: Flow, inputs: Limits | None) -> str | None:
        system = flow.system
        if system._point_mass is None:
            return None
        own = [np.asarray(rows, float) for rows in (self.flat, self.rounded)]
        needed = rows_of(Sides.of(inputs, system.m))
        if needed is None or not all(map(_are_implied, needed, own)):
            return None
        return "there one hold within the input limits brings it to rest, where it stays"

    def parameters(self, key: PRNGKeyArray, scales: Array) -> PyTree:
        """The turn, which is silent in the terminal set. So learning leaves the proof alone."""
        return jax.scipy.special.logit(self.side * self.turn) if self.side else None

    def with_parameters(self, parameters: PyTree, scales: Array) -> Self:
        if not self.side:
            return self
        return dataclasses.replace(self, turn=self.side * jax.nn.sigmoid(parameters))


class Veer(Halting):
    """The input points `turn` right angles away from the brake's, toward `aside`·v."""

    saved_as: ClassVar[str] = "veer"
    aside: Float[Array, "n n"]

    def _turning(self, v: Array, halt: Array, effort: Array, fade: Array, flow: Flow) -> Array:
        angle = np.pi / 2 * self.turn
        return halt - fade * (jnp.sin(angle) / jnp.cos(angle)) * matvec(self.aside, halt)


class Steer(Halting):
    """A car brakes, and steers toward `turn` times the angle that its lock and its grip allow."""

    saved_as: ClassVar[str] = "steer"
    lock: Float[Array, ""]  # on its own side

    def _turning(self, v: Array, halt: Array, effort: Array, fade: Array, flow: Flow) -> Array:
        car, most, one = flow.system, self.lock, jnp.ones_like(effort)
        assert isinstance(car, Car)
        if car.grip is not None:
            reach = car.grip * car.wheelbase  # This lies just below arctan(reach/v²).
            most = smaller(most, reach / jnp.sqrt(v[0] ** 4 + 2 / 3 * reach**2))
        steering = jnp.stack([0 * one, fade * (self.turn * most - v[1]) / flow.dt])
        return halt / larger(effort, one) + steering / larger(self._effort(steering), one)


def _halting(v: Array, flow: Flow) -> Array:
    """The input that brings the robot to rest in one hold."""
    mass = flow.system._point_mass
    assert mass is not None
    return flow.system.layout.braked(v) * (-mass / flow.dt)


def rows_of(sides: Sides) -> tuple[np.ndarray, np.ndarray] | None:
    """`flat` and `rounded`, with a row of zeros for none. None unless 0 is strictly inside."""
    if not np.all(sides.available > 0):
        return None
    flat, rounded = (
        np.asarray(rows / sizes[:, None]) if len(sizes) else np.zeros((1, rows.shape[1]))
        for rows, sizes in ((sides.c, sides.d), (sides.weights, sides.radii))
    )
    return flat, rounded


def _are_implied(needed: np.ndarray, own: np.ndarray) -> bool:
    """Whether each needed row is one of the policy's own, or a looser one that is parallel."""
    squares = np.maximum(np.sum(own**2, axis=1), 1e-300)
    shares = needed @ own.T / squares
    off = np.linalg.norm(needed[:, None] - shares[..., None] * own, axis=2)
    is_parallel = off <= 1e-6 * np.linalg.norm(needed, axis=1, keepdims=True)
    return bool(np.all(np.any(is_parallel & (shares >= 0) & (shares <= 1 - 1e-6), axis=1)))
