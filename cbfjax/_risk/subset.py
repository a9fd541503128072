"""Subset simulation (Au and Beck, 2001), on the host.

P(failure) is a product of shares: that of the runs that are below a first level, that of
these which are below a second, and so on. Markov chains supply the runs below each level. Several
repeats share the levels and the step size but no run, so their spread gives an interval.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .levels import passes, tightened, variances

REPEATS = 16
STEPS = 10  # of each chain at a level, so that about a tenth of the runs are below the next
_ACCEPTANCE = 0.4  # the step size aims for this share of moves to stay below the level
_RESEEDED = 0.2  # the share of moves that also redraw whatever is not among the normals
_PATIENCE = 3 * STEPS  # on a plateau, the steps to wait before going on from very few runs
_SCORE_BITS = 12  # coarse enough that runs which rest at the same stand-off tie


class Runs(NamedTuple):
    """A row for each run. It has a score for each way to fail, and the first is −∞ if it failed."""

    normals: np.ndarray
    seeds: np.ndarray
    repeats: np.ndarray
    scores: np.ndarray
    margins: np.ndarray
    x0: np.ndarray
    numbers: np.ndarray  # in the order in which its level was sampled

    @property
    def failed(self) -> np.ndarray:
        return self.scores[:, 0] == -np.inf

    def take(self, rows: np.ndarray) -> "Runs":
        return Runs(*(column[rows] for column in self))


# (normals, seeds) -> (scores, margins, x0)
Simulator = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class SubsetSimulation:
    """Call `step` until it `is_done` or the budget is spent. Each call simulates `chains` runs."""

    def __init__(
        self, simulate: Simulator, normals: int, chains: int, rng: np.random.Generator
    ) -> None:
        self.simulate, self.chains, self.rng = simulate, chains, rng
        # The present level, and the next one as far as the runs at this one have lowered it.
        self.level = self.cuts = np.full(1, np.inf)
        self.weights: np.ndarray = np.ones(REPEATS)  # each repeat's chance of a lower score
        self.deviations, self.scale = np.ones(normals), 1.0
        self.plain_runs = 0
        self.current: Runs | None = None  # the chains' states, once there is a level
        self.best: Runs | None = None  # the runs at this level that pass the cuts
        self.visited: list[tuple[np.ndarray, ...]] = []  # repeats, failures and margins of all
        self.passed: list[tuple[np.ndarray, np.ndarray]] = []  # margins and their probabilities
        self.is_done = False

    def step(self) -> None:
        if len(self.visited) >= STEPS:
            self._lower_level()
        runs = self._draw() if self.current is None else self._move(self.current)
        runs = runs._replace(numbers=len(self.visited) * self.chains + np.arange(self.chains))
        self.visited.append((runs.repeats, runs.failed, runs.margins))
        self.cuts = np.broadcast_to(self.cuts, runs.scores.shape[1])
        runs = runs.take(passes(runs.scores, self.cuts))
        if self.best is not None:
            runs = jax.tree.map(lambda *parts: np.concatenate(parts), self.best, runs)
        # Cuts only fall, so no run that is dropped here could pass the last ones.
        self.cuts = tightened(runs.scores, self.cuts, self.chains)
        self.best = runs.take(np.flatnonzero(passes(runs.scores, self.cuts))[: self.chains + 1])
        self.is_done = len(self.visited) >= STEPS and self.best.failed.sum() > self.chains

    def _scored(self, normals: np.ndarray, seeds: np.ndarray, repeats: np.ndarray) -> Runs:
        scores, margins, x0 = self.simulate(normals, seeds)
        digits, exponents = np.frexp(scores.astype(float).reshape(len(seeds), -1))
        scores = np.ldexp(np.round(digits * 2**_SCORE_BITS), exponents - _SCORE_BITS)
        return Runs(normals, seeds, repeats, scores, margins, x0, np.arange(len(seeds)))

    def _fresh(self) -> tuple[np.ndarray, np.ndarray]:
        normals = self.rng.standard_normal((self.chains, len(self.deviations)))
        return normals, self.rng.integers(2**32, size=(self.chains, 2), dtype=np.uint32)

    def _draw(self) -> Runs:
        self.plain_runs += self.chains
        return self._scored(*self._fresh(), np.arange(self.chains) % REPEATS)

    def _move(self, old: Runs) -> Runs:
        """z' = √(1 − σ²)·z + σξ keeps the normal distribution, so only the level can refuse it."""
        (noise, seeds), sigmas = self._fresh(), np.minimum(self.scale * self.deviations, 1)
        seeds = np.where(self.rng.random((self.chains, 1)) < _RESEEDED, seeds, old.seeds)
        new = self._scored(
            np.sqrt(1 - sigmas**2) * old.normals + sigmas * noise, seeds, old.repeats
        )
        refused = ~passes(new.scores, self.level)
        for column, before in zip(new, old, strict=True):
            column[refused] = before[refused]
        widest = 1 / self.deviations.min(initial=1)
        self.scale = min(self.scale * np.exp(1 - refused.mean() - _ACCEPTANCE), widest)
        self.current = new
        return new

    def _lower_level(self) -> None:
        """Only scores strictly below the level go on, and the share is counted, never assumed."""
        assert self.best is not None
        below, count = self.best, len(self.best.scores)
        if count < (1 if len(self.visited) >= _PATIENCE else self.chains / 4):
            return
        repeats, _, margins, shares = self._sample()
        goes_on = np.isin(np.arange(len(repeats)), below.numbers)
        self.passed.append((margins[~goes_on], shares[~goes_on] / REPEATS))
        self.weights = np.bincount(repeats, shares * goes_on, REPEATS)
        # A normal that matters has narrowed, and takes small steps. The 1 guards against few runs.
        narrowed = variances(below.normals, below.scores, self.cuts)
        self.deviations = np.sqrt((count * narrowed + 1) / (count + 1))
        alive = np.unique(below.repeats)
        rows = [
            np.resize(self.rng.permutation(np.flatnonzero(below.repeats == repeat)), len(lanes))
            for repeat, lanes in zip(
                alive, np.array_split(np.arange(self.chains), len(alive)), strict=True
            )
        ]
        self.level, self.current = self.cuts, below.take(np.concatenate(rows))
        self.best, self.visited = None, []

    def _sample(self) -> tuple[np.ndarray, ...]:
        """The runs at this level, and the probability for which each stands in its repeat."""
        repeats, failed, margins = map(np.concatenate, zip(*self.visited, strict=True))
        return repeats, failed, margins, self.weights[repeats] / np.bincount(repeats)[repeats]

    def estimates(self) -> np.ndarray:
        """Each repeat's probability of failure."""
        repeats, failed, _, shares = self._sample()
        return np.bincount(repeats, shares * failed, REPEATS)

    def distribution(self) -> tuple[np.ndarray, np.ndarray]:
        """Margins in rising order, and the probability of a run with at most each."""
        _, _, last, shares = self._sample()
        parts = zip(*self.passed, (last, shares / REPEATS), strict=True)
        margins, shares = map(np.concatenate, parts)
        order = np.argsort(margins)
        return margins[order], np.cumsum(shares[order])
