"""Systems with any kind of state: ẋ = f(x, u)."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numeric, UserFunction, shaped, whole_number
from .._indexing import check_arity, check_indices
from .._recording import dated
from .base import System
from .layout import AnyArray, Layout

ODE_FUNCTION = "f(x, u)"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class OdeLayout(Layout):
    """q is the first `positions` entries, and v is the `n` others, whatever they mean."""

    positions: int = 0

    @property
    def dim(self) -> int:
        return self.positions

    @property
    def size(self) -> int:
        return self.positions + self.n

    def split(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        return x[..., : self.positions], x[..., self.positions :]

    def checked(self, x: object, name: str = "x") -> Float[Array, " size"]:
        meaning = f", of which the first {self.positions} are the position (use vmap for a batch)"
        return shaped(name, x, (self.size,), meaning)


class Ode(System):
    """A new kind gives its `layout` and its `_field`. With no brake, it needs a backup policy."""

    _has_brake: ClassVar[bool] = False

    @abc.abstractmethod
    def _field(self, x: Array, u: Array) -> Float[Array, " size"]: ...

    def _rates(self, x: Array) -> Array:
        return self.layout.split(self._field(x, jnp.zeros(self.m, x.dtype)))[0]

    def _affine(self, x: Array) -> tuple[Array, Array]:
        """To first order, about u = 0."""

        def rest(u: Array) -> Array:
            return self.layout.split(self._field(x, u))[1]

        none = jnp.zeros(self.m, x.dtype)
        return rest(none), jax.jacfwd(rest)(none)

    def acceleration(self, x: Numeric, u: Numeric) -> Array:
        """The rates of all that is not the position."""
        return self.layout.split(self.derivative(x, u))[1]


class _FromOde(Ode):
    f: UserFunction
    n: int = eqx.field(static=True)
    m: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @property
    def layout(self) -> OdeLayout:
        return OdeLayout(self.size - self.n, positions=self.n)

    def _field(self, x: Array, u: Array) -> Array:
        return jnp.asarray(self.f(x, u), x.dtype)


def from_ode(f: Callable[..., Numeric], n: int, m: int, size: int | None = None) -> System:
    """The system ẋ = f(x, u), which `design` makes safe with a `backup`.

    Args:
        f: written with `jax.numpy`. If it is a pytree, its arrays are the system's leaves.
        n: how many entries at the start of x are the position, which the region bounds. The
            limits in `velocity=` apply to all the other entries.
        m: the number of inputs.
        size: the length of x, by default 2n.

    ```python
    import jax.numpy as jnp
    import cbfjax as cj

    def pendulum(x, u):  # with a motor that lags
        return jnp.array([x[1], jnp.sin(x[0]) + x[2], (u[0] - x[2]) / 0.1])

    system = cj.systems.from_ode(pendulum, n=1, m=1, size=3)
    assert system.derivative([0, 2, 0], [1]).tolist() == [2, 0, 10]
    ```
    """
    n, m = whole_number("n", n), whole_number("m", m)
    size = 2 * n if size is None else whole_number("size", size, least=n)
    UserFunction(ODE_FUNCTION, f)
    check_arity(ODE_FUNCTION, f, 2, "x is the whole state, and u the input.")
    try:
        check_indices(ODE_FUNCTION, f, f"x has size = {size} numbers, and u has m = {m}.", size, m)
        shape = jax.eval_shape(lambda x, u: jnp.asarray(f(x, u)), np.zeros(size), np.zeros(m)).shape
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{ODE_FUNCTION} must be written with jax.numpy, and with jnp.where in place of if."
        ) from error
    if shape != (size,):
        raise ValueError(
            f"{ODE_FUNCTION} must return the rate of each of x's {size} entries, got shape {shape}."
        )
    return _FromOde(dated(ODE_FUNCTION, f, np.zeros(size), np.zeros(m)), n, m, size)
