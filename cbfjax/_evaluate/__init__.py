"""Monte-Carlo evaluation, sweeps and the search for a failing run."""

from .evaluation import Evaluation, evaluate, sweep
from .falsifier import falsify

__all__ = ["Evaluation", "evaluate", "falsify", "sweep"]
