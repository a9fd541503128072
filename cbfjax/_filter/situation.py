"""Everything that one filter call needs, as plain arrays."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._limits import Limits
from .gains import Gains


class Situation(eqx.Module):
    x: Float[Array, " 2n"]
    drift: Float[Array, " n"]  # f₂(x)
    gain: Float[Array, "n m"]  # G₂(x)
    cost_p: Array  # the input costs ½ uᵀPu + qᵀu; a flat P is a diagonal
    cost_q: Float[Array, " m"]
    normals: Float[Array, "cells faces n"]
    offsets: Float[Array, "cells faces"]
    gamma: Float[Array, ""]
    epsilon: Float[Array, ""]
    gains: Gains
    velocity: Limits | None
    speed_reserve: Float[Array, ""]
    inputs: Limits | None
    dt: float = eqx.field(static=True)  # 0 in continuous time
    drifts: bool = eqx.field(static=True)  # whether the acceleration changes during a hold

    @property
    def v(self) -> Float[Array, " n"]:
        return self.x[len(self.drift) :]

    @property
    def alpha_floor(self) -> Float[Array, ""]:
        return jnp.minimum(self.gains.alpha_min, 1 / self.dt) if self.dt else self.gains.alpha_min


def brake_rate(gamma: Array, dt: float) -> Array:
    """κ such that v̇ = −κv, held for `dt`, leaves the look-ahead point where it is."""
    return 1 / (1 / gamma + dt / 2)


def is_too_coarse(gamma: Any, dt: float) -> Any:
    """Whether γ·dt is above 2 by more than float32's rounding."""
    return gamma * dt > 2 * (1 + 2e-7)
