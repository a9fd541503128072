"""Where a parameter's value comes from. Each kind reads its key smoothly, for `estimate_risk`."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from .._arrays import UserFunction, as_float, is_traced

# Quantiles are tabulated at these normal scores. Beyond them lie 2 draws in 10¹⁵.
_REACH, _KNOTS = 8.0, 2049
_MOST_VALUES = 10**6  # of a discrete distribution


class Distribution(eqx.Module):
    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, dtype: DTypeLike) -> Array: ...

    @abc.abstractmethod
    def possible(self) -> Array | None:
        """Values whose least and greatest are those of all draws; None if they are unknown."""


class _Fixed(Distribution):
    value: Array

    def draw(self, key: PRNGKeyArray, dtype: DTypeLike) -> Array:
        return self.value

    def possible(self) -> Array:
        return self.value


class _Rows(Distribution):
    rows: Array
    scores: Array  # the normal scores at which one row gives way to the next

    def draw(self, key: PRNGKeyArray, dtype: DTypeLike) -> Array:
        return self.rows[jnp.searchsorted(self.scores, jax.random.normal(key, (), dtype))]

    def possible(self) -> Array:
        return self.rows


class _Quantiles(Distribution):
    table: Array  # a row for each knot, and a column for each entry or one for all
    shape: tuple[int, ...] = eqx.field(static=True)

    def draw(self, key: PRNGKeyArray, dtype: DTypeLike) -> Array:
        scores = jax.random.normal(key, (int(np.prod(self.shape)),), dtype)
        places = jnp.clip((scores / _REACH + 1) * (_KNOTS // 2), 0, _KNOTS - 1)
        rows = jnp.minimum(places.astype(jnp.int32), _KNOTS - 2)
        columns = np.arange(len(scores)) % self.table.shape[1]
        below, above = self.table[rows, columns], self.table[rows + 1, columns]
        return (below + (places - rows) * (above - below)).reshape(self.shape)

    def possible(self) -> Array:
        return self.table


class _Function(Distribution):
    function: UserFunction

    def draw(self, key: PRNGKeyArray, dtype: DTypeLike) -> Array:
        return jnp.asarray(self.function(key))

    def possible(self) -> None:
        return None


def as_distribution(name: str, given: object, shape: tuple[int, ...]) -> Distribution:
    """For a parameter of this shape."""
    if hasattr(given, "ppf") or hasattr(given, "icdf"):
        return _from_scipy(name, given, shape)
    if callable(given):
        function = _Function(UserFunction("draw", given))
        made = jax.eval_shape(lambda: function.draw(jax.random.key(0), float)).shape
        if made not in (shape, ()):
            raise ValueError(f"The function for {name} must return shape {shape}, got {made}.")
        return function
    values = as_float(name, np.asarray(given) if hasattr(given, "to_numpy") else given)
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError(f"The values for {name} must be finite. Drop the rows that are not.")
    if values.shape in (shape, ()):
        return _Fixed(values)
    if values.shape[1:] != shape or not len(values):
        raise ValueError(
            f"{name} has shape {shape}. Give one such value, rows of them, a distribution from "
            f"scipy.stats or a function of a key; got shape {values.shape}."
        )
    return _rows(values, np.arange(1, len(values)) / len(values))


def _rows(values: Array, shares_below: np.ndarray) -> _Rows:
    from scipy.special import ndtri

    return _Rows(values, as_float("scores", np.append(ndtri(shares_below), np.inf)))


def _from_scipy(name: str, given: Any, shape: tuple[int, ...]) -> Distribution:
    from scipy import special, stats

    if isinstance(given, stats.rv_continuous) and not isinstance(given, stats.rv_histogram):
        raise ValueError(f"The distribution for {name} needs its numbers, as in norm(1.0, 0.1).")
    lower, upper = (given.ppf, given.isf) if hasattr(given, "ppf") else (given.icdf, given.iccdf)
    own = np.shape(lower(0.5))
    if own not in (shape, ()):
        raise ValueError(f"{name} has shape {shape}, but its distribution has shape {own}.")
    tails = special.ndtr(np.linspace(-_REACH, 0, _KNOTS // 2 + 1)).reshape(-1, *[1] * len(own))
    table = np.concatenate([lower(tails), upper(tails[-2::-1])]).reshape(_KNOTS, -1)
    if not np.isfinite(table).all():
        raise ValueError(f"The distribution for {name} has no finite quantiles. Check its numbers.")
    if not isinstance(getattr(given, "dist", given), stats.rv_discrete) and not (
        hasattr(given, "icdf") and given.pmf(lower(0.5)).any()
    ):
        return _Quantiles(as_float(name, table), shape)
    if shape or table[-1, 0] - table[0, 0] > _MOST_VALUES:
        raise ValueError(
            f"A discrete distribution is for one number, with {_MOST_VALUES:,} values at most. "
            f"Give {name} rows of values, or a function of a key."
        )
    listed = getattr(getattr(given, "dist", given), "xk", None)
    values = np.arange(table[0, 0], table[-1, 0] + 0.5)
    values = values if listed is None else listed - listed[0] + given.support()[0]
    return _rows(as_float(name, values), given.cdf(values[:-1]))
