"""The causes of failure in runs that were already made."""

from .explanation import Explanation, explain

__all__ = ["Explanation", "explain"]
