"""How the data that a call is `given` reach the constraints that read them."""

import abc
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

Subject = TypeVar("Subject")


class Told(eqx.Module):
    """A constraint that reads `given`. Each one is shown all of it, and takes what is its own."""

    @abc.abstractmethod
    def telling(self, given: PyTree) -> Self:
        """Itself for one call. Every leaf of `given` is an array."""


def _is_told(value: object) -> bool:
    return isinstance(value, Told)


def reads_given(subject: object) -> bool:
    return any(map(_is_told, jax.tree.leaves(subject, is_leaf=_is_told)))


def as_given(given: PyTree) -> PyTree:
    """With an array for each leaf. Whole numbers become floats, as they do in a state."""

    def array(leaf: object) -> Array:
        try:
            found = jnp.asarray(leaf)
        except (TypeError, ValueError):
            raise ValueError(
                f"given must be numbers, or a tuple, a list or a dict of them; got {leaf!r}. "
                "Only a run takes a function."
            ) from None
        return found.astype(float) if jnp.issubdtype(found.dtype, jnp.integer) else found

    return jax.tree.map(array, given)


def told(subject: Subject, given: PyTree) -> Subject:
    """A safe set, a filter or a wrapper, with each constraint that reads `given` told of it."""
    if given is None:
        return subject
    if not reads_given(subject):
        raise ValueError(
            "given is for a filter that has a State to read it, or a Contact. Build it with "
            "constraints=[cbfjax.constraints.State(h)]."
        )
    given = as_given(given)
    return jax.tree.map(
        lambda one: one.telling(given) if _is_told(one) else one, subject, is_leaf=_is_told
    )
