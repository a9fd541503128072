"""Any smooth condition on the position."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import UserFunction, is_traced, non_negative
from .._barriers.nearest import Plane, Vector
from .._geometry import Region
from .._indexing import POSITION_ALONE, check_arity, check_indices
from .._linalg import matvec, norm
from .._sweeping.fit import MotionBounds, around_zero, as_bends, positions_in, values_of
from .._sweeping.swept import PointPairs, Swept


class Function(Swept):
    """Keep h(q) ≥ 0, for a smooth `h` that gives one value or a flat array.

    h may have any units: it is divided by its slope where it is 0, which makes it a length. It is
    given the position alone, and one that indexes past its end is refused.

    Args:
        curvature: a bound on |h″| along every line of unit speed in the region: one number, or
            one for each value. With it the claim is proved, unless there is an uncertainty, a
            tracking error or a wheeled robot, whose margins take the slope of h from samples.

    ```python
    import jax.numpy as jnp
    import cbfjax as cj

    off_the_pond = cj.constraints.Function(lambda q: jnp.sum(q**2) - 1, curvature=2.0)
    safe_set = cj.SafeSet(cj.Region.box([-3, -3], [3, 3]), 2.0, constraints=[off_the_pond])
    assert safe_set.barrier([2, 0, 0, 0]) > 0 > safe_set.barrier([2, 0, -8, 0])
    ```
    """

    saved_as: ClassVar[str] = "function"
    h: UserFunction
    curvature: Array | None
    _fit: MotionBounds | None
    _pieces: ClassVar[int] = 8

    def __init__(self, h: Callable[..., Any], curvature: Any = None) -> None:
        self.h = h if isinstance(h, UserFunction) else UserFunction("h", h)
        check_arity("h(q)", self.h.unwrap(), 1, POSITION_ALONE)
        self.curvature = None if curvature is None else non_negative("curvature", curvature)
        self._fit = None

    def _fitted(self, region: Region, uncertain: bool) -> "Function":
        check_indices("h(q)", self.h, POSITION_ALONE, region.dim)
        shape = jax.eval_shape(lambda: values_of(self.h, jnp.zeros(region.dim))).shape
        if len(shape) != 1 or not shape[0]:
            raise ValueError(f"h(q) must return a number or a flat array, got shape {shape}.")
        if self.curvature is not None:
            as_bends(self.curvature, shape[0], region.dim)
        if self._fit is not None and is_traced(region):
            return self
        with jax.ensure_compile_time_eval():
            samples = positions_in(region, "The slope of h")
        bends, slopes = around_zero(self.h, samples, self.curvature is None)
        fit = MotionBounds(bends, slopes, (shape[0], 1), tightened=uncertain)
        return eqx.tree_at(lambda one: one._fit, self, fit, is_leaf=lambda v: v is None)

    @property
    def _slopes(self) -> Array:
        if self._fit is None or self._fit.slopes is None:
            raise ValueError("Put the constraint in a SafeSet, and use safe_set.constraints.")
        return self._fit.slopes

    @property
    def _scales(self) -> Array:
        lengths = norm(self._slopes)
        return jnp.where(lengths > 0, lengths, 1)

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(f"Function: h[{index}]" for index in range(len(self._slopes)))

    @property
    def assumptions(self) -> dict[str, str]:
        found = {"the curvature of h": "sampled" if self.curvature is None else "stated"}
        tightened = self._fit is not None and self._fit.tightened
        return found | ({"the slope of h where it is 0": "sampled"} if tightened else {})

    def _points(self, q: Array) -> Array:
        return (values_of(self.h, q) / self._scales)[:, None]

    def _bends(self, n: int) -> Array:
        assert self._fit is not None
        given = self.curvature
        bends = self._fit.bends if given is None else as_bends(given, len(self._slopes), n)
        assert bends is not None
        return bends / self._scales[:, None, None]

    def _pairs(self) -> PointPairs:
        return PointPairs(np.arange(len(self._slopes), dtype=np.int32))

    def _planes(self, starts: Vector, steps: Vector) -> Plane:
        return Plane([jnp.ones_like(starts[0])], starts[0], starts[0] + steps[0])

    def sensitivity(self, box: Array) -> Array:
        # From a point where h is 0, it rises by at most its slope there and its curvature.
        return jnp.max(matvec(self._slopes, box) / self._scales + self.bend(box, box) / 2)
