"""Cover a robot's outline on the floor with a few discs."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import shapely
from jaxtyping import Array, Float
from scipy.spatial import Voronoi

from .._geometry.outline import enclosed

_OVERSHOOT = 1 / 16  # of the width, by default: seven or eight discs for a usual rectangle
_MOST_DISCS, _MOST_SAMPLES = 64, 2000
_TOO_MANY = f"The footprint takes over {_MOST_DISCS} discs. Raise overshoot."


class Footprint(eqx.Module):
    """The centres of the discs at a pose (x, y, θ), or at a position with θ = 0."""

    offsets: Float[Array, "k 2"]
    polygon: tuple[tuple[float, ...], ...] = eqx.field(static=True)

    def __call__(self, q: Array) -> Float[Array, "k 2"]:
        return placed(q if len(q) == 3 else jnp.append(q, 0), self.offsets)


def placed(poses: Float[Array, "... 3"], offsets: Float[Array, "k 2"]) -> Float[Array, "... k 2"]:
    x, y, heading = (poses[..., axis, None] for axis in range(3))
    ahead, left = (part.reshape(*[1] * (poses.ndim - 1), -1) for part in offsets.T)
    cos, sin = jnp.cos(heading), jnp.sin(heading)
    return jnp.stack([x + cos * ahead - sin * left, y + sin * ahead + cos * left], axis=-1)


def discs_over(shape: shapely.Polygon, overshoot: float | None) -> tuple[np.ndarray, float]:
    """Rows of (x, y, radius), and how far they stand out: each is an inscribed disc, grown."""
    if overshoot is None:
        overshoot = _OVERSHOOT * 2 * shapely.maximum_inscribed_circle(shape).length
    if shape.length > _MOST_SAMPLES * overshoot / 4:
        raise ValueError(_TOO_MANY)
    rim = shapely.get_coordinates(shape.exterior.segmentize(overshoot / 4))[:-1]
    medial = Voronoi(rim).vertices
    centres = np.concatenate([medial[shapely.contains_xy(shape, *medial.T)], rim])
    centres = centres[np.unique(np.round(16 * centres / overshoot), axis=0, return_index=True)[1]]
    radii = shapely.distance(shapely.points(centres), shape.exterior) + overshoot
    # These polygons lie inside their discs, so what they cover is covered.
    discs = shapely.buffer(shapely.points(centres), (1 - 1e-5) * radii, quad_segs=16)
    left, chosen = shape, list[np.intp]()
    while not left.is_empty:
        if len(chosen) == _MOST_DISCS:
            raise ValueError(_TOO_MANY)
        # Start with the corner that only small discs reach.
        corners = shapely.get_coordinates(left)
        holds = np.linalg.norm(corners[:, None] - centres, axis=2) < 0.998 * radii
        rivals = np.flatnonzero(holds[np.argmin(np.max(holds * radii, axis=1))])
        chosen.append(rivals[np.argmax(shapely.area(shapely.intersection(discs[rivals], left)))])
        left = left.difference(discs[chosen[-1]])
    for one in chosen.copy():
        if shapely.union_all(discs[[other for other in chosen if other != one]]).covers(shape):
            chosen.remove(one)
    return np.c_[centres, radii][chosen], overshoot


def checked_discs(polygon: np.ndarray, discs: np.ndarray) -> np.ndarray:
    """Those of a file, which was perhaps written in float32."""
    if discs.ndim == 2 and discs.shape[1] == 3 and np.isfinite(discs).all():
        rounds = shapely.buffer(shapely.points(discs[:, :2]), discs[:, 2], quad_segs=16)
        if shapely.union_all(rounds).covers(enclosed("polygon", polygon)):
            return discs
    raise ValueError("It is damaged: the discs of a footprint do not cover its polygon.")
