"""The Gymnasium wrapper, for one environment or a vector of them."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ._batch import call_batch, check_filter, obstacles_for
from ._extras import import_extra
from ._filter import SafetyFilter

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = import_extra("gymnasium", "gym")

Reader = Callable[[Any, Any], Any]  # of the environment and its last observation
_NOT_MUJOCO = "This is not a MuJoCo environment: pass state=lambda env, obs: x."


class SafetyWrapper(gymnasium.ActionWrapper, gymnasium.utils.RecordConstructorArgs):
    """Filters each action before the environment gets it.

    `info["safety"]` holds the `action` applied, its distance from the one asked for
    (`intervention`), `intervened`, and the filter's `ok` and `status`.

    Given a vector environment, it makes a vector wrapper, which filters all actions in one call.
    Each function below then returns a row for each environment, and so does the report.

    Args:
        filt: a filter whose input is the environment's action, and whose `dt` is its time step.
            Its `inputs` should be the bounds of the action space.
        state: `state(env, observation) -> (q, v)` as one flat array. The default reads the first
            positions and velocities of a MuJoCo environment.
        obstacles: `cbfjax.Obstacles`, or `obstacles(env, observation)` that returns them. For a
            vector environment: one set for all, or a list of one for each.
        pending: `pending(env, observation)`, the actions that were sent and have not yet acted.
    """

    def __new__(cls, env: Any = None, *args: Any, **options: Any) -> Any:
        if isinstance(env, gymnasium.vector.VectorEnv):
            return VectorSafetyWrapper(env, *args, **options)
        return super().__new__(cls)

    def __init__(
        self,
        env: gymnasium.Env,
        filt: SafetyFilter,
        state: Reader | None = None,
        *,
        obstacles: Any = None,
        pending: Reader | None = None,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, filt=filt, state=state, obstacles=obstacles, pending=pending
        )
        gymnasium.ActionWrapper.__init__(self, env)
        steps = [env.unwrapped.dt] if hasattr(env.unwrapped, "dt") else []
        _check(filt, env.action_space, steps, pending)
        if state is None and not hasattr(env.unwrapped, "data"):
            raise ValueError(_NOT_MUJOCO)
        state = state or functools.partial(_mujoco_state, filt.system.n)
        self._guard = _Guard(filt, state, obstacles, pending, (), env.action_space.dtype)
        self._observation: Any = None
        self._report: dict[str, Any] = {}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._observation, info = self.env.reset(seed=seed, options=options)
        return self._observation, info

    def action(self, action: Any) -> np.ndarray:
        rows = self._guard(self.env, self._observation, action)
        self._report = {key: row[0] if row.ndim > 1 else row.item() for key, row in rows.items()}
        return self._report["action"]

    def step(self, action: Any) -> tuple:
        self._observation, reward, terminated, truncated, info = self.env.step(self.action(action))
        return self._observation, reward, terminated, truncated, {**info, "safety": self._report}


class VectorSafetyWrapper(gymnasium.vector.VectorWrapper):
    """What `SafetyWrapper` makes of a vector environment."""

    def __init__(
        self,
        env: gymnasium.vector.VectorEnv,
        filt: SafetyFilter,
        state: Reader | None = None,
        *,
        obstacles: Any = None,
        pending: Reader | None = None,
    ) -> None:
        super().__init__(env)
        _check(filt, env.single_action_space, _attribute(env, "dt"), pending)
        if state is None:
            if not (starts := _attribute(env, "init_qpos")):
                raise ValueError(_NOT_MUJOCO)
            state = functools.partial(_mujoco_states, filt.system.n, len(starts[0]))
        dtype = env.single_action_space.dtype
        self._guard = _Guard(filt, state, obstacles, pending, (env.num_envs,), dtype)
        self._observations: Any = None
        self._ended = np.zeros(env.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple:
        self._ended = self._ended & ~np.asarray((options or {}).get("reset_mask", True))
        self._observations, infos = self.env.reset(seed=seed, options=options)
        return self._observations, infos

    def step(self, actions: Any) -> tuple:
        report = self._guard(self.env, self._observations, actions)
        self._observations, rewards, terminated, truncated, infos = self.env.step(report["action"])
        # By default, the step after an episode's end resets it and ignores the action.
        acted, late = ~self._ended, gymnasium.vector.AutoresetMode.NEXT_STEP
        if gymnasium.vector.AutoresetMode(self.metadata.get("autoreset_mode", late)) == late:
            self._ended = np.logical_or(terminated, truncated)
        report |= {f"_{key}": acted for key in report}
        infos = {**infos, "safety": report, "_safety": acted}
        return self._observations, rewards, terminated, truncated, infos


class _Guard:
    """Reads the filter's arguments from an environment, and reports with a row for each."""

    def __init__(
        self,
        filt: SafetyFilter,
        state: Reader,
        obstacles: Any,
        pending: Reader | None,
        batch: tuple[int, ...],
        dtype: Any,
    ) -> None:
        self.filt, self.state, self.obstacles, self.pending = filt, state, obstacles, pending
        self.batch, self.dtype = batch, dtype
        self.call = jax.jit(functools.partial(call_batch, filt))

    def __call__(self, env: Any, observation: Any, actions: Any) -> dict[str, np.ndarray]:
        if observation is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        system, pending = self.filt.system, None
        xs = self.rows("The state", self.state(env, observation), system.layout.size)
        asked = self.rows("The action", actions, system.m)
        seen = self.obstacles(env, observation) if callable(self.obstacles) else self.obstacles
        if self.pending is not None:
            sent = np.asarray(self.pending(env, observation))
            pending = self.rows("pending", sent, *(sent.shape[-2:-1] or (1,)), system.m)
        seen = obstacles_for(self.filt, seen, len(xs))
        u, ok, status = map(np.array, self.call(xs, asked, seen, pending))
        applied = u.astype(self.dtype)
        change = np.linalg.norm(applied - asked, axis=1)
        return {
            "action": applied,
            "intervention": change,
            "intervened": ~(change <= 1e-6 * (1 + np.linalg.norm(asked, axis=1))),
            "ok": ok,
            "status": status,
        }

    def rows(self, name: str, value: Any, *shape: int) -> np.ndarray:
        array = np.asarray(value, float)
        if array.shape != (*self.batch, *shape):
            raise ValueError(f"{name} must have shape {(*self.batch, *shape)}, got {array.shape}.")
        return array if self.batch else array[None]


def _check(filt: SafetyFilter, space: Any, steps: Any, pending: Reader | None) -> None:
    check_filter(filt)
    if not isinstance(space, gymnasium.spaces.Box) or space.shape != (filt.system.m,):
        raise ValueError(f"The action space must be a Box of {filt.system.m}, got {space}.")
    for step in steps or [filt.dt]:
        if filt.dt is None or step is None or not np.isclose(filt.dt, step):
            raise ValueError(f"The filter's dt must be the environment's, {step}; got {filt.dt}.")
    if filt._delay and pending is None:
        raise ValueError("The filter was designed for a delay: pass pending=lambda env, obs: us.")


def _attribute(env: gymnasium.vector.VectorEnv, name: str) -> tuple:
    """Each environment's, or nothing. Asking a subprocess for one that it lacks would end it."""
    base: Any = env.unwrapped
    if not hasattr(base, "call"):
        return (getattr(base, name),) if hasattr(base, name) else ()
    return base.get_attr(name) if all(base.call("has_wrapper_attr", name)) else ()


def _mujoco_state(n: int, env: Any, _observation: Any) -> np.ndarray:
    return np.concatenate([env.unwrapped.data.qpos[:n], env.unwrapped.data.qvel[:n]])


def _mujoco_states(n: int, positions: int, env: Any, _observations: Any) -> np.ndarray:
    return np.array(env.unwrapped.call("state_vector"))[:, np.r_[:n, positions : positions + n]]
