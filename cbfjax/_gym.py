"""The Gymnasium wrapper, for one environment or a vector of them."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, SupportsFloat, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike, DTypeLike

from ._batch import BatchObstacles, call_batch, check_filter, obstacles_for
from ._envs import clipping_advice, input_range
from ._extras import import_extra
from ._filter import SafetyFilter
from ._filter.context import Context, carried_at_start, pending_holds, restarted
from ._filter.pending import predict
from ._status import Status

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = import_extra("gymnasium", "gym")

Env: TypeAlias = gymnasium.Env | gymnasium.vector.VectorEnv
# Functions of the environment and its last observation, whose types are the user's own.
Reader: TypeAlias = Callable[..., ArrayLike]
ObstacleSource: TypeAlias = BatchObstacles | Callable[..., BatchObstacles]
_NOT_MUJOCO = "This is not a MuJoCo environment: pass state=lambda env, obs: x."
# Where RepeatAction and MaxAndSkipObservation keep the number of steps that they make of one.
_REPEATS = "num_repeats", "_skip"
# The share of a step's own motion by which a rough model may miss, beyond the stand-off.
_ROUGHNESS = 0.1


class SafetyWrapper(gymnasium.ActionWrapper, gymnasium.utils.RecordConstructorArgs):
    """Filters each action before the environment gets it.

    `info["safety"]` holds the `action` applied, its distance from the one asked for
    (`intervention`), `intervened`, and the filter's `ok` and `status`. If the step did not end
    where the filter's model said, `mismatch` is true and `ok` is not.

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
        given: `given(env, observation)`, the data for the safe set's `State`. For a vector
            environment, each of its arrays has a row for each.
    """

    def __new__(cls, env: Env | None = None, *args: Any, **options: Any) -> Any:
        if isinstance(env, gymnasium.vector.VectorEnv):
            return VectorSafetyWrapper(env, *args, **options)
        return super().__new__(cls)

    def __init__(
        self,
        env: gymnasium.Env,
        filt: SafetyFilter,
        state: Reader | None = None,
        *,
        obstacles: ObstacleSource = None,
        pending: Reader | None = None,
        given: Callable[..., PyTree] | None = None,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, filt=filt, state=state, obstacles=obstacles, pending=pending, given=given
        )
        gymnasium.ActionWrapper.__init__(self, env)
        _check(filt, env.action_space, _time_steps(env), pending)
        _check_clipping(filt, _clipped_to(env))
        if state is None and not hasattr(env.unwrapped, "data"):
            raise ValueError(_NOT_MUJOCO)
        state = state or functools.partial(_mujoco_state, filt.system.n)
        self._guard = _Guard(filt, state, obstacles, pending, given, (), env.action_space.dtype)
        self._observation: object = None
        self._ended = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._observation, info = self.env.reset(seed=seed, options=options)
        self._guard.restart(True)
        self._ended = False
        return self._observation, info

    def action(self, action: ArrayLike) -> np.ndarray:
        return self._guard(self.env, self._observation, action)["action"][0]

    def step(self, action: ArrayLike) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        self._observation, reward, terminated, truncated, info = self.env.step(self.action(action))
        # A step after an episode's end may be a wrapper's reset.
        acted, self._ended = not self._ended, terminated or truncated
        rows = self._guard.confirmed(self.env, self._observation, acted, not self._ended)
        self._guard.restart(not acted)
        report = {key: row[0] if row.ndim > 1 else row.item() for key, row in rows.items()}
        return self._observation, reward, terminated, truncated, {**info, "safety": report}


class VectorSafetyWrapper(gymnasium.vector.VectorWrapper):
    """What `SafetyWrapper` makes of a vector environment."""

    def __init__(
        self,
        env: gymnasium.vector.VectorEnv,
        filt: SafetyFilter,
        state: Reader | None = None,
        *,
        obstacles: ObstacleSource = None,
        pending: Reader | None = None,
        given: Callable[..., PyTree] | None = None,
    ) -> None:
        super().__init__(env)
        _check(filt, env.single_action_space, _time_steps(env), pending)
        _check_clipping(filt, _clipped_to(env))
        if state is None:
            if not (starts := _attribute(env, "init_qpos")):
                raise ValueError(_NOT_MUJOCO)
            state = functools.partial(_mujoco_states, filt.system.n, len(starts[0]))
        dtype = env.single_action_space.dtype
        self._guard = _Guard(filt, state, obstacles, pending, given, (env.num_envs,), dtype)
        self._observations: object = None
        self._ended = np.zeros(env.num_envs, bool)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple:
        fresh = np.asarray((options or {}).get("reset_mask", True))
        self._ended = self._ended & ~fresh
        self._guard.restart(fresh)
        self._observations, infos = self.env.reset(seed=seed, options=options)
        return self._observations, infos

    def step(self, actions: ArrayLike) -> tuple:
        applied = self._guard(self.env, self._observations, actions)["action"]
        self._observations, rewards, terminated, truncated, infos = self.env.step(applied)
        # By default, the step after an episode's end resets it and ignores the action.
        modes, acted = gymnasium.vector.AutoresetMode, ~self._ended
        mode = modes(self.metadata.get("autoreset_mode", modes.NEXT_STEP))
        ended = np.logical_or(terminated, truncated)
        self._ended = ended & (mode == modes.NEXT_STEP)
        seen = acted & ~(ended & (mode == modes.SAME_STEP))
        report = self._guard.confirmed(self.env, self._observations, seen, ~ended)
        self._guard.restart(~seen)
        report |= {f"_{key}": acted for key in report}
        infos = {**infos, "safety": report, "_safety": acted}
        return self._observations, rewards, terminated, truncated, infos


class _Guard:
    """Reads the filter's arguments from an environment, and reports with a row for each."""

    def __init__(
        self,
        filt: SafetyFilter,
        state: Reader,
        obstacles: ObstacleSource,
        pending: Reader | None,
        given: Callable[..., PyTree] | None,
        batch: tuple[int, ...],
        dtype: DTypeLike | None,
    ) -> None:
        self.filt, self.state, self.obstacles, self.pending = filt, state, obstacles, pending
        self.given, self.batch, self.dtype = given, batch, dtype
        self.call = jax.jit(functools.partial(call_batch, filt))
        self.compare = jax.jit(jax.vmap(functools.partial(_mismatch, filt)))
        self.carried = carried_at_start(filt, float, batch or (1,))

    def restart(self, which: bool | np.ndarray) -> None:
        if self.carried and np.any(which):
            self.carried = restarted(self.filt, self.carried, which)

    def __call__(self, env: Env, observation: object, actions: ArrayLike) -> dict[str, np.ndarray]:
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
        given = self.given(env, observation) if callable(self.given) else self.given
        given = jax.tree.map(
            lambda one: self.rows("given", one, *np.shape(one)[len(self.batch) :]), given
        )
        *answer, self.later = self.call(xs, asked, Context(seen, pending, self.carried, given))
        u, ok, status = map(np.array, answer)
        applied = u.astype(self.dtype)
        change = np.linalg.norm(applied - asked, axis=1)
        self.last = xs, u if pending is None or not pending.size else pending[:, 0]
        self.report = {
            "action": applied,
            "intervention": change,
            "intervened": ~(change <= 1e-6 * (1 + np.linalg.norm(asked, axis=1))),
            "ok": ok,
            "status": status,
        }
        return self.report

    def confirmed(
        self, env: Env, observation: object, seen: bool | np.ndarray, whole: bool | np.ndarray
    ) -> dict[str, np.ndarray]:
        """The last report, now that the end of its step is `seen`. One not `whole` may be short."""
        ends = self.rows("The state", self.state(env, observation), self.filt.system.layout.size)
        self.carried = self.later
        left, strayed = map(np.asarray, self.compare(*self.last, ends))
        mismatch = np.asarray(seen, bool) & (strayed & np.asarray(whole) | left & self.report["ok"])
        if mismatch.any():
            warnings.warn(
                "The environment does not follow the filter's model, so the step is not ok. Check "
                "the filter's system and dt, and any wrapper that repeats or changes actions.",
                stacklevel=3,
            )
        ok, status = self.report["ok"], self.report["status"].copy()
        status[mismatch & ok] = Status.OUTSIDE
        return self.report | {"ok": ok & ~mismatch, "status": status, "mismatch": mismatch}

    def rows(self, name: str, value: ArrayLike, *shape: int) -> np.ndarray:
        array = np.array(value, float)  # A copy, as the step may change what it was read from.
        if array.shape != (*self.batch, *shape):
            raise ValueError(f"{name} must have shape {(*self.batch, *shape)}, got {array.shape}.")
        return array if self.batch else array[None]


def _mismatch(filt: SafetyFilter, x: Array, u: Array, end: Array) -> tuple[Array, Array]:
    """Whether a step left the region, and whether it ended far from the model's prediction."""
    safe_set, layout, expected = filt.safe_set, filt.system.layout, predict(filt, x, u[None])
    (_, v), (_, later) = layout.split(x), layout.split(expected)
    # Positions alone, since an environment may wrap a heading.
    start, model, world = (
        layout.position(jnp.stack([layout.split(state)[0], safe_set.stop(state)]))
        for state in (x, expected, end)
    )
    # An Euler step is off by half of its change in velocity times dt.
    slack = _ROUGHNESS * jnp.linalg.norm(model - start) + jnp.linalg.norm(later - v) * filt.dt / 2
    near = jnp.linalg.norm(world - model, axis=1).max() <= safe_set.epsilon / safe_set.gamma + slack
    # A filter that was designed for an uncertainty expects errors, and itself tells when they harm.
    return ~safe_set.region.contains(world[0]), ~near & (filt.uncertainty is None)


def _time_steps(env: Env) -> list[float | None]:
    """The seconds that one step of each environment takes, through its wrappers, if they say."""
    if isinstance(env, gymnasium.vector.VectorEnv):
        if hasattr(env.unwrapped, "envs"):
            return [step for one in env.unwrapped.envs for step in _time_steps(one)]
        factors = filter(None, (_attribute(env, name) for name in _REPEATS))
        return list(map(math.prod, zip(_attribute(env, "dt"), *factors, strict=False)))
    if hasattr(env, "dt") or not isinstance(env, gymnasium.Wrapper):
        return [env.dt] if hasattr(env, "dt") else []
    repeats = math.prod(getattr(env, name, 1) for name in _REPEATS)
    return [step and step * repeats for step in _time_steps(env.env)]


def _check(
    filt: SafetyFilter,
    space: gymnasium.Space,
    steps: Sequence[float | None],
    pending: Reader | None,
) -> None:
    check_filter(filt)
    if not isinstance(space, gymnasium.spaces.Box) or space.shape != (filt.system.m,):
        raise ValueError(f"The action space must be a Box of {filt.system.m}, got {space}.")
    for step in steps or [filt.dt]:
        if filt.dt is None or step is None or not np.isclose(filt.dt, step):
            raise ValueError(
                f"The filter's dt must be the environment's, {step}; got {filt.dt}. "
                "If a wrapper of your own changes the time step, give it the attribute dt."
            )
    if pending_holds(filt) and pending is None:
        raise ValueError("The filter was designed for a delay: pass pending=lambda env, obs: us.")


def _clipped_to(env: Env) -> gymnasium.Space | None:
    """The space to which actions are known to be clipped: by a wrapper, or by MuJoCo."""
    wrappers, is_vector = gymnasium.wrappers, isinstance(env, gymnasium.vector.VectorEnv)
    space = "single_action_space" if is_vector else "action_space"
    if isinstance(env, wrappers.ClipAction | wrappers.vector.ClipAction):
        return getattr(env.env, space)
    if env is not env.unwrapped and hasattr(env, "env"):
        inner = _clipped_to(env.env)
        # A wrapper that rescales actions has the same bounds in its own units.
        is_changed = getattr(env, space) != getattr(env.env, space)
        return getattr(env, space) if inner is not None and is_changed else inner
    if hasattr(env, "envs"):
        return _clipped_to(env.envs[0])
    models = _attribute(env, "model")
    clips = any(np.any(getattr(model, "actuator_ctrllimited", False)) for model in models)
    return getattr(env, space) if clips else None


def _check_clipping(filt: SafetyFilter, space: gymnasium.Space | None) -> None:
    if isinstance(space, gymnasium.spaces.Box):
        (lower, upper), rounding = input_range(filt), 1e-6 * (space.high - space.low)
        beyond = (lower < space.low - rounding) | (upper > space.high + rounding)
        if beyond.any():
            raise ValueError(clipping_advice(filt, int(beyond.argmax())))


def _attribute(env: Env, name: str) -> tuple:
    """Each environment's, or nothing. Asking a subprocess for one that it lacks would end it."""
    base = env.unwrapped
    if not (hasattr(base, "call") and hasattr(base, "get_attr")):
        return (getattr(base, name),) if hasattr(base, name) else ()
    return base.get_attr(name) if all(base.call("has_wrapper_attr", name)) else ()


def _mujoco_state(n: int, env: Any, _observation: object) -> np.ndarray:
    return np.concatenate([env.unwrapped.data.qpos[:n], env.unwrapped.data.qvel[:n]])


def _mujoco_states(n: int, positions: int, env: Any, _observations: object) -> np.ndarray:
    return np.array(env.unwrapped.call("state_vector"))[:, np.r_[:n, positions : positions + n]]
