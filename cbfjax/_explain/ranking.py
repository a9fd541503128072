"""Which inputs help to predict failure, in runs that the predictor did not see.

Boosted trees learn the chance of failure, interactions included. An input's importance is how much
worse they predict once its column is shuffled. If it has no bearing, the shuffled column is as good
as the true one, so the change is symmetric about 0, and that gives a test.
"""

from typing import NamedTuple

import numpy as np

_FOLDS, _SHUFFLES = 3, 2
_MOST_FAILED, _MOST_PASSED = 4_000, 12_000
_FALSE_ALARM = 0.005  # the chance of naming any cause where there is none
_NEGLIGIBLE = 0.02  # of the greatest importance


class Importance(NamedTuple):
    column: int
    share: float  # of the importance of all the causes


def ranked(inputs: np.ndarray, failed: np.ndarray, rng: np.random.Generator) -> list[Importance]:
    """The columns that are shown to matter, the most important first."""
    from scipy.special import ndtri

    groups = (np.flatnonzero(failed), _MOST_FAILED), (np.flatnonzero(~failed), _MOST_PASSED)
    rows = np.concatenate([rng.permutation(own)[:most] for own, most in groups])
    inputs, failed, folds = inputs[rows], failed[rows], np.arange(len(rows)) % _FOLDS
    changes = np.concatenate(
        [_changes(inputs, failed, folds == fold, rng) for fold in range(_FOLDS)]
    )
    gains, errors = changes.sum(axis=0), np.sqrt(np.sum(changes**2, axis=0))
    # The folds train on one another, which can double the variance.
    is_shown = gains > -ndtri(_FALSE_ALARM / len(gains)) * np.sqrt(2) * errors
    is_shown &= gains > _NEGLIGIBLE * gains.max()
    order = [int(column) for column in np.argsort(-gains) if is_shown[column]]
    return [Importance(column, float(gains[column] / gains[is_shown].sum())) for column in order]


def _changes(
    inputs: np.ndarray, failed: np.ndarray, is_held_out: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each held-out run and each column, the rise in log loss when that column is shuffled."""
    from sklearn.ensemble import HistGradientBoostingClassifier
    from threadpoolctl import threadpool_limits

    model = HistGradientBoostingClassifier(
        max_leaf_nodes=12,
        min_samples_leaf=10,
        l2_regularization=1.0,
        max_features=0.7,
        early_stopping=False,
        random_state=0,
    )
    unseen, signs = inputs[is_held_out], np.where(failed[is_held_out], -1, 1)
    changes = np.zeros(unseen.shape)

    def loss(rows: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, signs * model.decision_function(rows))

    with threadpool_limits(1, "openmp"):  # On so few rows, its threads only wait for one another.
        model.fit(inputs[~is_held_out], failed[~is_held_out])
        plain, shuffled = loss(unseen), unseen.copy()
        for column in range(inputs.shape[1]):
            for _ in range(_SHUFFLES):
                shuffled[:, column] = rng.permutation(unseen[:, column])
                changes[:, column] += (loss(shuffled) - plain) / _SHUFFLES
            shuffled[:, column] = unseen[:, column]
    return changes
