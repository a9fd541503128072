"""Numbers that say whether a run did its job. Any function of a run is a metric too."""

from ._simulate.metrics import Requirement
from ._simulate.stock_metrics import energy, share_filtered, time_to_goal

__all__ = ["Requirement", "energy", "share_filtered", "time_to_goal"]
