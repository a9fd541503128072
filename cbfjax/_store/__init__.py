"""Files that outlive a process. Each carries a format name and a version."""

from .filters import load_filter, save_filter
from .runs import save_runs

__all__ = ["load_filter", "save_filter", "save_runs"]
