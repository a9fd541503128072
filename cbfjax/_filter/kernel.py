"""A whole call as one thread of a GPU's kernel, and the hostile calls on which that is tested."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Jittable, cast, is_traced
from .._bodies.body import Body
from .._codegen import Unsupported
from .._constraints.avoid import Avoid
from .._geometry import Region
from .._kernel.settings import wants_threads
from .._kernel.threads import in_thread
from .._kernel.trial import objection_to
from .._limits import Ball
from .._obstacles.obstacles import Obstacles
from .._safe_set import SafeSet
from .._solvers.active_set import ActiveSet
from .._systems.builtin import DoubleIntegrator
from .base import BaseFilter
from .call import call_filter
from .gains import Gains

Out = TypeVar("Out")

_DISTINCT = 512  # safe states that are drawn; the rest are those again, moved


def as_kernel(
    function: Callable[..., Out], subject: Jittable, x: Array, command: object, *rest: object
) -> Out:
    """`function(subject, x, command, *rest)`, for a filter or a wrapper that has a `.filter`."""
    if not (wants_threads() and is_traced(subject, x, command, rest)):
        return function(subject, x, command, *rest)
    trial = Trial(function, subject, x, command, rest)
    # Cast out here, since even one double slows a float32 kernel on most cards.
    return in_thread(trial, function, *cast((subject, x, command, *rest), x.dtype))


class Trial:
    """Called with a platform, it says why this call is not to run in threads there."""

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        def shape_of(leaf: object) -> object:
            if isinstance(leaf, jax.core.Tracer):
                return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
            return leaf

        self.function, self.arguments = function, jax.tree.map(shape_of, arguments)

    def __call__(self, platform: str) -> str | None:
        subject, x, command, rest = self.arguments
        try:
            return _objection(self.function, subject, (x, command), rest, platform)
        except (Unsupported, jax.errors.UnexpectedTracerError):
            # Its numbers are traced, or only its solves can be threads. So the device is tested.
            row = jax.ShapeDtypeStruct((4,), x.dtype), jax.ShapeDtypeStruct((2,), x.dtype)
            return _objection(call_filter, _example_filter(), row, (), platform)

    def __repr__(self) -> str:
        return "Trial"


def _objection(
    function: Callable[..., object], subject: Jittable, row: tuple, rest: tuple, platform: str
) -> str | None:
    rng = np.random.default_rng(0)

    def filled(leaf: object) -> object:
        """Obstacles and inputs on their way get small numbers, where their own are traced."""
        if isinstance(leaf, jax.ShapeDtypeStruct):
            leaf = rng.uniform(0.05, 0.3, leaf.shape).astype(leaf.dtype)
        is_float = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
        return np.asarray(leaf, row[0].dtype) if is_float else leaf

    def call(shared: tuple, row: tuple) -> tuple[object, None]:
        return function(shared[0], *row, *shared[1]), None

    example = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), row)
    is_unknown = any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(subject))
    rows = None if is_unknown else functools.partial(hostile_calls, subject, example)
    return objection_to(call, jax.tree.map(filled, (subject, rest)), example, rows, platform)


def _example_filter() -> BaseFilter:
    with jax.core.eval_context():
        avoid = Avoid(Body.ball(0.2), Obstacles([[1.0, 1.0], [2.5, 2.0]], 0.3))
        room = Region.box([0, 0], [4, 3])
        safe_set = SafeSet(room, 4.0, 0.05, Ball(2.0), braking=Ball(2.5), constraints=[avoid])
        parts = Ball(3.0), 0.05, "switch", Gains(), ActiveSet(), None, jnp.zeros(())
        return BaseFilter(DoubleIntegrator(2), safe_set, *parts)


def hostile_calls(subject: Any, example: tuple, count: int) -> tuple[np.ndarray, object]:
    """States and commands like `example`. A third are moved off, and a few are not finite."""
    rng, (x, command) = np.random.default_rng(0), example
    safe_set = getattr(subject, "filter", subject).safe_set
    try:
        safe = np.asarray(safe_set.sample(jax.random.key(0), _DISTINCT), float)
    except ValueError:  # It is unbounded, or all but empty.
        safe = rng.normal(size=(_DISTINCT, x.shape[-1])) * 10 ** rng.uniform(-1, 2, (_DISTINCT, 1))
    # A fleet's robots differ, but the set-points of a window are alike.
    own = x.shape[:-1] if hasattr(subject, "radius") else (1,) * (x.ndim - 1)
    xs = safe[rng.integers(len(safe), size=(count, *own))]
    sizes = 10 ** rng.uniform(-3, 0.5, (count, *[1] * x.ndim))
    moved = rng.random(sizes.shape) < 1 / 3
    xs = xs + moved * sizes * safe.std(axis=0) * rng.normal(size=xs.shape)

    def spoilt(values: np.ndarray, like: np.ndarray) -> np.ndarray:
        values = np.broadcast_to(values, (count, *like.shape)).astype(like.dtype)
        broken = rng.random(values.shape) < 0.02 / like.size
        values[broken] = rng.choice([np.nan, np.inf, -np.inf], broken.sum())
        return values

    def wanted(like: np.ndarray) -> np.ndarray:
        if not like.ndim:  # a share of the speed limits
            return spoilt(rng.random(count), like)
        scales = 10 ** rng.uniform(-2, 3, (count, *[1] * like.ndim))
        return spoilt(scales * rng.normal(size=(count, *like.shape)), like)

    return spoilt(xs, x), jax.tree.map(wanted, command)
