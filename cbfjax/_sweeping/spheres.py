"""What the constraints on a body's spheres share."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import UserFunction, is_traced
from .._barriers.base import Constraint
from .._barriers.local import Flags, LocalConstraint
from .._barriers.operating_point import OperatingPoint
from .._bodies.body import Body, Numbers
from .._geometry import Region
from .._linalg import matvec, norm
from .._robots.chain import Centres
from .fit import MotionBounds, as_bends, places, positions_in, steepest
from .swept import Swept

_MOTION = "How the body moves"


def checked_body(body: Body) -> Body:
    if not isinstance(body, Body):
        raise ValueError(f"body must be a cbfjax.Body, such as robot.body; got {body!r}.")
    return body


class OnSpheres(Swept):
    body: eqx.AbstractVar[Body]
    _fit: eqx.AbstractVar[MotionBounds | None]

    @property
    def fit(self) -> MotionBounds:
        if self._fit is None:
            raise ValueError("Put the constraint in a SafeSet, and use safe_set.constraints.")
        return self._fit

    @property
    def radii(self) -> Float[Array, " k"]:
        return jnp.broadcast_to(self.body.radii, self.fit.shape[:1])

    @property
    def free(self) -> np.ndarray:
        """The spheres that can move."""
        return np.setdiff1d(np.arange(self.fit.shape[0]), self.fit.fixed).astype(np.int32)

    def finer(self, where: Flags = True) -> Self:
        """Itself with a tighter bound, if it has one that suits the rows less well."""
        return self

    def nearest(self, heights: Float[Array, " pairs"]) -> tuple[Self, Array] | None:
        """Itself with only the pairs that may need rows, and their places; or None for all."""
        return None

    def refined(
        self, now: OperatingPoint, local: Callable[["OnSpheres"], LocalConstraint]
    ) -> LocalConstraint:
        """A bound can fall below 0 as its knots move. The call then takes the tighter one."""
        plain = local(self)
        return plain if self.finer() is self else local(self.finer(~plain.check(now).inside))

    def of_free(self, values: Float[Array, "pieces k"]) -> Float[Array, "pieces 1 free"]:
        """A slice where that can be, since a gather keeps the compiler from using vectors."""
        free = self.free
        gapless = free[-1] - free[0] + 1 == len(free)
        return values[:, None, slice(free[0], free[-1] + 1) if gapless else free]

    def link(self, sphere: int) -> str:
        return f"sphere {sphere}" if self.body.names is None else self.body.names[sphere]

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(f"{type(self).__name__}: {self.link(sphere)}" for sphere in self.free)

    @property
    def assumptions(self) -> dict[str, str]:
        body, found = self.body, {"the spheres enclose the robot": "stated"}
        if body._is_footprint:
            return {"the polygon encloses the robot": "stated", "discs cover it": "derived"}
        if body._scope is not None:
            is_past = self.fit.past_limits[0]
            where = ", beyond the file's limits on a sliding joint" * is_past
            found[f"the curvature of their motion{where}"] = "unknown" if is_past else "derived"
        elif not body._is_ball:
            found["the curvature of their motion"] = (
                "sampled" if body.curvature is None else "stated"
            )
            if self.fit.slopes is not None:
                found["how far an error in q moves them"] = "sampled"
        if body._scope is None and isinstance(body.centres.unwrap(), Centres):
            found["the joint limits and the pairs for which a robot's body was fitted"] = "unknown"
        if body.fixed is None and self.fit.fixed:
            found["which of them cannot move"] = "sampled"
        return found

    def stand_offs(self, usual: Array) -> Array | None:
        """Two links keep the larger of their two. A point that is no sphere asks for nothing."""
        if (own := self.body._stand_offs) is None:
            return None
        count = len(own) if own.ndim else self.fit.shape[0]
        each = jnp.append(jnp.broadcast_to(jnp.where(own > 0, own, usual), (count,)), 0)
        sides = [each[np.minimum(side, count)] for side in self._pairs() if side is not None]
        most = jnp.maximum(sides[0], sides[-1])
        return jnp.where(most > 0, most, usual).astype(usual.dtype)

    def _points(self, q: Array) -> Array:
        return jnp.asarray(self.body.centres(q), q.dtype)

    def _jacobian(self, q: Array, points: Array) -> Array:
        analytic = getattr(self.body.centres.unwrap(), "with_jacobian", None)
        return super()._jacobian(q, points) if analytic is None else analytic(q, points)[1]

    def _bends(self, n: int) -> Array:
        if self.body.curvature is None:
            assert self.fit.bends is not None
            return self.fit.bends
        return as_bends(self.body.curvature, self.fit.shape[0], n)

    def sensitivity(self, box: Array) -> Array:
        if self.fit.slopes is None:
            return norm(box)
        return jnp.tile(matvec(self.fit.slopes, box), len(self._pairs().first) // len(self._names))

    def _slopes(self, fit: MotionBounds, region: Region) -> Array:
        """For each of its names, how fast each coordinate can change that clearance."""
        if self.body._scope is None:
            slopes = steepest(self.body.centres, positions_in(region, _MOTION).positions, 1)
        else:
            slopes = jnp.asarray(self.body._scope.slopes, self.body.radii.dtype)
        return slopes[np.setdiff1d(np.arange(fit.shape[0]), fit.fixed)]

    def _fitted(self, region: Region, uncertain: bool) -> Self:
        body, what = self.body, _MOTION
        shape, is_rigid = body._shape(region.dim), body._is_ball or body._is_footprint
        sloped = uncertain and not is_rigid
        if self._fit is not None and is_traced(region):
            return self
        bends, fixed = None, body.fixed
        with jax.ensure_compile_time_eval():
            if body.curvature is None:
                bends = steepest(body.centres, positions_in(region, what).positions, 2)
            else:
                as_bends(body.curvature, shape[0], region.dim)
            if fixed is None and not is_traced(region):
                centres = places(body.centres, positions_in(region, what).positions)
                if not is_traced(centres):
                    fixed = tuple(np.flatnonzero(np.ptp(centres, axis=0).max(axis=1) == 0).tolist())
            fit = MotionBounds(bends, None, shape, fixed or (), self._listed_pairs(region))
            if body._scope is not None and not is_traced(region):
                limits = body._scope.curvature_limits, body._scope.pair_limits
                past = tuple(_passes(region, one) for one in limits)
                fit = dataclasses.replace(fit, past_limits=past)
            if sloped:
                fit = dataclasses.replace(fit, slopes=self._slopes(fit, region))
        if len(fit.fixed) == shape[0]:
            raise ValueError("No sphere of the body moves with q. Check centres(q).")
        return eqx.tree_at(lambda one: one._fit, self, fit, is_leaf=lambda v: v is None)

    def _listed_pairs(self, region: Region) -> tuple[tuple[int, int], ...]:
        return ()


def _passes(region: Region, limits: Numbers) -> bool:
    """Whether the region reaches past the limits, by more than float32's rounding."""
    lower, upper = np.array(limits) + 1e-6 * (1 + np.abs(limits)) * [[-1], [1]]
    return bool(np.any(region.bounds[0] < lower) or np.any(region.bounds[1] > upper))


def _kinematics(constraint: OnSpheres) -> tuple[UserFunction, Array | None]:
    return constraint.body.centres, constraint.body.curvature


def first_alike(constraints: Sequence[Constraint]) -> tuple[int, ...]:
    """For each constraint, the first one whose spheres move as its own do: itself, if no other."""

    def alike(one: Constraint, other: Constraint) -> bool:
        if not (isinstance(one, OnSpheres) and isinstance(other, OnSpheres)):
            return False
        with jax.ensure_compile_time_eval():
            return all(
                a is b or (not is_traced(a, b) and bool(eqx.tree_equal(a, b)))
                for a, b in zip(_kinematics(one), _kinematics(other), strict=True)
            )

    return tuple(
        next((j for j in range(i) if alike(one, constraints[j])), i)
        for i, one in enumerate(constraints)
    )


def sharing_kinematics(constraints: Sequence[Any], firsts: Sequence[int]) -> tuple[Constraint, ...]:
    """Those that are alike on the very same arrays, so that the compiler does their work once."""
    shared = list(constraints)
    for i, first in enumerate(firsts[: len(shared)]):  # An edited tree may have any number.
        if first != i:
            arrays = _kinematics(constraints[first])
            shared[i] = eqx.tree_at(_kinematics, shared[i], arrays, is_leaf=lambda v: v is None)
    return tuple(shared)
