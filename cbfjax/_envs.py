"""A wrapper for environments in the form of MuJoCo Playground and Brax. It imports neither."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from ._arrays import as_float
from ._batch import check_filter
from ._constraints.state import told
from ._filter import SafetyFilter
from ._filter.context import (
    Carried,
    Context,
    call_in_context,
    carried_at_start,
    carried_shapes,
    holds_to_respond,
    restarted,
)
from ._limits import Polytope, parts_of
from ._linalg import norm
from ._obstacles.obstacles import Obstacles
from ._solvers.extent import bounding_box

_METRICS = "safety/intervention", "safety/intervened", "safety/not_ok", "safety/violation"
_MEMORY = "safety/memory"  # in `state.info`
# The libraries' wrappers that pass an action on unchanged, by a part of the name.
_TRAINING = "EpisodeWrapper", "AutoReset", "VmapWrapper", "EvalWrapper"
_FAR = 1e3  # the action that stands for one without a limit
_LAST_SHARE = 0.05  # of the largest action. If it moves the robot no more, it was clipped.


class EnvState(Protocol):
    """The two libraries' states share this form, but no type."""

    @property
    def reward(self) -> Array: ...

    @property
    def metrics(self) -> Mapping[str, Array]: ...

    @property
    def replace(self) -> Callable[..., Self]: ...


State = TypeVar("State", bound=EnvState)


class Env(Protocol[State]):
    @property
    def action_size(self) -> int: ...

    def reset(self, rng: PRNGKeyArray, /) -> State: ...

    def step(self, state: State, action: Array, /) -> State: ...


class _Memory(NamedTuple):
    """What the filter carries between steps, and the states by which a reset can be told."""

    carried: Carried
    first_x: Array
    last_x: Array


class SafeEnv(Generic[State]):
    """An environment that filters each action, with pure `reset(key)` and `step(state, action)`.

    The filter goes beneath Brax's and Playground's wrappers for episodes, resets and batches, so it
    filters each repeat of an action. `state.metrics` gains `safety/intervention`, the length of the
    change to the action, and three flags as 0 or 1: `safety/intervened`, `safety/not_ok` for the
    filter's status, and `safety/violation` if the step ended outside the region or in contact.
    What the filter carries from step to step, such as `acting` under a lag, is kept in `state.info`
    and starts again with each episode.

    Args:
        filt: a filter whose input is the environment's action, and whose `dt` is its time step.
            It is refused if its `inputs` allow an action that the environment clips.
        state: `state(env_state) -> (q, v)` as one flat array. The default reads the first
            positions and velocities of `data` or `pipeline_state`.
        obstacles: `cbfjax.Obstacles`, or `obstacles(env_state)` that returns them.
        pending: `pending(env_state)`, the actions that were sent and have not yet acted.
        given: `given(env_state)`, the data for the safe set's `State`.
    """

    env: Env[State]
    filter: SafetyFilter

    def __init__(
        self,
        env: Env[State],
        filt: SafetyFilter,
        state: Callable[[State], Array] | None = None,
        *,
        obstacles: Obstacles | Callable[[State], Obstacles] | None = None,
        pending: Callable[[State], Array] | None = None,
        given: Callable[[State], PyTree] | None = None,
    ) -> None:
        check_filter(filt)
        if env.action_size != filt.system.m:
            raise ValueError(f"The filter has {filt.system.m} inputs, not {env.action_size}.")
        layers = _layers(env)
        depth = next(k for k, one in enumerate(layers) if not _passes_actions_on(one))
        _check_beneath(filt, layers[depth:])
        filtered = _Filtered(layers[depth], filt, state, obstacles, pending, given)
        filtered.check_clipping()
        vars(self).update(env=env, filter=filt, _above=layers[:depth], _filtered=filtered)

    def reset(self, rng: PRNGKeyArray) -> State:
        """The environment's first state, with the filter's metrics at 0."""
        return self._stacked().reset(rng)

    def step(self, state: State, action: Array) -> State:
        """The environment's next state, under the filtered action."""
        return self._stacked().step(_with_metrics(state, [0] * len(_METRICS)), action)

    def _stacked(self) -> Env[State]:
        """Copies of the wrappers, around the filter."""
        env = self._filtered
        for wrapper in reversed(self._above):
            inner, env = env, object.__new__(type(wrapper))
            vars(env).update(vars(wrapper), env=inner)
        return env

    @property
    def unwrapped(self) -> Self:
        """Itself, or Playground's domain randomisation would step past the filter."""
        return self

    def __getattr__(self, name: str) -> Any:
        if name == "env":  # while it is being copied
            raise AttributeError(name)
        return getattr(self.env, name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(getattr(self.env, "unwrapped", self.env), name, value)


class _Filtered(Generic[State]):
    """One step through the filter. Each metric is the largest since it was last set to 0."""

    def __init__(
        self,
        env: Env[State],
        filt: SafetyFilter,
        state: Callable[[State], Array] | None,
        obstacles: Obstacles | Callable[[State], Obstacles] | None,
        pending: Callable[[State], Array] | None,
        given: Callable[[State], PyTree] | None,
    ) -> None:
        self.env, self._filter, self._reader = env, filt, state
        self._obstacles = obstacles if callable(obstacles) else lambda _: obstacles
        self._pending: Callable[[State], Array | None] = pending or (lambda _: None)
        self._given = given if callable(given) else lambda _: given

    def reset(self, rng: PRNGKeyArray) -> State:
        state = _with_metrics(self.env.reset(rng), [0] * len(_METRICS))
        if not carried_shapes(self._filter):
            return state
        x = self._x(state)
        return _with_memory(state, _Memory(carried_at_start(self._filter, x.dtype), x, x))

    def step(self, state: State, action: Array) -> State:
        filt, so_far = self._filter, [state.metrics[name] for name in _METRICS]
        x, memory = self._x(state), _memory_of(state) if carried_shapes(filt) else None
        carried = restarted(filt, memory.carried, _was_reset(state, x, memory)) if memory else {}
        context = Context(self._obstacles(state), self._pending(state), carried, self._given(state))
        out, carried = call_in_context(filt, x, action, context)
        state = self.env.step(_as_its_own(state, memory), out.u.astype(jnp.result_type(action)))
        x = self._x(state)
        if memory:
            state = _with_memory(state, _Memory(carried, memory.first_x, x))
        safe_set, (q, v) = told(filt.safe_set, self._given(state)), filt.system.layout.split(x)
        clearance = safe_set._states().seeing(self._obstacles(state)).clearance(q, v)
        least = jnp.minimum(safe_set.region.margin(safe_set._layout.position(q)), clearance)
        change = norm(out.u - action)
        intervened = ~(change <= 1e-5 * (1 + norm(action)))
        now = change, intervened, ~out.ok, ~(least >= 0)
        return _with_metrics(state, list(map(jnp.maximum, so_far, now)))

    def _x(self, state: State) -> Array:
        if self._reader is not None:
            return as_float("The state", self._reader(state))
        data = getattr(state, "data", None) or getattr(state, "pipeline_state", None)
        for names in ("qpos", "qvel"), ("q", "qd"):
            if all(hasattr(data, name) for name in names):
                parts = [getattr(data, name)[..., : self._filter.system.n] for name in names]
                return self._filter.system.layout.join(*parts)
        raise ValueError("This environment's state has no joints: pass state=lambda state: x.")

    def check_clipping(self) -> None:
        """By trial, since an environment may clip in its own code, or after scaling the action."""
        filt, (lower, upper) = self._filter, input_range(self._filter)
        ends = np.nan_to_num(np.concatenate([lower, upper]), posinf=_FAR, neginf=-_FAR)
        axes = np.tile(np.eye(filt.system.m), (2, 1))
        actions = np.multiply.outer([0, 1 - _LAST_SHARE, 1], ends[:, None] * axes)

        def after(action: Array) -> Array:
            state = self.env.reset(jax.random.PRNGKey(0))
            for _ in range(holds_to_respond(filt)):
                state = self.env.step(state, action)
            # An episode that ends may be reset, to one state whatever the action.
            return jnp.where(getattr(state, "done", 0), jnp.nan, self._x(state))

        rows = actions.reshape(-1, filt.system.m).astype(jnp.result_type(float))
        trial = jax.jit(lambda rows: lax.map(after, rows)).lower(rows).compile()
        idle, most, whole = np.asarray(trial(rows), float).reshape(3, len(ends), -1)
        with np.errstate(invalid="ignore", over="ignore"):  # A far action may diverge.
            last, moved = (np.abs(whole - one).max(axis=1) for one in (most, idle))
        if (clipped := np.flatnonzero(last < 1e-3 * _LAST_SHARE * moved)).size:
            raise ValueError(clipping_advice(filt, clipped[0] % filt.system.m))

    def __getattr__(self, name: str) -> Any:
        if name == "env":  # while it is being copied
            raise AttributeError(name)
        return getattr(self.env, name)


def input_range(filt: SafetyFilter) -> tuple[np.ndarray, np.ndarray]:
    """How far the filter may take each input, down and up."""
    if filt.inputs is None:
        return np.full(filt.system.m, -np.inf), np.full(filt.system.m, np.inf)
    with jax.ensure_compile_time_eval():
        lower, upper = np.array(bounding_box(filt.inputs, filt.system.m), float)
    is_loose = any(isinstance(part, Polytope) for part in parts_of(filt.inputs))
    spare = 0.01 * np.nan_to_num(np.abs([lower, upper]), posinf=0).max() * is_loose
    return lower + spare, upper - spare


def clipping_advice(filt: SafetyFilter, index: int) -> str:
    fault = "has no input limits" if filt.inputs is None else "allows more"
    return (
        f"The environment clips action {index}, but the filter {fault}, so it would count on a "
        "brake that never acts. Design it with the action's limits, such as inputs=Box(-1, 1)."
    )


def _layers(env: Env[State]) -> list[Env[State]]:
    """From the outermost wrapper to the environment itself."""
    inner = getattr(env, "__dict__", {}).get("env")
    return [env, *(_layers(inner) if inner is not None and hasattr(inner, "step") else ())]


def _is_named(env: object, *parts: str) -> bool:
    return any(part in kind.__name__ for kind in type(env).__mro__ for part in parts)


def _passes_actions_on(env: Env[State]) -> bool:
    # Domain randomisation steps `unwrapped`, and so would pass a filter beneath it.
    is_wrapper = len(_layers(env)) > 1 and not _is_named(env, "DomainRandomization")
    return is_wrapper and _is_named(env, *_TRAINING)


def _check_beneath(filt: SafetyFilter, layers: list[Env[State]]) -> None:
    """A wrapper of the user's may change the action, so the filter has to stay above it."""
    env, advice = layers[0], "Make the SafeEnv first, and put that wrapper around it."
    if any(_is_named(one, "VmapWrapper") for one in layers[:-1]):
        raise ValueError(f"A wrapper beneath the filter makes a batch of environments. {advice}")
    if filt.dt is None or not np.isclose(filt.dt, getattr(env, "dt", filt.dt)):
        dt = getattr(env, "dt", "its time step")
        raise ValueError(f"The filter's dt must be the environment's, {dt}; got {filt.dt}.")
    repeats = np.prod([vars(one).get("action_repeat", 1) for one in layers[:-1]])
    if repeats > 1 and not np.isclose(filt.dt, repeats * getattr(layers[-1], "dt", np.nan)):
        raise ValueError(
            f"A wrapper beneath the filter has action_repeat = {repeats}, so each action would be "
            f"held for longer than the filter's dt. {advice}"
        )
    if any(_is_named(one, "AutoReset") for one in layers[:-1]):
        warnings.warn(
            "A wrapper beneath the filter resets the environment, so safety/violation misses the "
            f"last step of each episode. {advice}",
            stacklevel=3,
        )


def _with_metrics(state: State, values: Sequence[ArrayLike]) -> State:
    zeros = jnp.zeros(jnp.shape(state.reward), jnp.result_type(state.reward, float))
    added = {
        name: jnp.full_like(zeros, value) for name, value in zip(_METRICS, values, strict=True)
    }
    return state.replace(metrics={**state.metrics, **added})


def _memory_of(state: EnvState) -> _Memory:
    if (memory := getattr(state, "info", {}).get(_MEMORY)) is None:
        raise ValueError(
            f'state.info has no "{_MEMORY}". Step a state that came from this SafeEnv\'s reset, '
            "and keep that entry in any wrapper around it."
        )
    return memory


def _with_memory(state: State, memory: _Memory) -> State:
    if not isinstance(info := getattr(state, "info", None), Mapping):
        raise ValueError(
            f"The filter carries {' and '.join(memory.carried)} from step to step in state.info. "
            "Give the environment's state a dict called info, as Brax's and Playground's have."
        )
    return state.replace(info={**info, _MEMORY: memory})


def _as_its_own(state: State, memory: _Memory | None) -> State:
    """Without what the filter added, which an environment's own loops would not expect."""
    metrics = {name: value for name, value in state.metrics.items() if name not in _METRICS}
    if memory is None:
        return state.replace(metrics=metrics)
    info = {name: value for name, value in getattr(state, "info", {}).items() if name != _MEMORY}
    return state.replace(metrics=metrics, info=info)


def _was_reset(state: EnvState, x: Array, memory: _Memory) -> Bool[Array, ""]:
    """Whether a wrapper began a new episode. The libraries' own keep `info` and clear `done`.

    No sign is enough alone: a wrapper may push the robot, a robot may stay where it started, and
    an environment may be stepped on after it is done.
    """

    def is_at(other: Array) -> Bool[Array, ""]:
        # Two compilations of the state's reader may round differently.
        return jnp.all(jnp.abs(x - other) <= 8 * jnp.finfo(x.dtype).eps * jnp.abs(other).max())

    jumped, is_at_start = ~is_at(memory.last_x), is_at(memory.first_x)
    is_done = jnp.any(jnp.asarray(getattr(state, "done", False)))
    counts_anew = jnp.all(jnp.asarray(getattr(state, "info", {}).get("steps", 1)) == 0)
    return jumped & (is_at_start | is_done | counts_anew) | (is_done & is_at_start)
