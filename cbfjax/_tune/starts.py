"""Initial states that mean the same for every γ and ε."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import as_float
from .._geometry import cell_faces, inscribed_ball
from .._safe_set import SafeSet


class Starts(NamedTuple):
    """States; and, if they were drawn here, a deep point of each one's cell and its depth."""

    states: Array
    centres: Array | None = None
    depths: Array | None = None

    def take(self, rows: Any) -> "Starts":
        return jax.tree.map(lambda column: column[rows], self)

    def within(self, safe_set: SafeSet) -> Array:
        """Drawn states, each moved toward its cell's centre just far enough to be safe."""
        if self.centres is None or self.depths is None:
            return self.states
        share = jnp.minimum(safe_set.epsilon / safe_set.gamma / self.depths, 1)
        return self.states + share[:, None] * (self.centres - self.states)


def split_starts(
    safe_set: SafeSet, x0: Any, key: PRNGKeyArray, training: int, held_out: int
) -> tuple[Starts, Starts]:
    """States to train on, and others to report on."""
    n = safe_set.region.dim
    if x0 is not None:
        states = as_float("x0", x0)
        if states.ndim != 2 or states.shape[1] != 2 * n or len(states) < 2:
            raise ValueError(
                f"x0 must have shape (count, {2 * n}) with count >= 2, since a quarter is held "
                f"out; got {states.shape}."
            )
        starts, held_out = Starts(jax.random.permutation(key, states)), max(1, len(states) // 4)
    else:
        # These positions fill the region whatever the filter's own γ, ε and speed limits are.
        whole = SafeSet(safe_set.region, 1.0, 1e-9)
        drawn = whole.sample(key, training + held_out).at[:, n:].set(0)
        faces = cell_faces(whole.region)
        cells = jax.vmap(lambda x: jnp.argmax(whole._states().cell_levels(x)))(drawn)
        balls = [
            inscribed_ball(*np_faces) for np_faces in zip(*map(np.asarray, faces), strict=True)
        ]
        centres, depths = (
            jnp.asarray(np.array(part), drawn.dtype) for part in zip(*balls, strict=True)
        )
        starts = Starts(drawn, jnp.pad(centres[cells], ((0, 0), (0, n))), depths[cells])
    return starts.take(slice(held_out, None)), starts.take(slice(held_out))
