"""Fully actuated systems in closed form."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Numeric, Scalar, positive, shaped, whole_number
from .base import System


class DoubleIntegrator(System):
    """mass·v̇ = u, in `n` dimensions."""

    mass: Float[Array, ""]
    n: int = eqx.field(static=True)
    m: int = eqx.field(static=True)

    def __init__(self, n: int, mass: Scalar = 1.0) -> None:
        self.n = self.m = whole_number("n", n)
        self.mass = positive("mass", mass)

    @property
    def _point_mass(self) -> Array | None:
        own = type(self)  # A subclass may have given it other dynamics.
        return (
            self.mass
            if (own.affine, own._affine) == (System.affine, DoubleIntegrator._affine)
            else None
        )

    def _affine(self, x: Array) -> tuple[Array, Array]:
        return jnp.zeros(self.n, x.dtype), jnp.eye(self.n, dtype=x.dtype) / self.mass


class TwoLinkArm(System):
    """A planar arm of two uniform rods: M(q) v̇ + C(q, v) v + g(q) = u.

    θ₁ is measured from the horizontal and θ₂ from the first link. `gravity` pulls downward, in
    m/s²; at 0 the arm moves in a horizontal plane.
    """

    masses: Float[Array, " 2"]
    lengths: Float[Array, " 2"]
    gravity: Float[Array, ""]
    n: ClassVar[int] = 2
    m: ClassVar[int] = 2

    def __init__(
        self, masses: Numeric = (1.0, 1.0), lengths: Numeric = (1.0, 1.0), gravity: Scalar = 0.0
    ) -> None:
        self.masses = positive("masses", masses, (2,))
        self.lengths = positive("lengths", lengths, (2,))
        self.gravity = shaped("gravity", gravity, ())

    def mass_matrix(self, q: Float[Array, " 2"]) -> Float[Array, "2 2"]:
        """M(q)."""
        shoulder, cross, elbow = self._inertia(jnp.cos(q[1]))
        return jnp.array([[shoulder, cross], [cross, elbow]])

    def bias(self, q: Float[Array, " 2"], v: Float[Array, " 2"]) -> Float[Array, " 2"]:
        """C(q, v) v + g(q)."""
        return jnp.stack(self._bias(q, v))

    def _inertia(self, cos_elbow: Array) -> tuple[Array, Array, Array]:
        (m1, m2), (l1, l2) = self.masses, self.lengths
        elbow, coupling = m2 * l2**2 / 3, m2 * l1 * l2 / 2 * cos_elbow
        return (m1 / 3 + m2) * l1**2 + elbow + 2 * coupling, elbow + coupling, elbow

    def _bias(self, q: Array, v: Array) -> tuple[Array, Array]:
        (m1, m2), (l1, l2) = self.masses, self.lengths
        coupling = m2 * l1 * l2 / 2 * jnp.sin(q[1])
        outer_weight = self.gravity * m2 * l2 / 2 * jnp.cos(q[0] + q[1])
        inner_weight = self.gravity * (m1 / 2 + m2) * l1 * jnp.cos(q[0])
        return (
            inner_weight + outer_weight - coupling * v[1] * (2 * v[0] + v[1]),
            outer_weight + coupling * v[0] ** 2,
        )

    def _affine(self, x: Array) -> tuple[Array, Array]:
        shoulder, cross, elbow = self._inertia(jnp.cos(x[1]))
        first, second = self._bias(x[:2], x[2:])
        determinant = shoulder * elbow - cross**2
        drift = jnp.stack([cross * second - elbow * first, cross * first - shoulder * second])
        return drift / determinant, jnp.array([[elbow, -cross], [-cross, shoulder]]) / determinant
