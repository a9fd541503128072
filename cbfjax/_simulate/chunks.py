"""A chunk filter in a run: the policy is asked now and then, and the plant is the set-point."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._arrays import Numeric, as_float, cast, duration
from .._chunks import ChunkFilter, ChunkOutput
from .._chunks.playback import rows_at
from .._obstacles.obstacles import Obstacles
from .._setpoint.base import mass_of
from .policy import Policy, PolicyLike, as_policy


class Chunks(Policy):
    """A policy for a `ChunkFilter`, which is asked for a new chunk every so many seconds.

    A run treats a bare function as one of these, and asks it when half of its chunk has passed.

    Args:
        policy: `policy(t, x) -> chunk` of shape (points, n), with `key` or as a `StatefulPolicy`.
        every: the seconds between two chunks. It is rounded to whole holds.
    """

    policy: Policy
    every: float | None = eqx.field(static=True)
    _needs_steps: ClassVar[bool] = True

    def __init__(self, policy: PolicyLike, every: float | None = None) -> None:
        self.policy = as_policy(policy)
        self.every = None if every is None else duration("every", every)

    def _start(self, key: PRNGKeyArray, x0: Array) -> PyTree:
        return self.policy._start(key, x0)

    def _act(self, t: Array, x: Array, state: PyTree, key: PRNGKeyArray) -> tuple[Numeric, PyTree]:
        return self.policy._act(t, x, state, key)


class Playing(NamedTuple):
    memory: PyTree  # the policy's
    state: Array  # the filter's
    chunk: Float[Array, "points n"]


def first_playing(follower: ChunkFilter, policy: Policy, memory: PyTree, x0: Array) -> Playing:
    def chunk() -> Array:
        return as_float("A chunk", policy._act(x0[0], x0, memory, jax.random.key(0))[0])

    shape, n = jax.eval_shape(chunk).shape, follower.filter.system.n
    if len(shape) != 2 or shape[1] != n:
        raise ValueError(f"A ChunkFilter's policy must return shape (points, {n}), got {shape}.")
    if shape[0] > follower.longest:
        raise ValueError(f"The policy's chunks have {shape[0]} points. Give that as longest=.")
    return Playing(memory, follower.start(x0), jnp.zeros(shape, x0.dtype))


def asked(
    follower: ChunkFilter, policy: Policy, old: Playing, t: Array, x: Array, key: PRNGKeyArray
) -> tuple[Playing, Array]:
    """With a new chunk if one is due; and the input that tracks the last chunk at its own pace."""
    every = getattr(policy, "every", None) or len(old.chunk) / follower.rate / 2
    holds = jnp.round(t / follower.dt).astype(jnp.int32) % max(round(every / follower.dt), 1)

    def new() -> Playing:
        chunk, memory = policy._act(t, x, old.memory, key)
        chunk = as_float("A chunk", chunk).astype(x.dtype)
        return Playing(cast(memory, x.dtype), follower.submit(old.state, chunk), chunk)

    now = lax.cond(holds == 0, new, lambda: old)
    due = holds.astype(x.dtype) * (follower.dt * follower.rate)
    first, second = rows_at(now.chunk, jnp.floor(due) + jnp.arange(2, dtype=x.dtype))
    (q, v), step = follower.filter.system.layout.split(x), second - first
    gain = min(follower.rate, 1 / follower.dt) / 2  # of a servo that is critically damped
    target = first + (due - jnp.floor(due)) * step
    return now, mass_of(follower.filter) * gain * (
        gain * (target - q) + 2 * (step * follower.rate - v)
    )


def played(
    follower: ChunkFilter, now: Playing, u_nom: Array, seen: Obstacles | None
) -> tuple[Playing, Array, ChunkOutput]:
    """`u_nom` becomes the input itself wherever nothing holds the chunk back."""
    out = follower(now.state, seen)
    is_free = (out.speed > 0.999) | (out.remaining == 0)
    return now._replace(state=out.state), jnp.where(is_free, out.u, u_nom), out
