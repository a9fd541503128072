"""Checks and conversions for the numbers that users pass in."""

import functools
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree, PyTreeDef

Tree = TypeVar("Tree")
Numeric = ArrayLike | Sequence["Numeric"]  # a number, an array, or nested lists of them
AnyArray = Array | np.ndarray
Numbers = Any  # arrays that are all NumPy or all JAX, in code that serves both
Scalar = float | np.floating | AnyArray  # one number, which may be traced
SameArray = TypeVar("SameArray", Array, np.ndarray)  # for a function that returns the kind it gets


def namespace(array: Numbers) -> ModuleType:
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_float(name: str, value: object) -> Array:
    """`value` as a strongly typed float array. Floats keep their precision."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be made of numbers, got {value!r}.") from error
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    return array.astype(array.dtype if floating else float)


def shaped(name: str, value: object, shape: tuple[int, ...], meaning: str = "") -> Array:
    array = as_float(name, value)
    if array.shape != shape:
        expected = f"have shape {shape}" if shape else "be a single number"
        raise ValueError(f"{name} must {expected}{meaning}, got shape {array.shape}.")
    return array


def positive(name: str, value: object, shape: tuple[int, ...] = ()) -> Array:
    """A finite array above zero. A traced value cannot be read, so only its shape is checked."""
    array = shaped(name, value, shape)
    if not is_traced(value):
        host = np.asarray(value, dtype=float)
        if not np.all((host > 0) & np.isfinite(host)):
            raise ValueError(f"{name} must be positive and finite, got {host.tolist()}.")
    return array


def non_negative(name: str, value: object, below: float = np.inf) -> Array:
    array = as_float(name, value)
    if not is_traced(value) and not np.all((np.asarray(value) >= 0) & (np.asarray(value) < below)):
        raise ValueError(f"{name} must be at least 0 and below {below:g}, got {value!r}.")
    return array


def duration(name: str, value: Scalar) -> float:
    """A time that sets how many steps there are, and so cannot be traced."""
    if is_traced(value):
        raise ValueError(
            f"{name} fixes the number of steps: pass a plain number, not a traced one."
        )
    positive(name, value)
    return float(value)


def whole_number(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Every float of `tree` in `dtype`, so that a computation follows its state's precision."""

    def convert(leaf: object) -> object:
        is_float = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
        return jnp.asarray(leaf, dtype) if is_float else leaf

    return jax.tree.map(convert, tree)


def non_finite_to_none(data: object) -> Any:
    """Nested plain data as strict JSON can hold it."""
    if isinstance(data, dict):
        return {key: non_finite_to_none(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [non_finite_to_none(value) for value in data]
    return None if isinstance(data, float) and not np.isfinite(data) else data


def all_finite(array: Array) -> Array:
    return jnp.all(jnp.isfinite(array))


def least(values: Array, axes: tuple[int, ...]) -> Array:
    """A minimum that keeps a NaN on every backend."""
    return jnp.where(jnp.any(jnp.isnan(values), axes), jnp.nan, jnp.min(values, axes))


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def recomputed(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function`, with a gradient that redoes its arithmetic: that is quicker than storing it."""
    return jax.checkpoint(function, prevent_cse=False, policy=_is_costly)


def _is_costly(primitive: core.Primitive, *_args: object, **_params: object) -> bool:
    return primitive.name in ("sin", "cos", "exp", "tanh", "dot_general")


class Jittable(eqx.Module):
    """A module that `jax.jit` takes as a function, methods included. Arrays have no hash for it."""

    def __hash__(self) -> int:
        return id(self)


class UserFunction(eqx.Module):
    """A user's callable as a pytree whose only leaves are its arrays, such as a net's weights."""

    arrays: PyTree
    rest: tuple[tuple[object, ...], PyTreeDef] = eqx.field(static=True)
    name: str = eqx.field(static=True, repr=False)
    version: bytes = eqx.field(static=True, repr=False)  # of what it captures, if that was read

    def __init__(self, name: str, function: Callable[..., object], version: bytes = b"") -> None:
        if not callable(function):
            raise ValueError(f"{name} must be a function, got {function!r}.")
        self.name, self.version = name, version
        self.arrays, rest = eqx.partition(function, eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        if leaves and leaves[0] is function and not isinstance(function, Hashable):
            leaves = [functools.partial(function)]  # `jit` needs a hash
        self.rest = (tuple(leaves), structure)

    def unwrap(self) -> Callable[..., Any]:
        leaves, structure = self.rest
        return eqx.combine(self.arrays, jax.tree.unflatten(structure, leaves))

    def __call__(self, *args: object) -> Any:
        return self.unwrap()(*args)
