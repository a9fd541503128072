"""The Gymnasium wrapper."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ._extras import import_extra
from ._filter import SafetyFilter

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = import_extra("gymnasium", "gym")


class SafetyWrapper(gymnasium.ActionWrapper, gymnasium.utils.RecordConstructorArgs):
    """Filters each action before the environment gets it.

    `info["safety"]` holds the `action` applied, its distance from the one asked for
    (`intervention`), `intervened`, and the filter's `ok` and `status`.

    Args:
        filt: a filter whose input is the environment's action, and whose `dt` is its time step.
            Its `inputs` should be the bounds of the action space.
        state: `state(env, observation) -> (q, v)` as one flat array. The default reads the first
            positions and velocities of a MuJoCo environment.
    """

    def __init__(
        self,
        env: gymnasium.Env,
        filt: SafetyFilter,
        state: Callable[..., Any] | None = None,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, filt=filt, state=state)
        gymnasium.ActionWrapper.__init__(self, env)
        space, step = env.action_space, getattr(env.unwrapped, "dt", filt.dt)
        if not isinstance(space, gymnasium.spaces.Box) or space.shape != (filt.system.m,):
            raise ValueError(f"The action space must be a Box of {filt.system.m}, got {space}.")
        if filt.dt is None or step is None or not np.isclose(filt.dt, step):
            raise ValueError(f"The filter's dt must be the environment's, {step}; got {filt.dt}.")
        if state is None and not hasattr(env.unwrapped, "data"):
            raise ValueError("This is not a MuJoCo environment: pass state=lambda env, obs: x.")
        self._filter, self._state, self._n = jax.jit(filt), state, filt.system.n
        self._observation: Any = None
        self._report: dict[str, Any] = {}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._observation, info = self.env.reset(seed=seed, options=options)
        return self._observation, info

    def action(self, action: Any) -> np.ndarray:
        if self._observation is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        if self._state is None:
            data = self.env.unwrapped.data  # type: ignore[attr-defined]
            x = np.concatenate([data.qpos[: self._n], data.qvel[: self._n]])
        else:
            x = self._state(self.env, self._observation)
        asked = np.asarray(action, float)
        out = jax.device_get(self._filter(np.asarray(x, float), asked))
        applied = out.u.astype(self.action_space.dtype)
        change = float(np.linalg.norm(applied - asked))
        self._report = {
            "action": applied,
            "intervention": change,
            "intervened": not change <= 1e-6 * (1 + float(np.linalg.norm(asked))),
            "ok": bool(out.ok),
            "status": int(out.status),
        }
        return applied

    def step(self, action: Any) -> tuple:
        self._observation, reward, terminated, truncated, info = self.env.step(self.action(action))
        return self._observation, reward, terminated, truncated, {**info, "safety": self._report}
