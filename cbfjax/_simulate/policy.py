"""The kinds of policy that a simulation accepts, behind one interface."""

import abc
import inspect
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._arrays import Numeric, UserFunction


class Policy(eqx.Module):
    # Whether it draws or remembers something at each step, which continuous time has none of.
    _needs_steps: ClassVar[bool] = False
    # Whether it is written for one robot, so that each robot of a fleet runs a copy.
    _is_solo: ClassVar[bool] = False

    def _start(self, key: PRNGKeyArray, x0: Array) -> PyTree:
        """The policy's state at the start of a run."""
        return None

    @abc.abstractmethod
    def _act(self, t: Array, x: Array, state: PyTree, key: PRNGKeyArray) -> tuple[Numeric, PyTree]:
        """(u_nom, the next state)."""


PolicyLike = Policy | Callable[..., Numeric]


class StatefulPolicy(Policy):
    """A policy with memory, for a filter with `dt`.

    Args:
        step: `step(t, x, state, key) -> (u_nom, state)`, called once a hold with a fresh key.
        init: `init(key, x0) -> state`, called once a run. The state is any pytree of arrays.
    """

    step: UserFunction
    init: UserFunction
    _needs_steps: ClassVar[bool] = True

    def __init__(
        self, step: Callable[..., tuple[Numeric, PyTree]], init: Callable[..., PyTree]
    ) -> None:
        self.step, self.init = UserFunction("step", step), UserFunction("init", init)

    def _start(self, key: PRNGKeyArray, x0: Array) -> PyTree:
        return self.init(key, x0)

    def _act(self, t: Array, x: Array, state: PyTree, key: PRNGKeyArray) -> tuple[Numeric, PyTree]:
        return self.step(t, x, state, key)


class _Feedback(Policy):
    function: UserFunction

    def _act(self, t: Array, x: Array, state: PyTree, key: PRNGKeyArray) -> tuple[Numeric, PyTree]:
        return self.function(t, x), state


class RandomFeedback(_Feedback):
    _needs_steps: ClassVar[bool] = True

    def _act(self, t: Array, x: Array, state: PyTree, key: PRNGKeyArray) -> tuple[Numeric, PyTree]:
        return self.function.unwrap()(t, x, key=key), state


class EachRobot(Policy):
    policy: Policy

    def _start(self, key: PRNGKeyArray, x0: Array) -> PyTree:
        return jax.vmap(self.policy._start)(jax.random.split(key, len(x0)), x0)

    def _act(self, t: Array, x: Array, state: PyTree, key: PRNGKeyArray) -> tuple[Numeric, PyTree]:
        keys = jax.random.split(key, len(x))
        return jax.vmap(self.policy._act, (None, 0, 0, 0))(t, x, state, keys)


def as_given(policy: Policy) -> PolicyLike:
    """The inverse of `as_policy`."""
    return policy.function.unwrap() if isinstance(policy, _Feedback) else policy


def as_policy(policy: PolicyLike) -> Policy:
    if isinstance(policy, Policy):
        return policy
    function = UserFunction("policy", policy)
    try:
        signature = inspect.signature(policy)
    except ValueError:
        return _Feedback(function)
    key = signature.parameters.get("key")
    is_random = key is not None and key.default is inspect.Parameter.empty
    try:
        signature.bind("t", "x", **({"key": None} if is_random else {}))
    except TypeError:
        raise ValueError(
            f"A policy must take (t, x) or (t, x, key), but this one takes {signature}."
        ) from None
    return RandomFeedback(function) if is_random else _Feedback(function)
