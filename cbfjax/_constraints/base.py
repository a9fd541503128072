"""What a constraint is."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._geometry import Region
from .._linalg import norm
from .brake import Segment
from .linearised import are_kept, doubted, excused, rows_along
from .situation import Demand, Heights, Rules, Situation, Standing, Verdict


class Constraint(eqx.Module):
    """A condition on every point of the stopping segment. The brake keeps any such condition.

    A new kind needs only `margins`, and gets its rows by differentiating them.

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

    # What a run calls a negative margin.
    _breach: ClassVar[str] = "contact"

    @abc.abstractmethod
    def margins(self, segment: Segment) -> Float[Array, " values"]:
        """Lengths that are all at least 0 only if the whole segment is allowed.

        The segment has a `start` and an `end`. No margin may change faster than they move.
        """

    def rows(self, now: Situation) -> list[Demand]:
        """Conditions on the input, linear in it, that the brake satisfies."""
        trial = now.trial
        assert trial is not None

        def margins(reach: Array, time: Array) -> Array:
            return self.margins(trial.segment._replace(reach=reach, time=time))

        by_end, by_time = jax.jacfwd(margins, (0, 1))(trial.segment.reach, trial.segment.time)
        heights = Heights(self.margins(now.braked), self.margins(trial.segment), norm(by_end))
        return rows_along(now, self._sensitivity, heights, by_end, by_time)

    def _guard(self, now: Situation) -> Verdict:
        """Whether the trial passes the exact tests."""
        trial = now.trial
        assert trial is not None
        heights = Heights(self.margins(now.braked), self.margins(trial.segment))
        least = jnp.minimum(self.margins(now.segment), heights.after)
        # The hold's arc cuts the corner between the two segments by at most this much.
        cut = self._sensitivity(jnp.abs(trial.acceleration) * now.dt**2 / 8)
        clear = (least >= cut) | (heights.before < 0)
        passes = jnp.all(are_kept(now, self._sensitivity, heights) & clear)
        return Verdict(passes)

    def _standing(self, now: Situation) -> Standing:
        margins = self.margins(now.segment)
        least = excused(now.rules, self._sensitivity, now.segment, 0.0)
        return Standing(jnp.all(margins >= least), clearances=jnp.min(margins)[None])

    def _level(self, segment: Segment, rules: Rules) -> Float[Array, ""]:
        """Its part of B(x)."""
        margins = self.margins(segment) - doubted(rules, self._sensitivity, segment.time)
        return rules.brake.gamma * jnp.min(margins) - rules.epsilon

    def _clearance(self, q: Array, v: Array) -> Float[Array, ""]:
        """The least margin of the state itself, as a run measures it."""
        return jnp.min(self.margins(Segment.at(q)._replace(velocity=v)))

    def _sensitivity(self, box: Float[Array, " n"]) -> Array:
        """The most that a margin changes if q moves within ±box."""
        return norm(box)

    def _fitted(self, region: Region, doubted: bool) -> "Constraint":
        """Itself, checked against the positions and with what must be estimated over them."""
        return self

    def _is_twin(self, other: "Constraint") -> bool:
        """Whether part of its work is the same as the other's."""
        return False

    def _borrowing(self, twin: Any) -> "Constraint":
        """Itself on its twin's arrays, so that the compiler does that work once."""
        return self

    def _seeing(self, obstacles: Any) -> "Constraint":
        """Itself, with the obstacles that a call was given. Most kinds have no use for them."""
        return self

    def _at(self, now: Situation) -> "Constraint":
        """Its form for one call, with the work done that all trials share."""
        return self

    def _velocity_box(self, n: int) -> tuple[Any, Any]:
        """Bounds on v that it implies, for the sampler."""
        return -jnp.inf, jnp.inf

    def _trimmed(self, v: Array) -> Array:
        """A velocity near `v` that it allows."""
        return v

    @property
    def _can_corner(self) -> bool:
        """Whether it may ask for something that the brake does not give."""
        return False

    @property
    def _names(self) -> tuple[str, ...]:
        """What each of its clearances is about."""
        return (type(self).__name__,)

    @property
    def _estimated(self) -> str | None:
        """What its margins assume that was only sampled, if anything."""
        return None
