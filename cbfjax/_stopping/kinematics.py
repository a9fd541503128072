"""How a state moves while its acceleration is constant."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg import norm
from .._systems.layout import Layout
from .stopping import Values


class Kinematics(eqx.Module):
    """For q̇ = v. A box is a bound on each entry of q, and v changes evenly to `later`."""

    layout: Layout
    chords: ClassVar[int] = 1  # enough to follow a way to a stop

    def after(self, x: Array, a: Array, span: Values) -> Array:
        return self.layout.after(x, a, span)

    def slip(self, v: Array, later: Array, span: Values, onward: Values) -> Array:
        """A box for the error of `after`, then and for `onward` seconds more at that speed."""
        return jnp.zeros_like(v)

    def swerve(self, v: Array, later: Array, span: Values) -> Array:
        """A box for how far q is from the parabola through its start, its middle and its end."""
        return jnp.zeros_like(v)

    def sag(self, v: Array, later: Array, span: Values) -> Array:
        """How far the position is from its chord."""
        return norm(later - v) * span / 8

    def rates(self, v: Array) -> Array:
        """A box for q̇."""
        return jnp.abs(v)

    def moved(self, box: Array) -> Array:
        """A box for q, from one for the integral of v."""
        return box
