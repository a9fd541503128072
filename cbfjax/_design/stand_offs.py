"""How far a filter with a backup policy keeps from each limit, in that limit's own units."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._rollout.conditions import ABSENT
from .._rollout.course import Course
from .._rollout.flow import Chord
from .._rollout.policy import BackupPolicy
from .._rollout.task import least_margins

_STAND_OFF = 0.005  # of what the backup uses of each margin
_NEAR = 0.1  # the share of the safe states that counts as near a limit


def _high(values: np.ndarray) -> float:
    """It leaves out what is not there, and is 0 if nothing is."""
    values = values[np.abs(values) < ABSENT / 4]
    return float(np.quantile(values, 0.95)) if len(values) else 0.0


def stand_offs_for(
    course: Course, policy: BackupPolicy, xs: Array, stand_off: float | None
) -> np.ndarray:
    """For each margin, and then each terminal level."""
    least, kinds = np.asarray(least_margins(course, policy, xs), float), course.kinds()
    is_safe = np.all(least >= 0, axis=1)
    least, heights = least[is_safe], np.asarray(_heights(course, xs), float)[is_safe]
    drops = np.where(heights < ABSENT / 4, heights - least[:, : sum(kinds)], ABSENT)
    rooms, used, ends = (np.array([*map(_high, one.T)]) for one in (heights, drops, least))
    found = _STAND_OFF * np.clip(used, 1e-3 * rooms, rooms)
    # What no sample met, such as an obstacle that is yet to be seen, is kept off as a wall is.
    walls, is_length = found[: kinds[0]], np.repeat([c.is_length for c in course.conditions], kinds)
    usual = np.median(walls[walls > 0]) if np.any(walls > 0) else 1.0
    found[is_length & (rooms > 100 * rooms[: kinds[0]].max())] = usual
    if stand_off is not None:
        found[is_length] = stand_off
    found = np.maximum(found, np.repeat([one.least_stand_off for one in course.conditions], kinds))
    found = np.hstack([found, _STAND_OFF * ends[sum(kinds) :]])
    return np.where(found > 0, found, usual)


@jax.jit
def _heights(course: Course, xs: Array) -> Array:
    return jax.vmap(lambda x: course.margins(Chord(x, x, jnp.zeros_like(x))))(xs)


class _Pushed(Course):
    push: Array

    def input(self, policy: BackupPolicy, x: Array) -> Array:
        return super().input(policy, x) + self.push


def taken_by(course: Course, policy: BackupPolicy, xs: Array, push: Array) -> np.ndarray:
    """What a steady disturbance takes of each margin along a backup, where that margin is small."""
    least = np.asarray(least_margins(course, policy, xs))
    is_safe = np.all(least >= 0, axis=1)

    def under(push: np.ndarray) -> np.ndarray:
        pushed = _Pushed(**vars(course), push=jnp.asarray(push, xs.dtype))
        return np.asarray(_on_the_way(pushed, policy, xs), float)[is_safe]

    calm = under(0 * np.asarray(push))
    taken, found = np.zeros_like(calm), np.zeros(least.shape[1])
    for one in itertools.compress(np.diag(np.asarray(push)), np.asarray(push)):
        taken += np.maximum(calm - np.minimum(under(one), under(-one)), 0)
    for kind, (rooms, losses) in enumerate(zip(calm.T, taken.T, strict=True)):
        # A push that no filter answers topples some robots, which says nothing of its size.
        is_used = (losses > 0) & (losses < _high(rooms) / 4)
        nearest = np.argsort(rooms[is_used])[: max(int(_NEAR * is_used.sum()), 8)]
        found[kind] = np.quantile(losses[is_used][nearest], 0.95) if len(nearest) else 0
    return found


@jax.jit
def _on_the_way(course: Course, policy: BackupPolicy, xs: Array) -> Array:
    """The terminal set is left out: each call predicts it anew, with no push."""
    later = jax.vmap(lambda x: course.follow(policy, x, course.input(policy, x)).later)(xs)
    return jnp.min(later[:, :-1], axis=1)


@jax.jit(static_argnames="holds")
def moved_by(course: Course, xs: Array, push: Array, holds: int) -> Array:
    """The most that the disturbance moves the state by the end of any of so many holds."""
    hold = course.flow.hold(xs.dtype)

    def path(x: Array, inputs: Array) -> Array:
        return lax.scan(lambda x, u: (hold(x, u).end,) * 2, x, inputs)[1]

    inputs = jnp.tile(course.centre, (holds, 1))
    slopes = jax.vmap(jax.jacfwd(path, 1), (0, None))(xs, inputs)
    return jnp.max(jnp.sum(jnp.abs(slopes) @ push, axis=-1), axis=(0, 1), initial=0)
