"""Pictures for notebooks. Each function draws on a matplotlib axis that you give it."""

from ._report.drawing import paths, region, safe_slice, series, tuning

__all__ = ["paths", "region", "safe_slice", "series", "tuning"]
