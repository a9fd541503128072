"""A filter's freedom in a user's terms: how quickly it lets the robot cross its region."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import cast
from .._filter import SafetyFilter
from .._filter.filter import with_safe_set
from .._geometry import cell_boxes, cell_faces, inscribed_ball
from .._limits import Limits, room
from .._simulate import Uncertainty
from .._simulate.experiment import Experiment, plan
from .._simulate.loop import Progress, Setting, advance, start
from .._simulate.present import at_present
from .._systems.base import System, input_for

_RUN_UP = 0.1  # of the line, behind the start
_ARRIVED = 0.01  # of the line, short of where the robot ends
_SAMPLES, _MOST_LEGS = 256, 200  # a flight is simulated in legs, since its length is not known
_CONTINUOUS_STEP = 0.002
_RESPONSE = 10  # samples, in which the policy would cover the line or stop a sideways drift
_SHARES = np.geomspace(1e-6, 1, 140)


class Flight(NamedTuple):
    """From rest at full effort, along a line that meets a wall after `length`."""

    ts: np.ndarray
    distances: np.ndarray  # the farthest so far
    top_speed: float
    length: float

    def time_to(self, distance: float) -> float:
        finish = distance - _ARRIVED * self.length
        return float(np.interp(finish, self.distances, self.ts)) if finish > 0 else np.inf

    @property
    def reach(self) -> float:
        return min(float(self.distances[-1]), self.length)

    @property
    def cost(self) -> float:
        """Its seconds, raised so that stopping short of the wall is a loss and not a saving."""
        return self.time_to(self.reach) * (self.length / max(self.reach, 1e-9 * self.length)) ** 2


class _FullEffort(eqx.Module):
    system: System
    inputs: Limits | None
    push: Array
    damping: Array

    def __call__(self, t: Array, x: Array) -> Array:
        model, steadying = self.system.affine(x), -self.damping * self.system.layout.split(x)[1]
        steady = input_for(*model, steadying)
        step = input_for(*model, steadying + self.push) - steady
        us = steady[None] + _SHARES.astype(x.dtype)[:, None] * step[None]
        # The least that passes the limits, which the filter trims with hardly a change of heading.
        return us[jnp.argmax((jax.vmap(room, (None, 0))(self.inputs, us) < 0).at[-1].set(True))]


def cross(filt: SafetyFilter) -> Flight:
    """Along the longest axis of the largest cell, in the model, with only the walls in the way."""
    region, layout = filt.safe_set.region, filt.system.layout
    lower, upper = cell_boxes(region)
    cell = np.argmax(np.prod(upper - lower, axis=1))
    normals, offsets = (np.asarray(part[cell], float) for part in cell_faces(region))
    centre = inscribed_ball(normals, offsets)[0]
    slopes = normals / (normals @ centre + offsets)[:, None]
    behind, ahead = 1 / slopes.max(axis=0), -1 / slopes.min(axis=0)
    axis = np.argmax(behind + ahead)
    along, width = np.eye(region.dim)[axis], behind[axis] + ahead[axis]
    first, length = centre + (_RUN_UP * width - behind[axis]) * along, (1 - _RUN_UP) * width

    step = filt.dt or _CONTINUOUS_STEP
    push, damping = width * along / (_RESPONSE * step) ** 2, (1 - along) / (_RESPONSE * step)
    policy = _FullEffort(filt.system, filt.inputs, jnp.asarray(push), jnp.asarray(damping))
    world, lag = Uncertainty(), filt.uncertainty and filt.uncertainty.lag
    world = eqx.tree_at(lambda one: one.lag, world, lag, is_leaf=lambda leaf: leaf is None)
    walls, t1 = with_safe_set(filt, constraints=()), _MOST_LEGS * _SAMPLES * step
    experiment = plan(walls, policy, t1, step=step, uncertainty=world)
    xs = np.asarray(layout.join(first, 0 * first))[None]
    experiment = at_present(experiment, xs[0].shape, jax.typeof(xs).dtype)
    setting, progress = jax.jit(start)(experiment, xs[0], jax.random.key(0))
    for number in range(_MOST_LEGS):
        progress, leg = jax.device_get(_fly(experiment, setting, progress, number))
        xs, gain = np.concatenate([xs, leg]), leg[-1, axis] - xs[-1, axis]
        if not gain > 1e-4 * length or leg[-1, axis] - first[axis] > length:
            break
    distances = np.fmax.accumulate(xs[:, axis] - first[axis])
    top_speed = np.nanmax(np.abs(layout.split(xs)[1][distances <= length, axis]))
    return Flight(step * np.arange(len(xs)), distances, float(top_speed), float(length))


@jax.jit
def _fly(experiment: Experiment, setting: Setting, progress: Progress, leg: int) -> tuple:
    def step(progress: Progress, index: Array) -> tuple[Progress, Array]:
        progress = advance(cast(experiment, progress.x.dtype), setting, progress, index)[0]
        return progress, progress.x

    return jax.lax.scan(step, progress, leg * _SAMPLES + jnp.arange(_SAMPLES, dtype=jnp.int32))
