"""A robot's lag, delay and drag, from a log of its commands and its motion."""

from .identification import Identification, fit

__all__ = ["Identification", "fit"]
