"""What rounding does to a position far from the origin."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._geometry import Region
from .stopping import Stopping

_LEAST_STAND_OFF = 2.0  # in roundings, since the guard may use half of it
_MOST_ROUNDING = 4.0  # in stand-offs, for a region that a shift of the origin would mend
_FAR_OFF = 10.0  # in sizes of the region


def rounding_at(q: Any) -> Any:
    """A bound on the rounding error of a clearance at the position `q`."""
    return 8 * float(jnp.finfo(q.dtype).eps) * abs(q).sum()


def resolved_at(stopping: Stopping, q: Array) -> Stopping:
    """With a stand-off that rounding at `q` cannot use up."""
    least = _LEAST_STAND_OFF * rounding_at(lax.stop_gradient(q)) * stopping.brake.gamma
    return stopping._replace(epsilon=jnp.maximum(stopping.epsilon, least))


def needs_float64(region: Region, stand_off: float) -> bool:
    """Whether a region lies too far from the origin for float32."""
    most, farthest = _MOST_ROUNDING * stand_off, np.abs(np.asarray(region.offsets)).max()
    if rounding_at(np.full(region.dim, farthest, np.float32)) <= most:
        return False  # This spares most regions the programs that find their bounds.
    lower, upper = region.bounds
    nearest = np.clip(0, lower, upper).astype(np.float32)
    is_far = np.abs(nearest).max() > _FAR_OFF * np.max(upper - lower)
    return bool(is_far and rounding_at(nearest) > most)
