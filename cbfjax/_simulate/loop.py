"""One run as a machine: `start` it, then `advance` it a sample at a time.

Callers own the loop, so that they can keep every sample, fold them, or checkpoint them. For a
fleet, whatever belongs to a robot has one row for each.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._arrays import Numeric, cast, shaped
from .._chunks import ChunkFilter
from .._filter.call import call_filter
from .._filter.kernel import as_kernel
from .._filter.pending import predict
from .._fleet.fleet import Fleet, call_fleet
from .._limits import trim
from .._obstacles.obstacles import Obstacles
from .._setpoint.runs import centred, driven
from .._setpoint.smoothing import window_around
from .._status import is_failure
from .._uncertainty import draw_plant, measure, sense
from .actuators import Actuators, delivered, lagging, settled
from .chunks import Playing, asked, first_playing, played
from .contacts import Nearness, nearness_along
from .draws import Values
from .experiment import Experiment
from .feed import Feed
from .motion import Feedback, Motion, Plant, integrate, solve_adaptively, step_plant, watch
from .scene import Scene

_SENSOR = 2**20  # a stream of a hold's key that no policy is likely to draw from


class Sample(NamedTuple):
    """One instant, and the worst of the `span` seconds that follow it."""

    t: Float[Array, ""]
    span: Float[Array, ""]
    x: Float[Array, " 2n"]
    u_nom: Float[Array, " m"]
    u: Float[Array, " m"]
    status: Int[Array, ""]
    margin: Float[Array, ""]
    speed_room: Float[Array, ""]
    unsolved: Bool[Array, ""]  # the filter failed, here or at a stage of the integrator
    # These are None for a filter that has no guard.
    guard: Float[Array, ""] | None
    nearest: Int[Array, ""] | None
    nearness: Nearness | None

    @property
    def promised(self) -> Float[Array, ""]:
        """The least of the margins and clearances that make a run unsafe below 0."""
        if self.nearness is None:
            return self.margin
        return jnp.minimum(self.margin, self.nearness.promised)


class Setting(NamedTuple):
    """What stays the same through a run."""

    plant: Plant
    scene: Scene | None
    step_key: PRNGKeyArray
    solved: tuple[Array, Array] | None  # the adaptive solution: states, and seconds unsolved
    values: Values  # of the drawn parameters
    feed: Feed | None = None


class Progress(NamedTuple):
    x: Float[Array, " 2n"]
    memory: PyTree  # the policy's state; beside it, a set-point filter's window
    queue: Float[Array, "delay m"]
    actuators: Actuators | None
    inner: PyTree = None  # the state of a stateful plant


class _Command(NamedTuple):
    u_nom: Array
    u: Array
    status: Array
    guard: Array | None
    nearest: Array | None
    acting: Array | None = None
    after: Array | None = None  # the next state, where no held input leads to it exactly


def start(experiment: Experiment, x0: Array, key: PRNGKeyArray) -> tuple[Setting, Progress]:
    experiment = experiment.with_values(values := experiment.draw(key, x0.dtype))
    world, each = experiment.world, experiment.for_each_robot
    plant_key, force_key, policy_key, step_key = streams(experiment, x0, key)
    system = None
    if world.plant is not None or world.spread:
        drawn = each(functools.partial(draw_plant, world, experiment.filt.system))(plant_key)
        system = cast(drawn, x0.dtype)
    memory = cast(experiment.policy._start(policy_key, x0), x0.dtype)
    if experiment.guard is not None:
        memory = memory, window_around(experiment.guard, x0)
    if experiment.follower is not None:
        memory = first_playing(experiment.follower, experiment.policy, memory, x0)
    scene, feed = experiment.scene_of(key), experiment.feed_of(key)
    setting = Setting(Plant(system, force_key), scene, step_key, None, values, feed)
    if not experiment.substeps:
        feedback = _feedback(experiment, setting, memory)
        setting = setting._replace(solved=solve_adaptively(experiment, setting.plant, x0, feedback))
    inner = None if experiment.plant is None else each(experiment.plant.init)(plant_key, x0)
    queue = each(functools.partial(_first_queue, experiment))(x0)
    if "delay" in values:
        queue = jnp.roll(queue, _oldest(experiment, values, queue.shape[-2]), axis=-2)
    return setting, Progress(
        x0, memory, queue, each(functools.partial(settled, experiment))(x0), inner
    )


def streams(experiment: Experiment, x0: Array, key: PRNGKeyArray) -> tuple[PRNGKeyArray, ...]:
    """The keys of each robot's plant and forces, of the policy's start, and of the samples."""
    plant_key, force_key, policy_key, step_key = jax.random.split(key, 4)
    if experiment.radius is not None:
        plant_key, force_key = (jax.random.split(one, len(x0)) for one in (plant_key, force_key))
    return plant_key, force_key, policy_key, step_key


def _oldest(experiment: Experiment, values: Values, longest: int) -> Array | int:
    """The place in the queue of the input that acts next. The queue fits the longest delay."""
    if "delay" not in values:
        return 0
    return longest - jnp.round(values["delay"] / experiment.period).astype(jnp.int32)


def _first_queue(experiment: Experiment, x0: Array) -> Array:
    filt, waiting = experiment.filt, round(experiment.world.delay / experiment.period)
    if not (filt._delay and waiting):
        return jnp.zeros((waiting, filt.system.m), x0.dtype)

    def brake(x: Array, _: None) -> tuple[Array, Array]:
        u = trim(filt.inputs, filt.brake(x))
        return predict(filt, x, u[None]), u

    return lax.scan(brake, x0, length=waiting)[1]


def advance(
    experiment: Experiment, setting: Setting, progress: Progress, index: Int[Array, ""]
) -> tuple[Progress, Sample]:
    experiment = experiment.with_values(setting.values)
    (x, memory, queue, actuators, inner), each = progress, experiment.for_each_robot
    t = experiment.time(index, x.dtype)
    span = experiment.span(index, x.dtype)
    noise_key, policy_key = jax.random.split(jax.random.fold_in(setting.step_key, index))
    if experiment.radius is not None:
        noise_key = jax.random.split(noise_key, len(x))
    sense = None if experiment.plant is None else experiment.plant.sense
    sensed = x if sense is None else shaped("sense(state)", each(sense)(inner), x.shape)
    seen = each(functools.partial(measure, experiment.world))(sensed.astype(x.dtype), noise_key)
    foreseen = min(queue.shape[-2], experiment.filt._delay)
    pending = queue[..., -foreseen:, :] if foreseen else None
    acting = actuators and actuators.modelled
    command, memory = _control(experiment, setting, t, seen, memory, policy_key, pending, acting)
    applied, plant = command.u, setting.plant
    if actuators is not None:
        deliver = each(functools.partial(delivered, experiment, index))
        actuators = deliver(plant.force_key, actuators, applied, command.acting)
        applied = actuators.last
    if queue.shape[-2]:
        newest, oldest = applied[..., None, :], _oldest(experiment, setting.values, queue.shape[-2])
        queue = queue if foreseen else jnp.where(index == 0, newest, queue)
        queue = jnp.concatenate([queue, newest], axis=-2)
        applied, queue = queue[..., oldest, :], queue[..., 1:, :]
    if actuators is not None:
        plant, actuators = each(functools.partial(lagging, experiment, t, span))(
            plant, actuators, applied
        )

    if experiment.plant is not None:
        move = each(functools.partial(step_plant, experiment, t, span))
        inner, motion = move(plant, inner, x, applied)
    elif setting.solved is None:
        feedback = _feedback(experiment, setting, memory)
        move = each(lambda plant, x, u: integrate(experiment, plant, x, feedback, u, t, span))
        motion = move(plant, x, applied)
    else:
        states, seconds_lost = setting.solved
        following = jnp.minimum(index + 1, len(states) - 1)
        end, lost = states[following], seconds_lost[following] - seconds_lost[index]
        motion = Motion(end, lost, *watch(experiment, x, end, span, applied))
    if command.after is not None:
        is_whole = span > experiment.period * (1 - 1e-6)
        motion = motion._replace(end=jnp.where(is_whole, command.after, motion.end))
    nearness = None
    if motion.path is not None:
        path = jnp.concatenate([x[None], jnp.moveaxis(motion.path, -2, 0)])
        nearness = nearness_along(experiment, setting.scene, setting.feed, path, t, span, applied)
    elif experiment.is_guarded:
        nearness = Nearness(*[jnp.full((), jnp.inf, x.dtype)] * 3)
    u_nom, u, status, guard, nearest, *_ = command
    unsolved = is_failure(status) | (jnp.abs(motion.unsolved) > 0)
    watched = motion.margin, motion.speed_room, unsolved
    sample = Sample(t, span, x, u_nom, u, status, *watched, guard, nearest, nearness)
    return Progress(motion.end, memory, queue, actuators, inner), sample


def _feedback(experiment: Experiment, setting: Setting, memory: PyTree) -> Feedback:
    def feedback(t: Array, x: Array) -> tuple[Array, Array]:
        command = _control(experiment, setting, t, x, memory, setting.step_key, None)[0]
        return command.u, command.status

    return feedback


def _control(
    experiment: Experiment,
    setting: Setting,
    t: Array,
    x: Array,
    memory: PyTree,
    key: PRNGKeyArray,
    pending: Array | None,
    acting: Array | None = None,
) -> tuple[_Command, PyTree]:
    experiment = experiment.at(setting.feed, t)
    filt, robots = experiment.filt, x.shape[:-1]
    u_nom: Numeric
    if (guard := experiment.guard) is not None:
        memory, window = memory[0], centred(guard, memory[1], x)
    if (follower := experiment.follower) is not None:
        memory, u_nom = asked(follower, experiment.policy, memory, t, x, key)
    else:
        u_nom, memory = experiment.policy._act(t, x if guard is None else window[0], memory, key)
    u_nom = shaped("The policy's output", u_nom, (*robots, filt.system.m)).astype(x.dtype)
    if experiment.filtered:
        seen = None
        if setting.scene is not None:
            seen = sense(experiment.world, setting.scene(t), jax.random.fold_in(key, _SENSOR))
        if follower is not None:
            return _played(follower, memory, u_nom, seen)
        out: Any
        if guard is not None:
            out, window = as_kernel(driven, guard, window, x, u_nom, seen)
            memory = memory, window
        elif experiment.radius is None:
            out = as_kernel(call_filter, filt, x, u_nom, seen, pending, (), acting)
        else:
            fleet = Fleet(filt, experiment.radius)
            out = as_kernel(call_fleet, fleet, x, u_nom, seen, pending, acting)
        guarded = (out.guard, out.nearest) if experiment.is_guarded else (None, None)
        command = _Command(u_nom, out.u, out.status, *guarded)
        return command._replace(acting=getattr(out, "acting", None)), cast(memory, x.dtype)
    u = experiment.for_each_robot(functools.partial(trim, filt.inputs))(u_nom)
    zero = jnp.zeros(robots, jnp.int32)
    guarded = (zero.astype(x.dtype), zero) if experiment.is_guarded else (None, None)
    return _Command(u_nom, u, zero, *guarded), cast(memory, x.dtype)


def _played(
    follower: ChunkFilter, now: Playing, u_nom: Array, seen: Obstacles | None
) -> tuple[_Command, Playing]:
    now, u_nom, out = played(follower, now, u_nom, seen)
    return _Command(
        u_nom, out.u, out.status, jnp.zeros_like(out.speed), out.nearest, None, out.x
    ), now
