"""The last few readings of a sensor."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays import duration
from .obstacles import Obstacles

_MOST_READINGS = 256


class Memory(eqx.Module):
    """Keeps what was seen for `seconds`, so that one lost reading opens no gap.

    Each reading ages as it waits. Of scans, the robot keeps within all, and may travel as the one
    with the fewest lost beams allows. Of distance fields, only the newest is kept.

    Args:
        first: the first reading. Later ones are of its kind and count: see `Obstacles.padded`.
        dt: the seconds between updates.

    ```python
    import cbfjax as cj

    memory = cj.Memory(cj.Obstacles([[1.0, 2.0]], 0.3, speed=1.0), seconds=0.2, dt=0.1)
    memory = memory.update(cj.Obstacles([[0.0, 0.0]], 0.0, mask=False))  # the detector missed it
    assert abs(memory.obstacles.radii.max() - 0.4) < 1e-6
    ```
    """

    readings: tuple[Obstacles, ...]  # the newest first
    dt: float = eqx.field(static=True)

    def __init__(self, first: Obstacles, seconds: float, dt: float) -> None:
        if not isinstance(first, Obstacles):
            raise ValueError(f"first must be cbfjax.Obstacles, got {first!r}.")
        self.dt = duration("dt", dt)
        earlier = math.ceil(duration("seconds", seconds) / self.dt - 1e-9)
        if earlier >= _MOST_READINGS:
            raise ValueError(f"A memory holds {_MOST_READINGS} readings at most: lower seconds.")
        self.readings = (first, *[first._with("fields", None)] * earlier)

    @jax.jit
    def update(self, seen: Obstacles | None) -> "Memory":
        """The memory `dt` later. With None, for no reading at all, it ages and forgets nothing."""
        readings = tuple(one._later(self.dt) for one in self.readings)
        if seen is not None:
            if not isinstance(seen, Obstacles) or _form(seen) != _form(readings[0]):
                raise ValueError("Each reading must have the count and kind of the first.")
            readings = seen, readings[0]._with("fields", None), *readings[1:-1]
        return eqx.tree_at(lambda memory: memory.readings, self, readings)

    @property
    @jax.jit
    def obstacles(self) -> Obstacles:
        """All that it holds, to pass to a filter."""
        readings = self.readings
        if readings[0].unseen is not None:
            unseen = jnp.stack([one.unseen for one in readings])  # type: ignore[misc]
            best = jnp.argmin(jnp.sum(jnp.any(unseen != 0, axis=2), axis=1))
            readings = tuple(
                one._with("unseen", (best == i) * unseen[i]) for i, one in enumerate(readings)
            )
        return functools.reduce(Obstacles.__or__, readings)


def _form(obstacles: Obstacles) -> tuple:
    return jax.tree.structure(obstacles), [leaf.shape for leaf in jax.tree.leaves(obstacles)]
