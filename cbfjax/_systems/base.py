"""What a system is, and systems made of a user's functions."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import (
    Jittable,
    Numeric,
    UserFunction,
    as_float,
    cast,
    recomputed,
    shaped,
    whole_number,
)
from .._indexing import check_indices
from .._kernel import in_kernel_differentiable
from .._limits import Limits
from .._linalg import in_full_precision, inverse_lengths, matmul, matvec, spd_inverse, vecmat
from .._recording import dated
from .layout import Layout


class System(Jittable):
    """v̇ = f₂(x) + G₂(x)u, with `n` positions and `m` inputs."""

    _sidesteps: ClassVar[bool] = True  # whether it can leave sideways from rest, by turning or not
    _has_brake: ClassVar[bool] = True  # whether v is a velocity that a brake could take away

    if TYPE_CHECKING:

        @property
        def n(self) -> int: ...
        @property
        def m(self) -> int: ...

    @property
    def layout(self) -> Layout:
        return Layout(self.n)

    @property
    def _point_mass(self) -> Array | float | None:
        """The mass, if this is a double integrator: mass·v̇ = u. Such a system has proofs."""
        return None

    @property
    def _gears(self) -> np.ndarray | None:
        """B, where the forces on the axes are Bu; None if they are u itself."""
        return None

    def _rates(self, x: Array) -> Array:
        """q̇."""
        return self.layout.split(x)[1]

    def _field(self, x: Array, u: Array) -> Array:
        """ẋ."""
        return self.layout.join(self._rates(x), acceleration(self, x, u))

    def _after(self, x: Array, a: Array, span: float) -> Array:
        """The state after accelerating for `span`."""
        return self.layout.after(x, a, span)

    def _steer(self, x: Array, offset: Array, stiffness: Array, damping: Array) -> Array:
        """The v̇ with which ready-made policies head for a position that is `offset` away."""
        return stiffness * offset - damping * self.layout.split(x)[1]

    def _rooms(self, v: Array, later: Array, dt: float) -> list[tuple[Array, float]]:
        """The share of each limit of its own that a hold leaves, and what its row keeps spare."""
        return []

    def _braking_applied(self, braking: Limits) -> Limits:
        """The accelerations that a brake with these limits asks for."""
        return braking

    @abc.abstractmethod
    def _affine(self, x: Float[Array, " 2n"]) -> tuple[Array, Array]:
        """(f₂(x), G₂(x))."""

    @in_full_precision
    def affine(self, x: Numeric) -> tuple[Float[Array, " n"], Float[Array, "n m"]]:
        """(f₂(x), G₂(x)), in the precision of `x`."""
        x = self.layout.checked(x)
        drift, gain = cast(self, x.dtype)._affine(x)
        return jnp.asarray(drift, x.dtype), jnp.asarray(gain, x.dtype)

    def acceleration(self, x: Numeric, u: Numeric) -> Float[Array, " n"]:
        """v̇ at the state `x` under the input `u`."""
        x = self.layout.checked(x)
        return _compiled_acceleration(self, x, shaped("u", u, (self.m,)).astype(x.dtype))

    @in_full_precision
    def derivative(self, x: Numeric, u: Numeric) -> Float[Array, " size"]:
        """ẋ at the state `x` under the input `u`."""
        x = self.layout.checked(x)
        return cast(self, x.dtype)._field(x, shaped("u", u, (self.m,)).astype(x.dtype))


def acceleration(system: System, x: Array, u: Array) -> Float[Array, " n"]:
    """For the simulator, which has its own checkpoints and runs faster without a second kind."""
    drift, gain = system.affine(x)
    return drift + matvec(gain, u)


@jax.jit
def _compiled_acceleration(system: System, x: Array, u: Array) -> Float[Array, " n"]:
    """A kernel, since a batch of sines is several times quicker in generated C than in XLA."""
    return in_kernel_differentiable(recomputed(acceleration), system, x, u, nested=True)


def invert_mass(mass: Array, bias: Array) -> tuple[Array, Array]:
    """(f₂, G₂) of M v̇ + bias = u."""
    inverse = in_kernel_differentiable(spd_inverse, mass)
    return -matvec(inverse, bias), inverse


def pseudo_inverse(gain: Array, singular: float = jnp.nan) -> Callable[[Array], Array]:
    """a ↦ G₂⁺a: exact if G₂ has full row rank, and nearest in least squares if it is tall.

    If G₂ has lost rank, every result is `singular`.
    """
    wide = gain.shape[1] >= len(gain)
    scales = inverse_lengths(gain) if wide else jnp.ones_like(gain[:, 0])
    rows = scales[:, None] * gain
    gram = matmul(rows, rows.T) if wide else matmul(rows.T, rows)
    inverse = in_kernel_differentiable(spd_inverse, gram)
    inverse = jnp.where(jnp.isfinite(jnp.sum(inverse)), inverse, singular)

    def solve(wanted: Array) -> Array:
        return (
            vecmat(matvec(inverse, wanted), rows) if wide else matvec(inverse, vecmat(wanted, rows))
        )

    def refined(acceleration: Array) -> Array:
        # The Gram matrix squares the condition number, and one refinement wins the digits back.
        u = solve(scales * acceleration)
        return u + solve(scales * acceleration - matvec(rows, u))

    return refined


def input_for(drift: Array, gain: Array, acceleration: Array) -> Array:
    return pseudo_inverse(gain)(acceleration - drift)


class _FromFunctions(System):
    f2: UserFunction
    g2: UserFunction
    n: int = eqx.field(static=True)
    m: int = eqx.field(static=True)

    def _affine(self, x: Array) -> tuple[Array, Array]:
        return self.f2(x), self.g2(x)


class _FromMassMatrix(System):
    mass: UserFunction
    bias: UserFunction
    actuation: Float[Array, "n m"] | None
    n: int = eqx.field(static=True)
    m: int = eqx.field(static=True)

    def _affine(self, x: Array) -> tuple[Array, Array]:
        q, v = self.layout.split(x)
        drift, gain = invert_mass(
            jnp.asarray(self.mass(q), x.dtype), jnp.asarray(self.bias(q, v), x.dtype)
        )
        return drift, gain if self.actuation is None else matmul(gain, self.actuation)


def from_functions(
    f2: Callable[..., Numeric], g2: Callable[..., Numeric], n: int, m: int
) -> System:
    """The system v̇ = f2(x) + g2(x) u. If the functions are pytrees, their arrays are its leaves.

    ```python
    import jax.numpy as jnp
    import cbfjax as cj

    pendulum = cj.systems.from_functions(lambda x: -jnp.sin(x[:1]), lambda x: jnp.eye(1), 1, 1)
    assert pendulum.acceleration([0.0, 0.0], [2.0]) == 2
    ```
    """
    n, m = whole_number("n", n), whole_number("m", m)
    x = np.zeros(2 * n)
    system = _FromFunctions(dated("f2", f2, x), dated("g2", g2, x), n, m)
    _check_returns("f2(x)", f2, (n,), 2 * n)
    _check_returns("g2(x)", g2, (n, m), 2 * n)
    return system


def from_mass_matrix(
    mass: Callable[..., Numeric],
    bias: Callable[..., Numeric],
    n: int,
    actuation: Numeric | None = None,
) -> System:
    """The system mass(q) v̇ + bias(q, v) = actuation·u.

    `mass(q)` must be symmetric positive definite. `actuation` is an n × m matrix, by default the
    identity.
    """
    n = m = whole_number("n", n)
    if actuation is not None:
        actuation = as_float("actuation", actuation)
        if actuation.ndim != 2 or actuation.shape[0] != n:
            raise ValueError(f"actuation must have shape ({n}, m), got {actuation.shape}.")
        m = actuation.shape[1]
    q = np.zeros(n)
    system = _FromMassMatrix(dated("mass", mass, q), dated("bias", bias, q, q), actuation, n, m)
    _check_returns("mass(q)", mass, (n, n), n)
    _check_returns("bias(q, v)", bias, (n,), n, n)
    return system


def _check_returns(name: str, function: Callable[..., object], shape: tuple, *sizes: int) -> None:
    check_indices(name, function, "q and v have n numbers each, and x = (q, v) has 2n.", *sizes)
    actual = jax.eval_shape(lambda: jnp.asarray(function(*map(jnp.zeros, sizes)))).shape
    if actual != shape:
        raise ValueError(f"{name} must return shape {shape}, got {actual}.")
