"""Between the filter and the robot: commands that get lost, and actuators that lag."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._filter.call import acting_after
from .._stopping.lag import respond
from .._systems.base import input_for
from .._systems.ode import Ode
from .experiment import Experiment
from .motion import Plant, Transient

_LAG_STREAM, _LOSS_STREAM = 2**19, 2**19 + 1  # of a robot's key, apart from its disturbance's


class Actuators(NamedTuple):
    acting: Float[Array, " m"]
    modelled: Array | None  # `acting` as a filter that is designed for a lag has it
    last: Float[Array, " m"]  # the last command that arrived
    lost: Int[Array, ""]  # since then


def settled(experiment: Experiment, x0: Array) -> Actuators | None:
    """At the start, the robot is not accelerating."""
    filt, world = experiment.filt, experiment.world
    if not (world.lag or world.missed or filt._lag):
        return None
    if isinstance(filt.system, Ode):  # No input need hold it still, so its backup's stands in.
        u = filt.brake(x0)
    else:
        u = input_for(*filt.system.affine(x0), jnp.zeros(filt.system.layout.n, x0.dtype))
    modelled = None if filt._lag is None else jnp.broadcast_to(u, filt._lag.acting_shape)
    return Actuators(u, modelled, u, jnp.full((), world.missed, jnp.int32))  # The first arrives.


def delivered(
    experiment: Experiment,
    index: Array,
    key: PRNGKeyArray,
    now: Actuators,
    u: Array,
    acting: Array | None,
) -> Actuators:
    """`last` becomes `u`, unless that is lost. The sender knows which."""
    world, key = experiment.world, jax.random.fold_in(jax.random.fold_in(key, _LOSS_STREAM), index)
    lost = (now.lost < world.missed) & (jax.random.uniform(key, (), u.dtype) < world.missed_chance)
    if acting is not None and now.modelled is not None and acting.ndim == 2:
        now = now._replace(modelled=now.modelled.at[1].set(acting[1]))  # the smoothed command
    return now._replace(last=jnp.where(lost, now.last, u), lost=jnp.where(lost, now.lost + 1, 0))


def lagging(
    experiment: Experiment, t: Array, span: Array, plant: Plant, now: Actuators, held: Array
) -> tuple[Plant, Actuators]:
    """The plant during a hold of this command, and the actuators after it."""
    if now.modelled is not None:
        now = now._replace(modelled=acting_after(experiment.filt, now.modelled, held))
    if experiment.world.lag is None:
        return plant, now
    times = draw_lag(*experiment.world.lag, plant.force_key, held.dtype)
    transient = Transient(now.acting - held, times, t, span / experiment.substeps)
    return plant._replace(transient=transient), now._replace(
        acting=respond(now.acting, held, times, span)[0]
    )


def draw_lag(lower: Array, upper: Array, force_key: PRNGKeyArray, dtype: DTypeLike) -> Array:
    key = jax.random.fold_in(force_key, _LAG_STREAM)
    return lower + (upper - lower) * jax.random.uniform(key, lower.shape, dtype)
