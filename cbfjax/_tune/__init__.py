"""Gradient descent through batches of rollouts."""

from .loss import Loss
from .tuning import Tuning, tune

__all__ = ["Loss", "Tuning", "tune"]
