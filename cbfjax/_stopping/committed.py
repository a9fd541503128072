"""The part of a robot's way that no new input can change, and the room that it needs.

It runs from the robot to the point that leads it, across the pending inputs, and on to the point
that leads a smoothed command. docs/guarantees.md derives the widths.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .stopping import Stopping


class Stretch(NamedTuple):
    """From the state `start` to `end` at a constant acceleration, `since` seconds from now."""

    start: Array
    end: Array
    since: Array
    span: Array
    widths: Float[Array, "3 n"]  # how far off the robot can be, by powers of the share of the way
    time: Array  # the longest time to stop on it
    fading: Array  # the same for speed that a lag takes away

    def width(self, share: Array) -> Float[Array, " n"]:
        return self.widths[0] + share * (self.widths[1] + share * self.widths[2])

    def time_from(self, share: Array) -> Array:
        return jnp.maximum(self.time, self.fading * jnp.exp(-share))


def stretches(stopping: Stopping, x: Array, path: Array, ahead: Array, dt: float) -> Stretch:
    """Stacked. The first is the robot at `x` alone, and the last is the state `ahead` alone.

    `path` holds the states across the pending inputs. Under a lag, they lead the robot.
    """
    layout, bounds, lag, time = stopping.layout, stopping.bounds, stopping.lag, stopping.brake.time
    v, zero = layout.split(x)[1], jnp.zeros((), x.dtype)
    none, times = jnp.zeros_like(v), [time(layout.split(state)[1]) for state in path]
    width, push = (none, none) if bounds is None else (bounds.offset, bounds.push)

    def point(state: Array, since: Array, width: Array) -> Stretch:
        widths = jnp.stack([width, none, none])
        return Stretch(state, state, since, zero, widths, time(layout.split(state)[1]), zero)

    def coasting(start: Array, end: Array) -> Array:
        return layout.join(layout.split(end)[0], layout.split(start)[1])

    found, since, slip = [point(x, zero, width)], zero, none
    if lag is not None:
        since, slip = lag.longest, push * lag.total
        share = 1.0 if lag.smoothing is None else since / jnp.max(lag.total)
        early = (since - lag.times) * jnp.abs(v)  # An axis of a shorter lag is ahead of the others.
        widths = jnp.stack([width, early, jnp.maximum(share * lag.margin - early, 0)])
        found.append(Stretch(x, coasting(x, path[0]), zero, since, widths, times[0], time(v)))
        width += share * lag.margin
    for hold in range(len(path) - 1):
        widths = jnp.stack([width, (slip + push * hold * dt) * dt, push * dt**2 / 2])
        longest = jnp.maximum(times[hold], times[hold + 1])
        found.append(Stretch(path[hold], path[hold + 1], since, zero + dt, widths, longest, zero))
        since, width = since + dt, jnp.sum(widths, axis=0)
    if lag is not None and lag.smoothing is not None:
        widths, last = jnp.stack([width, none, (1 - share) * lag.margin]), path[-1]
        own = time(layout.split(ahead)[1])
        end = coasting(last, ahead)
        found.append(Stretch(last, end, since, lag.smoothing, widths, own, times[-1]))
        since, width = since + lag.smoothing, jnp.sum(widths, axis=0)
    return jax.tree.map(lambda *fields: jnp.stack(fields), *found, point(ahead, since, width))
