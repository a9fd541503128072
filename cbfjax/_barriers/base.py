"""What a constraint is."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Float

from .._geometry import Region
from .._indexing import POSITION_ALONE, check_indices
from .._linalg import norm
from .._stopping.brake import Segment
from .._stopping.stopping import Stopping
from .linearised import BarrierValues, are_kept, rows_along
from .local import LocalConstraint, QpConstraint, StateCheck, Verdict
from .operating_point import Iterate, OperatingPoint


class Constraint(eqx.Module):
    """A condition on every point of the stopping segment. The brake keeps any such condition.

    A new kind needs only `margins`, and gets its rows by differentiating them. One that names
    itself in `saved_as` is saved whole, by its constructor's arguments, and is a `kind` in
    scenarios, wherever its class has been imported.

    ```python
    import jax.numpy as jnp
    import cbfjax as cj

    class WithinReach(cj.constraints.Constraint):
        radius: float

        def margins(self, segment):  # a disc is convex, so the two ends decide
            ends = jnp.stack([segment.start, segment.end])
            return self.radius - jnp.sqrt(jnp.sum(ends**2, axis=1) + 1e-12)

    room = cj.Region.box([-2, -2], [2, 2])
    safe_set = cj.SafeSet(room, 2.0, 0.02, constraints=[WithinReach(1.0)])
    assert safe_set.barrier([0.5, 0, 0, 0]) > 0 > safe_set.barrier([0.5, 0, 2, 0])
    ```
    """

    saved_as: ClassVar[str | None] = None

    @abc.abstractmethod
    def margins(self, segment: Segment) -> Float[Array, " values"]:
        """Lengths that are all at least 0 only if the whole segment is allowed.

        The segment has a `start` and an `end`. No margin may change faster than they move.
        """

    def rows(self, now: Iterate) -> list[QpConstraint]:
        """Conditions on the input, linear in it, that the brake satisfies."""
        return rows_along(now, norm, *_linearised(self, now))

    def _at(self, now: OperatingPoint) -> LocalConstraint:
        """Its form for one call, with the work done that all iterates share."""
        return _ByMargins(self)

    def _spare(self, segment: Segment, stopping: Stopping) -> Float[Array, ""]:
        """The least margin, less what uncertainty and moving obstacles take."""
        return jnp.min(self.margins(segment) - stopping.tightening(norm, segment.time))

    def _clearance(self, q: Array, v: Array) -> Float[Array, ""]:
        """The least margin of the state itself, as a run measures it."""
        return jnp.min(self.margins(Segment.at(q)._replace(velocity=v)))

    def _fitted(self, region: Region, uncertain: bool) -> Self:
        """Itself, checked against the positions and with what must be estimated over them."""

        def margins(start: Array, reach: Array, velocity: Array) -> Array:
            return self.margins(Segment(start, reach, velocity, jnp.zeros((), start.dtype)))

        check_indices(f"{type(self).__name__}.margins", margins, POSITION_ALONE, *[region.dim] * 3)
        return self

    @property
    def _names(self) -> tuple[str, ...]:
        """What each of its clearances is about."""
        return (type(self).__name__,)

    @property
    def assumptions(self) -> dict[str, str]:
        """What its margins rest on, and how each is known: "derived", "stated" or "sampled".

        `certify` says "proved" only where none is sampled. A kind that says nothing is estimated.
        """
        return {f"the margins of {type(self).__name__} cover the whole segment": "unknown"}


def reads_the_speed(one: Constraint, n: int) -> bool:
    """Whether its margins, for n positions, use a segment's `velocity` or its `time`."""
    jaxpr = jax.make_jaxpr(lambda segment: one.margins(segment))(Segment.at(jnp.zeros(n))).jaxpr
    used = Segment._make(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1])
    return bool(used.velocity or used.time)


def _linearised(one: Constraint, now: Iterate) -> tuple[BarrierValues, Array, Array]:
    """Its margins, and their slopes by the segment's end and by its time."""

    def margins(reach: Array, time: Array) -> Array:
        return one.margins(now.ahead._replace(reach=reach, time=time))

    by_end, by_time = jax.jacfwd(margins, (0, 1))(now.ahead.reach, now.ahead.time)
    values = BarrierValues(one.margins(now.braked), one.margins(now.ahead), norm(by_end))
    return values, by_end, by_time


class _ByMargins(LocalConstraint):
    constraint: Constraint

    def rows(self, now: Iterate) -> list[QpConstraint]:
        return self.constraint.rows(now)

    def guard(self, now: Iterate) -> Verdict:
        margins = self.constraint.margins
        if now.stopping.is_uncertain:  # As in the rows: a push hardly moves the segment's start.
            values = _linearised(self.constraint, now)[0]
        else:
            values = BarrierValues(margins(now.braked), margins(now.ahead))
        # The hold's arc cuts the corner between the two segments by at most this much.
        cut = norm(now.acceleration * now.dt**2 / 8)
        clear = (jnp.minimum(margins(now.segment), values.after) >= cut) | (values.before < 0)
        return Verdict(jnp.all(are_kept(now, norm, values) & clear))

    def check(self, now: OperatingPoint) -> StateCheck:
        margins = self.constraint.margins(now.segment)
        least = now.stopping.lowest_explained(norm, now.segment, 0.0)
        return StateCheck(jnp.all(margins >= least), clearances=jnp.min(margins)[None])
