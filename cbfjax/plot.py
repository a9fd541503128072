"""Pictures for notebooks. All but `animate` draw on a matplotlib axis that you give them."""

from ._report.animation import animate
from ._report.causes import causes
from ._report.drawing import paths, region, risk, safe_slice, tuning
from ._report.fits import fit
from ._report.series import series
from ._report.shapes import body, obstacles

__all__ = [
    "animate",
    "body",
    "causes",
    "fit",
    "obstacles",
    "paths",
    "region",
    "risk",
    "safe_slice",
    "series",
    "tuning",
]
