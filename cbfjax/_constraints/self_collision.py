"""Keep a body's spheres off one another."""

import warnings
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import UserFunction, is_traced
from .._barriers.nearest import Plane, Vector, from_origin
from .._bodies.body import Body
from .._geometry import Region
from .._linalg import norm
from .._stopping.stopping import FAR
from .._sweeping.fit import MotionBounds, places, positions_in, steepest
from .._sweeping.spheres import OnSpheres, checked_body
from .._sweeping.swept import PointPairs

_NO_PAIR = ((0, 0),)  # always far apart, for a robot whose links need no test


class SelfCollision(OnSpheres):
    """Keep apart the `pairs` of `body`: by default, all of different links that can be apart.

    ```python
    import jax.numpy as jnp
    import cbfjax as cj

    beads = cj.Body(lambda q: jnp.stack([q, jnp.zeros(2)], axis=1), 0.1, curvature=0.0)
    apart = cj.constraints.SelfCollision(beads)
    safe_set = cj.SafeSet(cj.Region.box([0, 0], [1, 1]), constraints=[apart])
    assert safe_set.barrier([0.2, 0.8, 0, 0]) > 0 > safe_set.barrier([0.4, 0.5, 0, 0])
    ```
    """

    saved_as: ClassVar[str] = "self_collision"
    body: Body
    _fit: MotionBounds | None

    def __init__(self, body: Body) -> None:
        self.body, self._fit = checked_body(body), None

    def _listed_pairs(self, region: Region) -> tuple[tuple[int, int], ...]:
        pairs = _can_part(self.body, region) if self.body.pairs is None else self.body.pairs
        if not pairs and self.body._scope is None:
            raise ValueError("The body has no two spheres to keep apart. Leave SelfCollision out.")
        if not pairs and self._fit is None:
            message = "SelfCollision has no two spheres to keep apart. robot.left_out says why."
            warnings.warn(message, stacklevel=2)
        return pairs or _NO_PAIR

    def _slopes(self, fit: MotionBounds, region: Region) -> Array:
        """A joint that moves both spheres as one costs their pair nothing."""
        if self.body._scope is None:
            positions = positions_in(region, "How the body moves").positions
            return steepest(
                jax.tree_util.Partial(_spans, self.body.centres, np.array(fit.pairs)), positions, 1
            )
        slopes = self.body._scope.pair_slopes or np.zeros((1, region.dim))
        return jnp.asarray(slopes, self.body.radii.dtype)

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(f"SelfCollision: {self.link(i)} and {self.link(j)}" for i, j in self.fit.pairs)

    @property
    def assumptions(self) -> dict[str, str]:
        if (scope := self.body._scope) is not None:
            found = {"adjacent links, fingers and links that the file excludes may touch": "stated"}
            if scope.dropped:
                links = ", ".join(" and ".join(pair) for pair in scope.dropped)
                found[f"the spheres that were dropped between {links} need no test"] = "sampled"
            is_past = self.fit.past_limits[1]
            where = "beyond the file's joint limits" if is_past else "within the joint limits"
            found[f"the pairs miss no contact {where}"] = "unknown" if is_past else "derived"
            return super().assumptions | found
        count, names = self.fit.shape[0], self.body.names or range(self.fit.shape[0])
        apart = sum(names[i] != names[j] for i in range(count) for j in range(i))
        if len(self.fit.pairs) >= apart:
            return super().assumptions
        known = "sampled" if self.body.pairs is None else "stated"
        return super().assumptions | {"the pairs that are left out need no test": known}

    def _pairs(self) -> PointPairs:
        return PointPairs(*np.array(self.fit.pairs, np.int32).T)

    def _planes(self, starts: Vector, steps: Vector) -> Plane:
        first, second = pairs = self._pairs()
        apart = ([part[:, first] - part[:, second] for part in side] for side in (starts, steps))
        plane, radii = from_origin(*apart), pairs.total(self.radii)[None]
        if self.fit.pairs == _NO_PAIR:
            radii -= FAR
        return Plane(plane.normal, plane.start - radii, plane.end - radii)


def _spans(centres: UserFunction, pairs: Array, q: Array) -> Array:
    points = jnp.asarray(centres(q), q.dtype)
    return norm(points[pairs[:, 0]] - points[pairs[:, 1]])[:, None]


def _can_part(body: Body, region: Region) -> tuple[tuple[int, int], ...]:
    """The pairs on different links whose distance varies, and is somewhere enough."""
    centres = places(body.centres, positions_in(region, "Which spheres always touch").positions)
    if is_traced(centres, body.radii):
        raise ValueError("A traced body cannot be searched for its pairs: give Body(pairs=...).")
    points, count = np.asarray(centres), centres.shape[1]
    radii, names = np.broadcast_to(body.radii, count), body.names or range(count)
    pairs = []
    for i, j in zip(*np.triu_indices(count, 1), strict=True):
        gaps = np.linalg.norm(points[:, i] - points[:, j], axis=1)
        rigid = np.ptp(gaps) <= 100 * np.finfo(points.dtype).eps * np.abs(points).max()
        if names[i] != names[j] and not rigid and gaps.max() > radii[i] + radii[j]:
            pairs.append((int(i), int(j)))
    return tuple(pairs)
