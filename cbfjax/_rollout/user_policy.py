"""A user's own function or network, as a backup."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._arrays import Numeric, UserFunction, duration
from .._indexing import check_arity, check_indices
from .._recording import dated
from .flow import Flow
from .policy import BackupPolicy, Ending, holds_in, replaced
from .task import BackupDesign, Task

POLICY_FUNCTION, TERMINAL_FUNCTION = "policy(x)", "terminal(x)"


class Policy(BackupPolicy, BackupDesign):
    """Your own backup: a function or a network, and the set in which it ends.

    Args:
        policy: `policy(x) -> u`. It is held for `dt`, and cut to the input limits. If it is a
            pytree, `tune(learn=["backup"])` learns its arrays.
        horizon: the seconds that it may take to reach the terminal set.
        terminal: `terminal(x)` gives one value or a flat array, which is at least 0 in a set that
            the policy never leaves, and from which it keeps every limit. `certify` tests that.

    ```python
    import jax.numpy as jnp
    import cbfjax as cj

    home = cj.backups.Policy(lambda x: -x[:1] - 2 * x[1:], 6.0, lambda x: 0.1 - jnp.sum(x**2))
    rail, cart = cj.Region.box([-1], [1]), cj.systems.DoubleIntegrator(1)
    filt = cj.design(cart, rail, inputs=cj.Box(-1, 1), dt=0.1, backup=home)
    assert filt([0.0, 0.0], [1.0]).u == 1 and filt([0.8, 0.55], [1.0]).u < 0
    ```
    """

    policy: UserFunction
    terminal: UserFunction
    horizon: float = eqx.field(static=True)
    holds: int = eqx.field(static=True)

    def __init__(
        self, policy: Callable[..., Numeric], horizon: float, terminal: Callable[..., Numeric]
    ) -> None:
        self.policy = UserFunction(POLICY_FUNCTION, policy)
        self.terminal = UserFunction(TERMINAL_FUNCTION, terminal)
        self.horizon, self.holds = duration("horizon", horizon), 0
        for one in self.policy, self.terminal:
            check_arity(one.name, one.unwrap(), 1, "It is given the state alone.")

    def input(self, x: Array, flow: Flow) -> Array:
        return jnp.asarray(self.policy(x), x.dtype).reshape(-1)

    def ending(self, x: Array, flow: Flow) -> Ending:
        levels = jnp.asarray(self.terminal(x), x.dtype).reshape(-1)
        return Ending(levels, jnp.stack([x, x]), jnp.zeros_like(x))

    def policies(self, task: Task) -> tuple[Self]:
        return (self.on(task.course.flow),)

    def on(self, flow: Flow) -> Self:
        """Itself, checked against the system, and with its horizon in holds."""
        size, m = flow.system.layout.size, flow.system.m
        changed: dict[str, object] = {"holds": holds_in(self.horizon, flow.dt)}
        for field, one in ("policy", self.policy), ("terminal", self.terminal):
            try:
                check_indices(one.name, one.unwrap(), f"x has {size} numbers.", size)
                result = jax.eval_shape(lambda x, one=one: jnp.asarray(one(x)), np.zeros(size))
            except jax.errors.JAXTypeError as error:
                raise ValueError(
                    f"{one.name} must be written with jax.numpy, and with jnp.where in place of if."
                ) from error
            if field == "policy" and (result.size != m or result.ndim > 1):
                raise ValueError(f"{one.name} must return {m} inputs, got shape {result.shape}.")
            if field == "terminal" and (result.ndim > 1 or not result.size or result.dtype == bool):
                raise ValueError(
                    f"{one.name} must return a number or a flat array, which is at least 0 in the "
                    f"terminal set; got {result.dtype} of shape {result.shape}."
                )
            changed[field] = dated(one.name, one.unwrap(), np.zeros(size))
        return replaced(self, **changed)

    def parameters(self, key: PRNGKeyArray, scales: Array) -> PyTree:
        return eqx.filter(self.policy.arrays, eqx.is_inexact_array)

    def with_parameters(self, parameters: PyTree, scales: Array) -> Self:
        arrays = eqx.combine(parameters, self.policy.arrays)
        return replaced(self, policy=replaced(self.policy, arrays=arrays))
