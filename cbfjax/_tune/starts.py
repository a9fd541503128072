"""Initial states that mean the same for every γ and ε."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._arrays import Numeric, as_float
from .._geometry import cell_faces, inscribed_ball
from .._safe_set import SafeSet
from .._safe_set.proposals import Pieces, pieces_of
from .._safe_set.sampling import draw_state


class Starts(NamedTuple):
    """States; and, if they were drawn here, a deep point of each one's cell and its depth."""

    states: Array
    centres: Array | None = None
    depths: Array | None = None
    pieces: Pieces | None = None  # to draw from again, if more than the walls can rule a state out
    moving: bool = False  # always draw again, from the whole safe set

    def take(self, rows: Array | np.ndarray | slice) -> "Starts":
        states, centres, depths = jax.tree.map(lambda column: column[rows], self[:3])
        return Starts(states, centres, depths, *self[3:])

    def cycled(self, count: int) -> "Starts":
        return self.take(jnp.arange(count) % len(self.states))

    def within(self, safe_set: SafeSet) -> Array:
        """Drawn states, each moved toward its cell's centre just far enough to be safe."""
        if self.centres is None or self.depths is None:
            return self.states
        share = jnp.minimum(safe_set.epsilon / safe_set.gamma / self.depths, 1)
        return self.states + share[:, None] * (self.centres - self.states)

    def cleared(self, safe_set: SafeSet, x: Array, key: PRNGKeyArray) -> Array:
        """`x`, or another state if constraints, obstacles or the uncertainty's margins bar it."""
        if self.pieces is None:
            return x
        states = lax.stop_gradient(safe_set._states())
        drawn = draw_state(states, self.pieces, key).astype(x.dtype)
        options = jnp.stack([x, safe_set._layout.at_rest(drawn), drawn])
        allowed = jax.vmap(states.barrier)(lax.stop_gradient(options[:2])) >= 0
        return options[jnp.argmax(jnp.append(allowed & jnp.logical_not(self.moving), True))]


def split_starts(
    safe_set: SafeSet, x0: Numeric | None, key: PRNGKeyArray, training: int, held_out: int
) -> tuple[Starts, Starts]:
    """States to train on, and others to report on."""
    n, size = safe_set.region.dim, safe_set._layout.size
    if x0 is not None:
        states = as_float("x0", x0)
        if states.ndim != 2 or states.shape[1] != size or len(states) < 2:
            raise ValueError(
                f"x0 must have shape (count, {size}) with count >= 2, since a quarter is held "
                f"out; got {states.shape}."
            )
        starts, held_out = Starts(jax.random.permutation(key, states)), max(1, len(states) // 4)
    elif not safe_set._backup.is_straight:
        drawn = safe_set._layout.at_rest(safe_set.sample(key, training + held_out))
        starts = Starts(drawn, pieces=pieces_of(safe_set.region))
    else:
        # These positions fill the region whatever the filter's own γ, ε and speed limits are.
        whole = SafeSet(safe_set.region, 1.0, 1e-9)
        drawn = whole._layout.at_rest(whole.sample(key, training + held_out))
        faces = cell_faces(whole.region)
        cells = jax.vmap(lambda x: jnp.argmax(whole._states().cell_levels(x)))(drawn)
        balls = [
            inscribed_ball(*np_faces) for np_faces in zip(*map(np.asarray, faces), strict=True)
        ]
        centres, depths = (
            jnp.asarray(np.array(part), drawn.dtype) for part in zip(*balls, strict=True)
        )
        barred = safe_set.constraints or safe_set._bounds is not None
        barred = barred or safe_set._spread is not None
        pieces = pieces_of(safe_set.region) if barred else None
        starts = Starts(drawn, jnp.pad(centres[cells], ((0, 0), (0, n))), depths[cells], pieces)
    return starts.take(slice(held_out, None)), starts.take(slice(held_out))
