"""Tuning on batches of rollouts: by gradient descent, or by a search within a risk."""

from .loss import Loss
from .result import Tuning
from .tuning import tune

__all__ = ["Loss", "Tuning", "tune"]
