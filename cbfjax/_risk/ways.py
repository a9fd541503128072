"""The ways in which a run can fail, and its room in each.

The least margin alone would hide every wall but the nearest, so each wall, obstacle and side of the
speed limits has a column. The first column of a limit is its least room of all, as in `Outcome`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._geometry import Region, cell_faces, nearby_cells
from .._geometry.lookup import padded_rows
from .._linalg import norm
from .._sides import Sides
from .._simulate.experiment import Experiment
from .._simulate.loop import Sample, Setting

_MOST = 32  # columns for each of walls, clearances and speeds; any more share them in turn

Rooms = tuple[Float[Array, " margins"], Float[Array, " speeds"]]


class Ways(NamedTuple):
    """The least room in each way, among the samples at which it fell; and the latest room."""

    approach: Rooms
    latest: Rooms

    @staticmethod
    def at_start(experiment: Experiment, setting: Setting, x0: Array) -> "Ways":
        shapes = jax.eval_shape(lambda: _rooms(experiment, setting, jnp.zeros((), x0.dtype), x0))
        far = jax.tree.map(lambda one: jnp.full(one.shape, jnp.inf, x0.dtype), shapes)
        return Ways(far, jax.tree.map(jnp.negative, far))

    def after(self, experiment: Experiment, setting: Setting, sample: Sample) -> "Ways":
        def nearer(approach: Array, latest: Array, now: Array) -> Array:
            fell = (now < latest) | (sample.span == 0)
            return jnp.where(fell, jnp.fmin(approach, now), approach)

        margins, speeds = _rooms(experiment, setting, sample.t, sample.x)
        # A person may touch a robot at rest, and that is no way to fail.
        rooms = jnp.maximum(margins, jnp.min(sample.promised)), speeds
        return Ways(jax.tree.map(nearer, self.approach, self.latest, rooms), rooms)

    def columns(self, least: Float[Array, " 2"]) -> tuple[Array, ...]:
        return tuple(jnp.append(*both) for both in zip(least, self.approach, strict=True))


def _rooms(experiment: Experiment, setting: Setting, t: Array, x: Array) -> Rooms:
    safe_set, layout = experiment.at(setting.feed, t).filt.safe_set, experiment.layout
    states = safe_set._states().seeing(None if setting.scene is None else setting.scene(t))

    def of_robot(x: Array) -> tuple[Array, Array, Array]:
        q, v = layout.split(x)
        sides = Sides.traced(safe_set.velocity, v)
        walls = _walls(safe_set.region, layout.position(q))
        clearances = jnp.concatenate([jnp.zeros(0, q.dtype), *states.clearances(q, v)])
        return walls, clearances, sides.available - sides.used(v)

    walls, clearances, speeds = map(jnp.ravel, experiment.for_each_robot(of_robot)(x))
    if experiment.radius is not None:
        places, radii = x[:, : layout.dim], jnp.broadcast_to(experiment.radius, len(x))
        first, second = np.triu_indices(len(x), 1)
        gaps = norm(places[first] - places[second]) - radii[first] - radii[second]
        clearances = jnp.append(clearances, gaps)
    return jnp.append(_folded(walls), _folded(clearances)), _folded(speeds)


def _folded(rooms: Array) -> Array:
    if len(rooms) <= _MOST:
        return rooms
    padded = jnp.pad(rooms, (0, -len(rooms) % _MOST), constant_values=jnp.inf)
    return jnp.min(padded.reshape(-1, _MOST), axis=0)


def _walls(region: Region, q: Array) -> Array:
    """The heights over the faces of the cell that holds q best, and +∞ for other walls."""
    normals, offsets = cell_faces(region)
    rows = jnp.asarray(padded_rows(region.cells))
    if (listed := nearby_cells(region, q)) is not None:
        normals, offsets, rows = normals[listed], offsets[listed], rows[listed]
    heights = jnp.sum(normals * q[None, None], axis=2) + offsets
    if len(region.cells) == 1:
        return heights[0]
    best, columns = jnp.argmax(jnp.min(heights, axis=1)), np.arange(min(len(region.offsets), _MOST))
    is_own = rows[best][:, None] % _MOST == columns[None]
    return jnp.min(jnp.where(is_own, heights[best][:, None], jnp.inf), axis=0)
