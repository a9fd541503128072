"""Monte-Carlo evaluation, sweeps, comparisons and the search for a failing run."""

from .comparison import Comparison, compare
from .evaluation import Evaluation, evaluate, sweep
from .falsifier import falsify

__all__ = ["Comparison", "Evaluation", "compare", "evaluate", "falsify", "sweep"]
