"""A wrapper for environments in the form of MuJoCo Playground and Brax. It imports neither."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ._batch import check_filter
from ._filter import SafetyFilter
from ._linalg import norm
from ._systems.obstacles import Obstacles

# The two libraries share a form, but no type.
Env: TypeAlias = Any
State: TypeAlias = Any
_METRICS = "safety/intervention", "safety/intervened", "safety/not_ok", "safety/violation"


class SafeEnv:
    """An environment that filters each action, with pure `reset(key)` and `step(state, action)`.

    Wrap the single environment, before any wrapper that adds a batch. `state.metrics` gains
    `safety/intervention`, the length of the change to the action, and three flags as 0 or 1:
    `safety/intervened`, `safety/not_ok` for the filter's status, and `safety/violation` if the
    step ended outside the region or in contact.

    Args:
        filt: a filter whose input is the environment's action, and whose `dt` is its time step.
        state: `state(env_state) -> (q, v)` as one flat array. The default reads the first
            positions and velocities of `data` or `pipeline_state`.
        obstacles: `cbfjax.Obstacles`, or `obstacles(env_state)` that returns them.
        pending: `pending(env_state)`, the actions that were sent and have not yet acted.
    """

    env: Env
    filter: SafetyFilter

    def __init__(
        self,
        env: Env,
        filt: SafetyFilter,
        state: Callable[[State], Array] | None = None,
        *,
        obstacles: Obstacles | Callable[[State], Obstacles] | None = None,
        pending: Callable[[State], Array] | None = None,
    ) -> None:
        check_filter(filt)
        if env.action_size != filt.system.m:
            raise ValueError(f"The filter has {filt.system.m} inputs, not {env.action_size}.")
        if filt.dt is None or not np.isclose(filt.dt, getattr(env, "dt", filt.dt)):
            dt = getattr(env, "dt", "its time step")
            raise ValueError(f"The filter's dt must be the environment's, {dt}; got {filt.dt}.")
        readers: dict[str, Callable[[State], object]] = {
            "_state": state or self._joints,
            "_obstacles": obstacles if callable(obstacles) else lambda _: obstacles,
            "_pending": pending or (lambda _: None),
        }
        vars(self).update(readers, env=env, filter=filt)

    def reset(self, rng: PRNGKeyArray) -> State:
        """The environment's first state, with the filter's metrics at 0."""
        return _with_metrics(self.env.reset(rng), [0] * len(_METRICS))

    def step(self, state: State, action: Array) -> State:
        """The environment's next state, under the filtered action."""
        out = self.filter(self._state(state), action, self._obstacles(state), self._pending(state))
        own = {name: value for name, value in state.metrics.items() if name not in _METRICS}
        state = self.env.step(state.replace(metrics=own), out.u.astype(jnp.result_type(action)))
        safe_set, (q, v) = self.filter.safe_set, self.filter.system.layout.split(self._state(state))
        clearance = safe_set._states().seeing(self._obstacles(state)).clearance(q, v)
        least = jnp.minimum(safe_set.region.margin(safe_set._layout.position(q)), clearance)
        change = norm(out.u - action)
        intervened = ~(change <= 1e-5 * (1 + norm(action)))
        return _with_metrics(state, [change, intervened, ~out.ok, ~(least >= 0)])

    def _joints(self, state: State) -> Array:
        data = getattr(state, "data", None) or getattr(state, "pipeline_state", None)
        for names in ("qpos", "qvel"), ("q", "qd"):
            if all(hasattr(data, name) for name in names):
                parts = [getattr(data, name)[..., : self.filter.system.n] for name in names]
                return self.filter.system.layout.join(*parts)
        raise ValueError("This environment's state has no joints: pass state=lambda state: x.")

    @property
    def unwrapped(self) -> "SafeEnv":
        """Itself, or Playground's domain randomisation would step past the filter."""
        return self

    def __getattr__(self, name: str) -> Any:
        if name == "env":  # while it is being copied
            raise AttributeError(name)
        return getattr(self.env, name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(getattr(self.env, "unwrapped", self.env), name, value)


def _with_metrics(state: State, values: list) -> State:
    dtype = jnp.result_type(state.reward, float)
    added = {name: jnp.asarray(value, dtype) for name, value in zip(_METRICS, values, strict=True)}
    return state.replace(metrics={**state.metrics, **added})
