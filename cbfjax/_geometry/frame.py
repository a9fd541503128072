"""Local metres for places given in longitude and latitude."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from pyproj import Proj

# The projection stretches distances by 0.1% this far from its origin.
MAX_REACH = 500e3


class Frame(NamedTuple):
    """Metres east and north of a point: the azimuthal equidistant projection on WGS84.

    A frame is the pair (lon, lat) of that point in degrees, and `Frame(*pair)` rebuilds it.
    """

    lon: float
    lat: float

    def to_local(self, lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
        """The positions (..., 2), in metres, of longitudes and latitudes in degrees."""
        lon, lat = np.broadcast_arrays(np.asarray(lon, float), np.asarray(lat, float))
        if np.any(np.abs(lat) > 90):
            raise ValueError("a latitude is beyond 90 degrees; the order is longitude, latitude")
        return np.stack(_projection(self)(lon, lat), axis=-1)

    def to_lonlat(self, q: ArrayLike) -> np.ndarray:
        """The longitudes and latitudes (..., 2) of positions (..., n). Height is ignored."""
        points = np.asarray(q, float)
        if points.ndim == 0 or points.shape[-1] < 2:
            raise ValueError(f"q must have shape (..., 2) or (..., 3); got {points.shape}")
        return np.stack(_projection(self)(points[..., 0], points[..., 1], inverse=True), axis=-1)


@functools.lru_cache(maxsize=16)
def _projection(frame: Frame) -> "Proj":
    import pyproj

    return pyproj.Proj(proj="aeqd", lon_0=frame.lon, lat_0=frame.lat, ellps="WGS84")


def as_frame(value: Any) -> Frame | None:
    if value is None:
        return None
    try:
        frame = Frame(*map(float, value))
    except (TypeError, ValueError):
        frame = Frame(np.nan, np.nan)
    if not (abs(frame.lon) <= 360 and abs(frame.lat) <= 90):
        raise ValueError(f"frame must be another region's frame, or (lon, lat); got {value!r}")
    return frame
