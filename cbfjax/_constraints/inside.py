"""Keep a body inside a region of its workspace."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np

from .._barriers.nearest import Plane, Vector, coordinates, inner
from .._bodies.body import Body
from .._geometry import Region, cell_faces
from .._linalg import take
from .._sweeping.fit import MotionBounds
from .._sweeping.spheres import OnSpheres, checked_body
from .._sweeping.swept import PointPairs


class Inside(OnSpheres):
    """Keep every sphere of `body` that can move inside `region`, such as above a table.

    The region may be unbounded. In a union, each sphere must fit whole in one cell.

    ```python
    import cbfjax as cj

    above = cj.Region.from_halfspaces([[0, 1]], [0], allow_unbounded=True)
    inside = cj.constraints.Inside(cj.Body.ball(0.5), above)
    safe_set = cj.SafeSet(cj.Region.box([-2, -2], [2, 2]), constraints=[inside])
    assert safe_set.barrier([0, 0.6, 0, 0]) > 0 > safe_set.barrier([0, 0.4, 0, 0])
    ```
    """

    saved_as: ClassVar[str] = "inside"
    body: Body
    region: Region
    _fit: MotionBounds | None

    def __init__(self, body: Body, region: Region) -> None:
        if not isinstance(region, Region):
            raise ValueError(f"region must be a Region, got {type(region).__name__}.")
        self.body, self.region, self._fit = checked_body(body), region, None

    def _fitted(self, region: Region, uncertain: bool) -> Self:
        fitted = super()._fitted(region, uncertain)
        if self.region.dim != fitted.fit.shape[1]:
            raise ValueError(
                f"The body moves in {fitted.fit.shape[1]} dimensions, but the region of Inside has "
                f"{self.region.dim}. Give a region of the workspace, not of the joints."
            )
        return fitted

    def _pairs(self) -> PointPairs:
        return PointPairs(np.tile(self.free, max(map(len, self.region.cells))))

    def _planes(self, starts: Vector, steps: Vector) -> Plane:
        normals, offsets = cell_faces(self.region)
        starts, steps = (list(map(self.of_free, side)) for side in (starts, steps))
        if len(offsets) == 1:
            normals, offsets = normals[:, :, None], offsets[:, :, None]
        else:
            every = coordinates(normals[:, None, :, None])
            start, rise = (inner(every, [p[None] for p in side]) for side in (starts, steps))
            depths = jnp.min(start + offsets[:, None, :, None] + jnp.minimum(rise, 0), axis=2)
            best = jnp.argmax(depths, axis=0)
            normals, offsets = (jnp.swapaxes(take(f, best), 1, 2) for f in (normals, offsets))
        normal = coordinates(normals)
        start = inner(normal, starts) + offsets - self.of_free(self.radii[None])
        flat = [
            jnp.broadcast_to(part, start.shape).reshape(len(start), -1)
            for part in (start, start + inner(normal, steps), *normal)
        ]
        return Plane(flat[2:], *flat[:2])
