"""Ready-made metrics."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Numeric, Scalar, as_float, positive
from .._barriers.nearest import coordinates, inner
from .trajectory import AnyRun, is_changed


def energy(run: AnyRun) -> Float[Array, ""]:
    """The control energy ∫‖u‖² dt. For a fleet, the mean over its robots."""
    return _integral(run, jnp.sum(run.us**2, axis=-1))


def share_filtered(run: AnyRun) -> Float[Array, ""]:
    """The share of the time in which the filter changed the input by more than 0.1%."""
    return _integral(run, is_changed(run.us, run.u_noms).astype(run.ts.dtype)) / run.ts[-1]


def _integral(run: AnyRun, rates: Array) -> Array:
    """Each sample's rate holds until the next sample."""
    return jnp.sum(jnp.diff(run.ts) * jnp.mean(rates.reshape(len(rates), -1), axis=1)[:-1])


class _TimeToGoal(eqx.Module):
    goal: Array
    radius: Array

    def __call__(self, run: AnyRun) -> Float[Array, ""]:
        samples, size = len(run.ts), self.goal.shape[-1]
        if 2 * size > run.xs.shape[-1] + 1 or self.goal.shape[:-1] not in ((), run.xs.shape[1:-1]):
            raise ValueError(
                f"goal must be a position, or one for each robot of a fleet. It has shape "
                f"{self.goal.shape}, and a state of the run has {run.xs.shape[1:]}."
            )
        places = run.xs[..., :size].reshape(samples, -1, size)
        goal, radius = self.goal.astype(places.dtype), self.radius.astype(places.dtype)
        offsets, robots = places - goal.reshape(1, -1, size), jnp.arange(places.shape[1])
        # Along the line between two samples, so that a quick pass counts and has a gradient.
        gap, closing, square = _along(offsets[:-1], offsets[1:], radius)
        nearest = jnp.clip(closing / square, 0, 1)
        arrives = gap + nearest * (nearest * square - 2 * closing) <= 0
        holds = jnp.arange(samples - 1, dtype=jnp.int32)[:, None]
        earliest = jnp.min(jnp.where(arrives, holds, samples), axis=0)  # quicker than `argmax`
        first = jnp.minimum(earliest, samples - 2)
        gap, closing, square = _along(offsets[first, robots], offsets[first + 1, robots], radius)
        is_crossed = (gap > 0) & (closing > 0) & ((root := closing**2 - square * gap) > 0)
        entry = (closing - jnp.sqrt(jnp.where(is_crossed, root, 1))) / square
        share = jnp.where(is_crossed, entry, 0)
        times = run.ts[first] + share * (run.ts[first + 1] - run.ts[first])
        return jnp.max(jnp.where(earliest < samples, times, jnp.inf))


def _along(start: Array, end: Array, radius: Array) -> tuple[Array, Array, Array]:
    """(a, b, c), where ‖start + s·(end − start)‖² − radius² = a − 2bs + cs², and c is not 0."""
    first, step = coordinates(start), coordinates(end - start)
    square = inner(step, step)
    return inner(first, first) - radius**2, -inner(first, step), jnp.where(square > 0, square, 1)


def time_to_goal(goal: Numeric, radius: Scalar) -> Callable[[AnyRun], Float[Array, ""]]:
    """The metric of when a run first comes within `radius` of `goal`: infinite if it never does.

    A fleet may have a goal for each robot, and its time is that of the last to arrive.
    """
    goal = as_float("goal", goal)
    if goal.ndim not in (1, 2) or not goal.size:
        raise ValueError(f"goal must be a position, such as [4.0, 2.0]; got shape {goal.shape}.")
    return _TimeToGoal(goal, positive("radius", radius))
