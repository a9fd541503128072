"""Taylor models of second order, and their arithmetic. Rounding is not enclosed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


class Taylor(NamedTuple):
    """For every s in [−1, 1], a value within `error` of `middle` + `slope`·s + `bend`·s².

    It also lies from `low` to `high`. That is tighter at a kink or a jump, and holds where the
    parabola is not finite.
    """

    middle: Array
    slope: Array
    bend: Array
    error: Array
    low: Array
    high: Array

    @staticmethod
    def of(middle: Array, slope: Array, bend: Array, error: Array) -> "Taylor":
        far = jnp.full_like(middle, jnp.inf)
        loose = Taylor(middle, slope, bend, error, -far, far)
        return Taylor(middle, slope, bend, error, *_parabola_range(loose))

    @staticmethod
    def through(values: Array, error: Array) -> "Taylor":
        """From the values at s = −1, 0 and 1."""
        first, middle, last = values
        return Taylor.of(
            middle, (last - first) / 2, ((last - middle) + (first - middle)) / 2, error
        )

    @staticmethod
    def exactly(value: Array) -> "Taylor":
        zero = jnp.zeros_like(value)
        return Taylor(value, zero, zero, zero, value, value)

    @staticmethod
    def between(low: Array, high: Array) -> "Taylor":
        zero = jnp.zeros_like(low + high)
        return Taylor((low + high) / 2, zero, zero, (high - low) / 2, low + zero, high + zero)

    def range(self) -> tuple[Array, Array]:
        """The least and the most that it can be. A NaN in `low` or `high` stays."""
        low, high = _parabola_range(self)
        return jnp.where(low > self.low, low, self.low), jnp.where(
            high < self.high, high, self.high
        )

    def dips_to(self) -> Array:
        """A value that it reaches, or goes below, somewhere on the piece."""
        low = _parabola_range(self._replace(error=-self.error))[0] + 8 * self._rounding
        return jnp.where(low < self.high, low, self.high)

    @property
    def _rounding(self) -> Array:
        return float(jnp.finfo(self.middle.dtype).eps) * (self.error + self.swing)

    def within(self, low: Array, high: Array) -> "Taylor":
        return self._replace(low=low, high=high)

    @property
    def swing(self) -> Array:
        """The farthest that the parabola goes from its middle."""
        return jnp.abs(self.slope) + jnp.abs(self.bend)


def _parabola_range(a: Taylor) -> tuple[Array, Array]:
    steep, turns = jnp.abs(a.slope), jnp.abs(a.slope) < 2 * jnp.abs(a.bend)
    vertex = jnp.where(turns, -(steep**2) / (4 * jnp.where(turns, a.bend, 1)), a.bend)
    # A wide error cancels against its middle, and the rounding of that must not count as room.
    error = a.error * (1 + 4 * float(jnp.finfo(a.middle.dtype).eps))
    return (
        a.middle + jnp.minimum(a.bend - steep, vertex) - error,
        a.middle + jnp.maximum(a.bend + steep, vertex) + error,
    )


def either(first: Array, a: Taylor, b: Taylor) -> Taylor:
    return Taylor(*(jnp.where(first, one, other) for one, other in zip(a, b, strict=True)))


def negative(a: Taylor) -> Taylor:
    return Taylor(-a.middle, -a.slope, -a.bend, a.error, -a.high, -a.low)


def add(a: Taylor, b: Taylor) -> Taylor:
    return Taylor(*(one + other for one, other in zip(a, b, strict=True)))


def subtract(a: Taylor, b: Taylor) -> Taylor:
    return add(a, negative(b))


def scaled(a: Taylor, factor: Array | float) -> Taylor:
    ends = factor * a.low, factor * a.high
    parabola = factor * a.middle, factor * a.slope, factor * a.bend
    return Taylor(*parabola, jnp.abs(factor) * a.error, jnp.minimum(*ends), jnp.maximum(*ends))


def _product(a: Taylor, b: Taylor) -> tuple[Array, Array, Array, Array]:
    dropped = jnp.abs(a.slope * b.bend + a.bend * b.slope) + jnp.abs(a.bend * b.bend)
    carried = a.error * (jnp.abs(b.middle) + b.swing + b.error)
    carried += b.error * (jnp.abs(a.middle) + a.swing)
    return (
        a.middle * b.middle,
        a.middle * b.slope + a.slope * b.middle,
        a.middle * b.bend + a.slope * b.slope + a.bend * b.middle,
        dropped + carried,
    )


def multiply(a: Taylor, b: Taylor) -> Taylor:
    low, high = a.range()
    w, x, y, z = (one * other for one in (low, high) for other in b.range())
    least = jnp.minimum(jnp.minimum(w, x), jnp.minimum(y, z))
    return Taylor(*_product(a, b), least, jnp.maximum(jnp.maximum(w, x), jnp.maximum(y, z)))


def _sizes(low: Array, high: Array) -> tuple[Array, Array]:
    return jnp.maximum(jnp.maximum(low, -high), 0), jnp.maximum(-low, high)


def square(a: Taylor) -> Taylor:
    least, most = _sizes(*a.range())
    return Taylor(*_product(a, a), least**2, most**2)


def power(a: Taylor, exponent: int) -> Taylor:
    if exponent < 0:
        return reciprocal(power(a, -exponent))
    if exponent < 2:
        return a if exponent else Taylor.exactly(jnp.ones_like(a.middle))
    half = square(power(a, exponent // 2))
    return multiply(half, a) if exponent % 2 else half


def _tighter(a: Taylor, low: Array, high: Array) -> Taylor:
    """`a` within this range, or the range alone if that errs less."""
    return either(2 * a.error <= high - low, a.within(low, high), Taylor.between(low, high))


def _residual(a: Taylor, first: Taylor, second: Taylor) -> Array:
    """A bound on |a − first·second|, where the parabolas of the two sides are the same."""
    return a.error + _product(first, second)[3]


def root(a: Taylor) -> Taylor:
    """A guess y is judged by a − y², so the length of a vector that only shrinks is exact."""
    low, high = a.range()
    low = jnp.where(low >= -64 * float(jnp.finfo(low.dtype).eps) * high, jnp.maximum(low, 0), low)
    middle = jnp.sqrt(jnp.maximum(a.middle, 0))
    slope = a.slope / (2 * middle)
    guess = Taylor.of(middle, slope, (a.bend - slope**2) / (2 * middle), jnp.zeros_like(middle))
    residual, low, high = _residual(a, guess, guess), jnp.sqrt(low), jnp.sqrt(high)
    # Where the guess dips below 0, its size is what was judged.
    error = jnp.fmin(residual / (low + jnp.maximum(guess.low, 0)), jnp.sqrt(residual))
    return _tighter(guess._replace(error=error + 2 * jnp.maximum(-guess.low, 0)), low, high)


def reciprocal(a: Taylor) -> Taylor:
    (low, high), middle = a.range(), 1 / a.middle
    slope, zero = -a.slope * middle**2, jnp.zeros_like(middle)
    guess = Taylor(middle, slope, -(a.bend * middle + a.slope * slope) * middle, zero, zero, zero)
    error = _product(a, guess)[3] / _sizes(low, high)[0]
    has_pole = (low <= 0) & (high >= 0)
    ends = jnp.where(has_pole, jnp.nan, 1 / high), jnp.where(has_pole, jnp.nan, 1 / low)
    return _tighter(guess._replace(error=error), *ends)


def _expanded(function: Callable[[Array], Array], a: Taylor, third: Array | float) -> Taylor:
    """By Taylor's theorem. `third` bounds the third derivative wherever the model of `a` goes."""

    def with_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))

    (value, first), (_, second) = jax.jvp(with_slope, (a.middle,), (jnp.ones_like(a.middle),))
    step = a._replace(middle=jnp.zeros_like(a.middle))
    _, _, bend, error = _product(step, step)
    error = jnp.abs(first) * a.error + jnp.abs(second) * error / 2
    error += third * (a.swing + a.error) ** 3 / 6
    return Taylor(value, first * a.slope, first * a.bend + second * bend / 2, error, value, value)


def rising(function: Callable[[Array], Array], a: Taylor, third: Array | float) -> Taylor:
    return _tighter(_expanded(function, a, third), *map(function, a.range()))


def exponential(a: Taylor) -> Taylor:
    return rising(jnp.exp, a, jnp.exp(a.middle + a.swing + a.error))


def logarithm(a: Taylor) -> Taylor:
    return rising(jnp.log, a, 2 / jnp.maximum(a.middle - a.swing - a.error, 0) ** 3)


def wave(function: Callable[[Array], Array], a: Taylor) -> Taylor:
    """A sine or a cosine."""
    one = jnp.ones_like(a.middle + a.error)
    known = jnp.where(jnp.isfinite(a.low) & jnp.isfinite(a.high), one, jnp.nan)
    return _tighter(_expanded(function, a, 1.0), -known, known)


def stepped(function: Callable[[Array], Array], a: Taylor) -> Taylor:
    """A function that never falls, and is flat but for its jumps."""
    return Taylor.between(*map(function, a.range()))


def maximum(a: Taylor, b: Taylor) -> Taylor:
    """b + max(a − b, 0), which lies between a chord and the line through 0 beside it."""
    low, high = subtract(a, b).range()
    share = high / (high - low)
    gap = -share * low / 2
    mixed = add(scaled(a, share), scaled(b, 1 - share))
    mixed = mixed._replace(middle=mixed.middle + gap, error=mixed.error + gap)
    (a_low, a_high), (b_low, b_high) = a.range(), b.range()
    chosen = either(low >= 0, a, either(high <= 0, b, mixed))
    return chosen.within(jnp.maximum(a_low, b_low), jnp.maximum(a_high, b_high))


def minimum(a: Taylor, b: Taylor) -> Taylor:
    return negative(maximum(negative(a), negative(b)))


def absolute(a: Taylor) -> Taylor:
    return maximum(a, negative(a)).within(*_sizes(*a.range()))


def hull(a: Taylor, b: Taylor) -> Taylor:
    """Either of the two, as where a condition may change."""
    (a_low, a_high), (b_low, b_high) = a.range(), b.range()
    return Taylor.between(jnp.minimum(a_low, b_low), jnp.maximum(a_high, b_high))


def interpolated(a: Taylor, places: Array, values: Array) -> Taylor:
    """Straight lines between the values, held past the ends. It errs most at one of the places."""
    low, high = a.range()
    first, last = jnp.interp(low, places, values), jnp.interp(high, places, values)
    slope = jnp.where(high > low, (last - first) / jnp.where(high > low, high - low, 1), 0)
    places, values = (one.reshape(-1, *[1] * low.ndim) for one in (places, values))
    passed = (places >= low[None]) & (places <= high[None])
    off = jnp.where(passed, values - first[None] - slope[None] * (places - low[None]), 0)
    below, above = jnp.minimum(jnp.min(off, axis=0), 0), jnp.maximum(jnp.max(off, axis=0), 0)
    line = add(scaled(subtract(a, Taylor.exactly(low)), slope), Taylor.between(below, above))
    values = jnp.where(passed, values, first[None])
    least, most = jnp.minimum(values.min(axis=0), last), jnp.maximum(values.max(axis=0), last)
    ends = jnp.minimum(least, first), jnp.maximum(most, first)
    return add(line, Taylor.exactly(first)).within(*ends)
