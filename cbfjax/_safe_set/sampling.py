"""Uniform samples of a safe set, by rejection.

The map (q, z) → (q, γ(z − q)) has a constant Jacobian, so a uniform q and a uniform look-ahead
point z in one cell give a uniform state. Where speed limits leave fewer velocities than the cell
leaves points z, v is drawn from the limits instead. A state in several cells counts for the first.
A bounded brake stops beyond q + v/γ, so the same draws cover its states too.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import cast, is_traced
from .._backups.base import States
from .._linalg import vecmat
from .._solvers.extent import bounding_box
from .proposals import Pieces

_MOST_TRIES = 100_000
_BATCH = 64  # states that wait for one another's last try
EMPTY_MESSAGE = (
    "Could not draw a state from the safe set: it is empty or nearly so. No cell may be deeper "
    "than epsilon/gamma, or the constraints may leave no room; lower epsilon or raise gamma."
)


def sample_states(
    safe_set: States, pieces: Pieces, key: PRNGKeyArray, count: int
) -> Float[Array, "count 2n"]:
    states = _draw_many(safe_set, pieces, key, jnp.arange(count))
    if not is_traced(states) and np.isnan(states).any():
        raise ValueError(EMPTY_MESSAGE)
    return states


@jax.jit
def _draw_many(safe_set: States, pieces: Pieces, key: PRNGKeyArray, indices: Array) -> Array:
    def one(index: Array) -> Array:
        return draw_state(safe_set, pieces, jax.random.fold_in(key, index))

    # Whole batches only, so that the sampler is compiled once.
    count = len(indices)
    if count <= _BATCH:
        return jax.vmap(one)(indices)
    return lax.map(one, jnp.pad(indices, (0, -count % _BATCH)), batch_size=_BATCH)[:count]


def draw_state(
    safe_set: States, pieces: Pieces, key: PRNGKeyArray, others: Sequence[States] = ()
) -> Float[Array, " 2n"]:
    """One uniform state, which is in the `others` too, or NaN if none was found."""
    n, dtype = pieces.lower.shape[1], safe_set.cells.offsets.dtype
    safe_set, pieces = lax.stop_gradient(cast((safe_set, pieces), dtype))
    gamma, layout = safe_set.stopping.brake.gamma, safe_set.stopping.layout
    slowest, fastest = _velocity_boxes(safe_set, pieces.upper - pieces.lower)
    by_velocity = jnp.sum(jnp.log(fastest - slowest), axis=1)
    by_look_ahead = pieces.log_volumes + n * jnp.log(gamma)
    if not (is_straight := safe_set.backup.is_straight):
        by_look_ahead += jnp.inf
    weights = pieces.log_volumes + jnp.minimum(by_velocity, by_look_ahead)
    thresholds = jnp.cumsum(jax.nn.softmax(weights))

    def point_in(cell: Array, draws: Array) -> Array:
        piece = jnp.searchsorted(pieces.ends, cell.astype(dtype) + draws[0])
        in_simplex = jnp.diff(jnp.sort(draws[1:]), prepend=jnp.zeros(1, dtype))
        weights = jnp.where(pieces.is_simplex > 0, in_simplex, draws[1:])
        return pieces.corners[piece] + vecmat(weights, pieces.edges[piece])

    def attempt(carry: tuple) -> tuple:
        draws = jax.random.uniform(jax.random.fold_in(key, carry[2]), (n + layout.n + 3,), dtype)
        cell = jnp.minimum(jnp.searchsorted(thresholds, draws[0]), len(thresholds) - 1)
        q = point_in(cell, draws[1 : n + 2])
        v = slowest[cell] + draws[n + 3 :] * (fastest[cell] - slowest[cell])
        if is_straight:
            toward = gamma * (point_in(cell, draws[n + 2 :]) - q)
            v = jnp.where(by_velocity[cell] < by_look_ahead[cell], v, toward)
        state = layout.join(layout.facing(q, jnp.pi * (2 * draws[n + 2] - 1)), v)
        holds = safe_set.cell_levels(state) >= 0
        found = (
            holds[cell]
            & (jnp.argmax(holds).astype(cell.dtype) == cell)
            & (safe_set.shared_level(state) >= 0)
        )
        for other in cast(others, dtype):
            found &= other.barrier(state) >= 0
        return state, found, carry[2] + 1

    state, found, _ = lax.while_loop(
        lambda carry: ~carry[1] & (carry[2] < _MOST_TRIES),
        attempt,
        (jnp.zeros(layout.size, dtype), False, 0),
    )
    return jnp.where(found, state, jnp.nan)


def _velocity_boxes(safe_set: States, widths: Float[Array, "cells n"]) -> tuple[Array, Array]:
    """For each cell, a box around the velocities that can stop in it."""
    brake, n = safe_set.stopping.brake, safe_set.stopping.layout.n
    if not safe_set.backup.is_straight:  # The way may cross many cells.
        widths = jnp.full((len(widths), n), jnp.inf, widths.dtype)
    slowest, fastest = -brake.gamma * widths, brake.gamma * widths
    boxes = [bounding_box(limits, n) for limits in safe_set.drawn_within]
    boxes = [(lower[None], upper[None]) for lower, upper in boxes]
    if brake.limits is not None:
        lower, upper = bounding_box(brake.limits, n)
        boxes.append((-jnp.sqrt(2 * upper[None] * widths), jnp.sqrt(-2 * lower[None] * widths)))
    for lower, upper in boxes:
        slowest, fastest = jnp.maximum(slowest, lower), jnp.minimum(fastest, upper)
    return slowest, fastest
