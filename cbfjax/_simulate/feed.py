"""What a run gives its filter at each time."""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._arrays import UserFunction, cast
from .._constraints.state import as_given, states_in, told
from .._filter import SafetyFilter
from .scene import takes_a_key

_STREAM = 2**20 + 1  # of a run's key, beside the obstacles'

FeedLike: TypeAlias = PyTree | Callable[..., PyTree]


class Feed(eqx.Module):
    """`given` at each time. `of_run` fixes the randomness."""

    source: PyTree | UserFunction
    is_random: bool = eqx.field(static=True)
    key: PRNGKeyArray | None = None

    def of_run(self, key: PRNGKeyArray) -> "Feed":
        is_open = self.is_random and self.key is None
        return Feed(self.source, True, jax.random.fold_in(key, _STREAM)) if is_open else self

    def __call__(self, t: Array) -> PyTree:
        given = self.source
        if isinstance(given, UserFunction):
            given = given(t, self.key) if self.is_random else given(t)
        return cast(as_given(given), t.dtype)

    def example(self, key: PRNGKeyArray | None = None) -> PyTree:
        """What a run gives at its start."""
        return self.of_run(jax.random.key(0) if key is None else key)(jnp.zeros(()))


def as_feed(given: FeedLike, filt: SafetyFilter) -> Feed | None:
    """A `State` that lacks its data would seem to be kept by a run without the filter."""
    feed = None
    if isinstance(given, Feed):
        feed = given
    elif callable(given):
        feed = Feed(UserFunction("given", given), takes_a_key("given", given))
    elif given is not None:
        feed = Feed(as_given(given), False)

    def check() -> None:
        try:
            example = feed and feed.example()
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "given(t) must be written with jax.numpy, and with jnp.where in place of if."
            ) from error
        for one in states_in(told(filt, example)):
            one.check(jnp.zeros(filt.system.layout.size))

    if feed is not None or filt.safe_set._timed:
        jax.eval_shape(check)
    return feed
