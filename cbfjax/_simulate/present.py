"""An experiment whose functions compute what the user's do at this moment."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import PyTree

from .._arrays import UserFunction, cast
from .._constraints.state import STATE_FUNCTION
from .._recording import is_foreign, recorded
from .._rollout.user_policy import POLICY_FUNCTION, TERMINAL_FUNCTION
from .._systems.ode import ODE_FUNCTION
from .experiment import Experiment
from .feed import Feed
from .plant import StatefulPlant
from .policy import RandomFeedback, StatefulPolicy
from .scene import Scene
from .trajectory import AnyRun, GuardedRun, Run


def at_present(experiment: Experiment, shape: tuple[int, ...], dtype: DTypeLike) -> Experiment:
    """For runs from starts of this shape and precision. Call it outside any `jit` that is kept."""
    if not any(map(is_foreign, _functions_in(experiment))):
        return experiment
    system = experiment.filt.system
    like = functools.partial(jax.ShapeDtypeStruct, dtype=dtype)
    t, q, x, u = like(()), like((system.layout.dim,)), like(shape[-1:]), like((system.m,))
    key = jax.eval_shape(jax.random.key, 0)
    # The arguments of each function, by its name. Only a policy sees the whole of a fleet.
    arguments: dict[str, tuple] = {}
    arguments |= dict(f2=(x,), g2=(x,), mass=(q,), bias=(q, q), cost=(x, u), h=(q,), centres=(q,))
    arguments |= dict(policy=(t, like(shape)), disturbance=(t, x, key), draw=(key,))
    arguments |= {ODE_FUNCTION: (x, u), POLICY_FUNCTION: (x,), TERMINAL_FUNCTION: (x,)}
    feed = experiment.feed
    arguments[STATE_FUNCTION] = t, x, feed and jax.eval_shape(lambda: cast(feed.example(), dtype))

    def function(one: UserFunction, *args: object, **options: Any) -> UserFunction:
        return recorded(cast(one, dtype), *args, **options) if is_foreign(one) else one

    def drawn(plant: PyTree) -> PyTree:
        """A drawn system's functions are new objects at each draw."""

        def inner(one: PyTree) -> object:
            return function(one, *arguments[one.name], anonymous=True) if _is_function(one) else one

        return jax.tree.map(inner, plant, is_leaf=_is_function)

    def state_from(init: UserFunction, x0: jax.ShapeDtypeStruct) -> PyTree:
        return jax.eval_shape(lambda *args: init(*args), key, x0)

    def part(one: object) -> object:
        if isinstance(one, StatefulPolicy):
            init = function(one.init, key, like(shape))
            state = jax.eval_shape(lambda own: cast(own, dtype), state_from(init, like(shape)))
            step = function(one.step, t, like(shape), state, key)
            return StatefulPolicy(step.unwrap(), init.unwrap())
        if isinstance(one, StatefulPlant) and any(map(is_foreign, _functions_in(one))):
            state = state_from(init := function(one.init, key, x), x)
            step = function(one.step, state, u, experiment.period / experiment.substeps)
            sense = None if one.sense is None else function(one.sense, state).unwrap()
            return StatefulPlant(step.unwrap(), init.unwrap(), sense)
        if isinstance(one, RandomFeedback):
            return RandomFeedback(function(one.function, *arguments["policy"], key=key))
        if isinstance(one, Scene) and isinstance(one.source, UserFunction):
            return Scene(function(one.source, t, *[key] * one.is_random), one.is_random)
        if isinstance(one, Feed) and isinstance(one.source, UserFunction):
            return Feed(function(one.source, t, *[key] * one.is_random), one.is_random, one.key)
        if isinstance(one, UserFunction) and one.name == "plant":
            return function(one, key, then=drawn)
        if isinstance(one, UserFunction) and one.name in arguments:
            return function(one, *arguments[one.name])
        return one

    kinds = UserFunction, StatefulPolicy, StatefulPlant, RandomFeedback, Scene, Feed
    experiment = jax.tree.map(part, experiment, is_leaf=lambda one: isinstance(one, kinds))
    if experiment.metrics is None:
        return experiment
    run = _run_like(experiment, shape, dtype)
    metrics = jax.tree.map(
        lambda one: function(one, run) if _is_function(one) else one,
        experiment.metrics,
        is_leaf=_is_function,
    )
    return dataclasses.replace(experiment, metrics=metrics)


def _run_like(experiment: Experiment, shape: tuple[int, ...], dtype: DTypeLike) -> AnyRun:
    """The shapes of a run, without the cost of tracing one."""
    like, rows = jax.ShapeDtypeStruct, (experiment.samples, *shape[:-1])
    us, numbers = like((*rows, experiment.filt.system.m), dtype), like(rows, dtype)
    ts, xs, codes = like(rows[:1], dtype), like((*rows, shape[-1]), dtype), like(rows, jnp.int32)
    fields: tuple[Any, ...] = ts, xs, us, us, codes, numbers, like((), bool)
    if not experiment.is_guarded:
        return Run(*fields)
    world = jax.eval_shape(
        lambda: cast((experiment.scene_of(jax.random.key(0)), experiment.radius), dtype)
    )
    fields += numbers, numbers, codes, *world
    return GuardedRun(*fields)


def _is_function(value: object) -> bool:
    return isinstance(value, UserFunction)


def _functions_in(tree: PyTree) -> list[UserFunction]:
    return list(filter(_is_function, jax.tree.leaves(tree, is_leaf=_is_function)))
