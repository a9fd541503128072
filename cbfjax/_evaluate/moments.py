"""A mean and its interval in bounded memory. The sums are exact, so chunks do not change them."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

_LARGEST = 1e150  # Beyond it a square overflows, so the value counts as infinite.


def is_summable(values: np.ndarray) -> np.ndarray:
    return np.abs(values) < _LARGEST


class Moments(NamedTuple):
    """Of the finite values, about the first of them, which keeps the digits of a far origin."""

    count: int = 0  # type: ignore[assignment]
    centre: float = 0.0
    first: Fraction = Fraction()
    second: Fraction = Fraction()

    def add(self, values: np.ndarray) -> "Moments":
        values = values.astype(float)
        if not len(values := values[is_summable(values)]):
            return self
        centre = self.centre if self.count else float(values[0])
        offsets = values - centre
        first, second = self.first + _exact_sum(offsets), self.second + _exact_sum(offsets**2)
        return Moments(self.count + len(values), centre, first, second)

    @property
    def mean(self) -> float:
        return float(Fraction(self.centre) + self.first / self.count) if self.count else math.nan

    def interval(self, confidence: float) -> tuple[float, float]:
        """Student's."""
        from scipy.special import stdtrit

        if self.count < 2:
            return -math.inf, math.inf
        variance = max(self.second - self.first**2 / self.count, Fraction()) / (self.count - 1)
        half = stdtrit(self.count - 1, (1 + confidence) / 2) * math.sqrt(variance / self.count)
        return self.mean - float(half), self.mean + float(half)

    def to_json(self) -> list[float | str]:
        return [self.count, self.centre, str(self.first), str(self.second)]

    @staticmethod
    def from_json(data: list[Any]) -> "Moments":
        count, centre, first, second = data
        return Moments(int(count), float(centre), Fraction(first), Fraction(second))


def _exact_sum(values: np.ndarray) -> Fraction:
    """`fsum` rounds only once, so what it leaves is summed again until nothing is left."""
    terms, total = values.tolist(), Fraction()
    while part := math.fsum(terms):
        total += Fraction(part)
        terms.append(-part)
    return total


def upper_bound(unsafe: int, runs: int, confidence: float) -> float:
    """The chance p at which so few unsafe runs would be seen only 1 − confidence of the time."""
    from scipy.special import betaincinv

    return 1.0 if unsafe == runs else float(betaincinv(unsafe + 1, runs - unsafe, confidence))


def share_interval(count: int, runs: int, confidence: float) -> tuple[float, float]:
    """Clopper and Pearson's."""
    level = (1 + confidence) / 2
    return 1 - upper_bound(runs - count, runs, level), upper_bound(count, runs, level)
