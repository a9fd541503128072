"""The costs that have a name."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import UserFunction
from .._linalg import matmul
from .._systems.base import System

_RIDGE = 1e-4  # of the mean weight, for motors that share a joint


class InertiaCost(eqx.Module):
    """Gauss's principle: the least Δv̇ᵀMΔv̇, which is how a frictionless surface pushes back.

    With M v̇ + bias = Bu it is ΔuᵀBᵀG₂Δu, so it needs no dynamics beyond those of the rows.
    """

    def matrix(self, system: System, gain: Float[Array, "n m"]) -> Float[Array, "m m"]:
        gears, m = system._gears, system.m
        weights = gain if gears is None else matmul(jnp.asarray(gears.T, gain.dtype), gain)
        # On the scale of the plain cost, so that the gains mean what they did.
        identity = jnp.eye(m, dtype=gain.dtype)
        mean = jnp.sum(weights * identity) / m
        weights = (weights + weights.T) / (2 * jnp.where(mean > 0, mean, 1))
        return (
            weights + jnp.where(mean > 0, _RIDGE * (m > system.n), 1).astype(gain.dtype) * identity
        )


def as_cost(
    cost: Callable[..., object] | str | UserFunction | InertiaCost | None, system: System
) -> UserFunction | InertiaCost | None:
    if isinstance(cost, str):
        if cost != "inertia":
            raise ValueError(f'cost must be "inertia" or a function, got {cost!r}.')
        if isinstance(system, System) and system._gears is None and system.m != system.n:
            raise ValueError(
                'cost="inertia" needs a force on each axis, or a robot from a file. Give this '
                "system's cost as a function."
            )
        return InertiaCost()
    if cost is None or isinstance(cost, UserFunction | InertiaCost):
        return cost
    return UserFunction("cost", cost)
