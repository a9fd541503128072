"""The kinds of obstacles that a simulation accepts, behind one interface."""

import inspect
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._arrays import Scalar, UserFunction, as_float, cast
from .._filter import SafetyFilter
from .._filter.filter import check_obstacles
from .._obstacles.obstacles import Obstacles

_STREAM = 2**20  # of a run's key; the first few streams go to the rest of the world

SceneLike = Obstacles | Callable[..., Obstacles]


class Scene(eqx.Module):
    """Where the obstacles are at each time. `of_run` fixes the randomness."""

    source: Obstacles | UserFunction
    is_random: bool = eqx.field(static=True)
    key: PRNGKeyArray | None = None

    def of_run(self, key: PRNGKeyArray) -> "Scene":
        own = jax.random.fold_in(key, _STREAM) if self.is_random else None
        return Scene(self.source, self.is_random, own)

    def __call__(self, t: Scalar) -> Obstacles:
        t = as_float("t", t)
        if isinstance(self.source, Obstacles):
            return cast(self.source, t.dtype)._moved(t)
        seen = self.source(t, self.key) if self.is_random else self.source(t)
        if not isinstance(seen, Obstacles):
            raise ValueError(f"obstacles(t) must return cbfjax.Obstacles, got {type(seen)}.")
        return cast(seen, t.dtype)


def as_scene(obstacles: SceneLike | None, filt: SafetyFilter) -> Scene | None:
    if obstacles is None:
        return None
    if isinstance(obstacles, Obstacles):
        scene = Scene(obstacles, False)
    elif callable(obstacles):
        scene = Scene(UserFunction("obstacles", obstacles), takes_a_key("obstacles", obstacles))
    else:
        raise ValueError(
            f"obstacles must be cbfjax.Obstacles, or a function of t; got {obstacles!r}."
        )

    def first() -> Obstacles:
        return scene.of_run(jax.random.key(0))(jnp.zeros(()))

    jax.eval_shape(lambda: filt.safe_set._states().seeing(first()))
    if filt.safe_set.braking is None:
        check_obstacles(filt, first())
    return scene


def takes_a_key(name: str, function: Callable[..., object]) -> bool:
    signature = inspect.signature(function)
    for arguments in ("t",), ("t", "key"):
        try:
            signature.bind(*arguments)
        except TypeError:
            continue
        return len(arguments) == 2
    raise ValueError(f"{name} must take (t) or (t, key), but this one takes {signature}.")
