"""Ready-made policies, which know nothing of the walls."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import Tree
from .._linalg import norm
from .._systems.base import System, input_for
from .._systems.ode import Ode
from .policy import Policy


class _Solo(Policy):
    _is_solo: ClassVar[bool] = True


class Track(_Solo):
    """Computed torque for r(t) = centre + amplitude·sin(frequency·t)."""

    system: System
    centre: Float[Array, " n"]
    amplitude: Float[Array, " n"]
    frequency: Float[Array, " n"]
    kp: Float[Array, ""]
    kd: Float[Array, ""]

    def reference(self, t: Array) -> Float[Array, " n"]:
        return self.centre + self.amplitude * jnp.sin(self.frequency * t)

    def __call__(self, t: Array, x: Array) -> Float[Array, " m"]:
        (q, v), position = self.system.layout.split(x), self.reference(t)
        rate = self.amplitude * self.frequency * jnp.cos(self.frequency * t)
        feedforward = self.frequency**2 * (self.centre - position)
        wanted = feedforward + self.kp * (position - q) + self.kd * (rate - v)
        return input_for(*self.system.affine(x), wanted)

    def _act(self, t: Array, x: Array, state: Tree, key: PRNGKeyArray) -> tuple[Array, Tree]:
        return self(t, x), state


class Hostile(_Solo):
    """Accelerate hard in a random direction, drawn anew every `period` seconds."""

    system: System
    acceleration: Float[Array, ""]
    period: Float[Array, ""]

    def _start(self, key: PRNGKeyArray, x0: Array) -> Array:
        return jax.random.key_data(key)

    def _act(self, t: Array, x: Array, state: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        own = jax.random.wrap_key_data(state, impl=jax.random.key_impl(key))
        turn = jax.random.fold_in(own, (t / self.period).astype(jnp.int32))
        is_ode = isinstance(self.system, Ode)  # It has no acceleration, so the input is drawn.
        count = self.system.m if is_ode else self.system.n
        direction = jax.random.uniform(turn, (count,), x.dtype, -1, 1)
        wanted = self.acceleration * direction / norm(direction)
        return wanted if is_ode else input_for(*self.system.affine(x), wanted), state


class Waypoints(_Solo):
    """Head for each point in turn, moving on once within `radius` of it."""

    system: System
    points: Float[Array, "count n"]
    radius: Float[Array, ""]
    kp: Float[Array, ""]
    kd: Float[Array, ""]
    _needs_steps: ClassVar[bool] = True

    def _start(self, key: PRNGKeyArray, x0: Array) -> Array:
        return jnp.zeros((), jnp.int32)

    def _act(self, t: Array, x: Array, state: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        q = self.system.layout.split(x)[0]
        error = self.points[state] - self.system.layout.position(q)
        onward = (norm(error) < self.radius) & (state < len(self.points) - 1)
        u = input_for(*self.system.affine(x), self.system._steer(x, error, self.kp, self.kd))
        return u, jnp.where(onward, state + 1, state)
