"""The numbers of a system or a policy, found by name wherever they lie in it."""

import functools
import inspect
import re
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ._arrays import Scalar, Tree, UserFunction, is_traced

# The fields of what wraps a user's function, which are no part of a name.
_WRAPPERS = {"arrays", "own", "function", "func", "keywords", "__self__"}
_INDEXED = re.compile(r"(.+?)((?:\[\d+\])*)")
HOW_TO_NAME = (
    "A parameter is a field of an Equinox module, or a keyword argument with a default or from "
    "functools.partial. A value that a function captures has no name."
)


def split_index(name: str) -> tuple[str, tuple[int, ...]]:
    """ "masses[1]" as ("masses", (1,))."""
    if not isinstance(name, str) or (parts := _INDEXED.fullmatch(name)) is None:
        raise ValueError(f'A parameter is named by text, such as "mass"; got {name!r}.')
    return parts[1], tuple(map(int, re.findall(r"\d+", parts[2])))


def exposed(tree: Tree, name: str) -> Tree:
    """`tree`, in which a plain number of this name inside a user's function has become a leaf."""

    def opened(path: tuple, one: object) -> object:
        if not isinstance(one, UserFunction):
            return one
        function = _with_keyword(given := one.unwrap(), name.rpartition(".")[2])
        paths, structure = jax.tree.flatten_with_path(function)
        is_named = [_is_plain(leaf) and _matches(_name_of(path + at), name) for at, leaf in paths]
        if not any(is_named) and function is given:
            return one
        leaves = [
            np.asarray(leaf, float) if lifts else leaf
            for (_, leaf), lifts in zip(paths, is_named, strict=True)
        ]
        return UserFunction(one.name, jax.tree.unflatten(structure, leaves), one.version)

    return jax.tree.map_with_path(opened, tree, is_leaf=lambda one: isinstance(one, UserFunction))


def _with_keyword(function: Callable[..., object], word: str) -> Callable[..., object]:
    """A plain function as a pytree that holds its keyword of this name, if it has one."""
    if isinstance(function, eqx.Module) and not isinstance(function, eqx.Partial):
        return function
    if isinstance(function, functools.partial | eqx.Partial):
        inner, args, keywords = function.func, function.args, function.keywords
    else:
        inner, args, keywords = function, (), {}
    try:
        parameter = inspect.signature(inner).parameters.get(word)
    except ValueError:
        parameter = None
    value = keywords.get(word, getattr(parameter, "default", None))
    is_leaf = isinstance(function, eqx.Partial) and word in keywords
    if is_leaf or not (_is_plain(value) or eqx.is_inexact_array(value)):
        return function
    return eqx.Partial(inner, *args, **{**keywords, word: value})


def named_leaves(tree: PyTree) -> dict[str, Scalar]:
    """Every float, by its whole name."""
    return {
        _name_of(path): leaf
        for path, leaf in jax.tree.flatten_with_path(tree)[0]
        if _is_number(leaf) and ".captured[" not in jax.tree_util.keystr(path)
    }


def matching(tree: PyTree, name: str) -> dict[str, Scalar]:
    """The leaves that `name` stands for. Several must be equal, as one mass in f2 and g2 is."""
    found = {whole: leaf for whole, leaf in named_leaves(tree).items() if _matches(whole, name)}
    if name in found:
        return {name: found[name]}
    first, *others = list(found.values()) or [0.0]
    for other in others:
        is_equal = is_traced(first, other) or np.array_equal(first, other)
        if np.shape(first) != np.shape(other) or not is_equal:
            raise ValueError(f"{name!r} could be any of {list(found)}. Give one of these names.")
    return found


def changed(tree: Tree, name: str, change: Callable[[Array], Array]) -> Tree:
    """`tree` with each leaf that `name` stands for changed."""
    wholes = matching(tree, name)

    def leaf_of(path: tuple, leaf: object) -> object:
        if _name_of(path) not in wholes:
            return leaf
        return change(jnp.asarray(leaf, None if eqx.is_array(leaf) else float))

    return jax.tree.map_with_path(leaf_of, tree)


def short_names(wholes: list[str]) -> list[str]:
    """For an error: the last word of each name, once, and not too many."""
    words = (re.sub(r".*\.(?=[^\d])", "", whole) for whole in wholes)
    return [word for word in dict.fromkeys(words) if not word.startswith("_")][:30]


def _name_of(path: tuple) -> str:
    # A `jax.tree_util.Partial` keeps its keywords in a child that has only a number.
    keys = [key for key in path if not isinstance(key, jax.tree_util.FlattenedIndexKey)]
    words = [jax.tree_util.keystr((key,), simple=True) for key in keys]
    return ".".join([word for word in words[:-1] if word not in _WRAPPERS] + words[-1:])


def _matches(whole: str, name: str) -> bool:
    return whole == name or whole.endswith(f".{name}")


def _is_plain(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_number(value: object) -> bool:
    return _is_plain(value) or eqx.is_inexact_array(value)
