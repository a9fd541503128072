"""How near a run comes to things, measured against where they really are."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays import least
from .._backups.base import States
from .._barriers.nearest import between_segments, coordinates, inner
from .._kernel import in_kernel_differentiable
from .._linalg import norm
from .._obstacles.obstacles import Obstacles
from .._setpoint.smoothing import foreseen, window_around
from .experiment import Experiment
from .feed import Feed
from .integrator import WATCHED, moving_input, positions_between
from .scene import Scene

_CREEP = 0.05  # of ε: the paper's brake never quite stops, so this speed counts as rest


class Nearness(NamedTuple):
    """Least clearances, which are infinite if there was nothing to measure."""

    in_motion: Float[Array, ""]
    at_rest: Float[Array, ""]
    promised: Float[Array, ""]  # it leaves out, at rest, the obstacles that have a speed bound

    @property
    def least(self) -> Array:
        return jnp.minimum(self.in_motion, self.at_rest)


def nearness_along(
    experiment: Experiment,
    scene: Scene | None,
    feed: Feed | None,
    path: Array,
    t: Array,
    span: Array,
    u: Array,
) -> Nearness:
    """Over one hold, from the states at the ends of its steps. A fleet has one for each robot."""
    layout, steps = experiment.layout, len(path) - 1
    step, each = span / steps, experiment.for_each_robot
    system = experiment.filt.system

    def at(time: Array, q: Array, v: Array) -> Nearness:
        seen = None if scene is None else scene(time)
        states = experiment.at(feed, time).filt.safe_set._states()

        def own(q: Array, v: Array) -> tuple[Array, Array, Array]:
            whole = states.seeing(seen).clearance(q, v)
            hard = states.seeing(_without_speed_bound(seen)).clearance(q, v)
            return whole, hard, _rests(experiment, states, v)

        whole, hard, rests = each(functools.partial(in_kernel_differentiable, own))(q, v)
        if experiment.radius is not None:
            places = coordinates(layout.position(q))
            apart = _least_gaps([c[:, None] - c[None] for c in places], experiment.radius)
            whole, hard = jnp.minimum(whole, apart), jnp.minimum(hard, apart)
        return Nearness(
            jnp.where(rests, jnp.inf, whole),
            jnp.where(rests, whole, jnp.inf),
            jnp.where(rests, hard, whole),
        )

    def over_step(ends: tuple[Array, Array, Array]) -> Nearness:
        (number, start, end), shares = ends, jnp.asarray(WATCHED, path.dtype)
        qs = each(lambda a, b: positions_between(system, a, b, step, moving_input(system, u)))(
            start, end
        )
        vs = jax.vmap(lambda share: layout.split(start + share * (end - start))[1])(shares)
        return jax.vmap(at, (0, qs.ndim - 2, 0))(t + (number + shares) * step, qs, vs)

    found = lax.map(over_step, (jnp.arange(steps, dtype=path.dtype), path[:-1], path[1:]))
    return Nearness(*(least(values, (0, 1)) for values in found))


def starts_safely(
    experiment: Experiment, scene: Scene | None, x0: Array, slack: Array
) -> Bool[Array, ""]:
    states, each = experiment.filt.safe_set._states(), experiment.for_each_robot
    seen = None if scene is None else scene(jnp.zeros((), x0.dtype))
    if (guard := experiment.guard) is not None:
        x0, seen = window_around(guard, x0)[0], foreseen(guard, seen)

    def is_inside(x: Array) -> Array:
        # Nothing more is asked of a robot at rest by the obstacles that have a speed bound.
        rests = seen is not None and _rests(experiment, states, experiment.layout.split(x)[1])
        return states.seeing(states.lagged(_without_speed_bound(seen, rests))).barrier(x) >= -slack

    inside = jnp.all(each(is_inside)(x0))
    if experiment.radius is None:
        return inside
    segments, bulges = each(lambda x: states.capsule(x, at_start=True))(x0)
    starts, reaches = map(coordinates, segments[:2])
    gaps = between_segments(
        [c[:, None] - c[None] for c in starts],
        [c[:, None] for c in reaches],
        [c[None] for c in reaches],
    )
    return inside & jnp.all(_least_gaps(gaps, experiment.radius + bulges) >= -slack)


def _without_speed_bound(seen: Obstacles | None, when: Array | bool = True) -> Obstacles | None:
    if seen is None:
        return None
    seen = seen._each_field(lambda field: field.gone((field.speed > 0) & when))
    is_bounded = (seen.speed > 0) | (seen.acceleration is not None and seen.acceleration > 0)
    return seen._with("mask", jnp.where(is_bounded & when, 0, seen.mask))


def _least_gaps(offsets: list[Array], radius: Array) -> Float[Array, " robots"]:
    """From the offsets of all pairs, so that it shares nothing with the fleet's own search."""
    squares = inner(offsets, offsets)
    radii = jnp.broadcast_to(radius, squares.shape[:1])
    distances = jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
    gaps = distances - radii[:, None] - radii[None]
    return jnp.min(jnp.where(jnp.eye(len(radii), dtype=bool), jnp.inf, gaps), axis=1)


def _rests(experiment: Experiment, states: States, v: Array) -> Bool[Array, ""]:
    stopping = states.stopping
    if stopping.brake.limits is None:
        return norm(v) <= _CREEP * stopping.epsilon
    return stopping.is_at_rest(stopping.brake.time(v), experiment.period)
