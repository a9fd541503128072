"""What a constraint is told in one filter call, and the forms in which it answers."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._solvers.problem import NormBound
from .._status import Status
from .brake import Brake, Segment
from .doubt import Doubt


class Rules(NamedTuple):
    """How the robot stops, and how far from things."""

    brake: Brake
    epsilon: Float[Array, ""]
    doubt: Doubt | None

    @property
    def stand_off(self) -> Float[Array, ""]:
        return self.epsilon / self.brake.gamma

    @property
    def is_uncertain(self) -> bool:
        """Whether the world can push back, so that the brake alone proves nothing."""
        return self.doubt is not None and self.doubt.source is not None


class Trial(NamedTuple):
    """An input, and the hold that it gives. Rows are linearised here."""

    u: Float[Array, " m"]
    acceleration: Float[Array, " n"]
    segment: Segment  # from q + v·dt/2 to the next stopping point: it holds the next segment
    end_slope: Float[Array, "n n"]  # by the next velocity
    time_slope: Float[Array, " n"]


class Situation(eqx.Module):
    segment: Segment
    drift: Float[Array, " n"]  # f₂(x)
    gain: Float[Array, "n m"]  # G₂(x)
    rules: Rules
    alpha: Float[Array, ""]  # the least α; in a guarded call, α itself
    speed_reserve: Float[Array, ""]
    trial: Trial | None  # None where the rows are exact
    dt: float = eqx.field(static=True)  # 0 in continuous time
    drifts: bool = eqx.field(static=True)  # whether the acceleration changes during a hold
    lenient: bool = eqx.field(static=True, default=False)  # the guard asks for no outrunning

    @property
    def q(self) -> Float[Array, " n"]:
        return self.segment.start

    @property
    def v(self) -> Float[Array, " n"]:
        return self.segment.velocity

    @property
    def braked(self) -> Segment:
        """What is left of the segment half-way through the hold, whatever the input."""
        half = self.v * self.dt / 2
        return self.segment._replace(start=self.q + half, reach=self.segment.reach - half)

    @property
    def brake_rate(self) -> Float[Array, ""]:
        return self.rules.brake.rate(self.segment.time, self.dt)

    @property
    def rounding(self) -> tuple[Array, Array]:
        """The rounding error in a height, and in a speed or a look-ahead barrier."""
        eps, rules = 8 * float(jnp.finfo(self.q.dtype).eps), self.rules
        in_height = eps * jnp.sum(jnp.abs(self.q))
        return in_height, rules.brake.gamma * in_height + eps * (
            jnp.sum(jnp.abs(self.v)) + rules.epsilon
        )


class Rows(NamedTuple):
    """constant + on_input·u + on_alpha·α + on_m·M ≥ 0, with None for zeros.

    In a guarded call, `soft` is the part of each demand that may be given up, or None for all that
    the brake does not meet. A row that `yields` gives up the rest before any other does.
    """

    constant: Array
    on_input: Array | None = None
    on_alpha: Array | None = None
    on_m: Array | None = None
    soft: Array | None = None
    yields: Any = False


class Floor(NamedTuple):
    """α ≥ least."""

    least: Float[Array, ""]


Demand = Rows | NormBound | Floor


class Heights(NamedTuple):
    """Values that must stay above 0, now and after the trial.

    `lever` is the share of the stopping point's motion that each follows. One that is `owed` is
    not kept by the brake, and one that `yields` gives way to all that do not.
    """

    before: Array
    after: Array
    lever: Any = 1.0
    owed: Any = False
    yields: Any = False


class Standing(NamedTuple):
    """Where the state stands with one constraint."""

    inside: Bool[Array, ""]
    near: Any = True  # enough so for the paper's rows to be used
    halts: Any = False  # the way to a stop runs into something: brake as hard as can be
    hurried: Any = False  # only the hardest brake keeps the promise
    clearances: Array | None = None  # one for each of the constraint's names
    sound: Any = True  # its data are finite
    trouble: Status = Status.OUTSIDE  # what to report if the state is not inside


class Verdict(NamedTuple):
    """Whether a trial passes the tests that the brake would pass, and those that yield."""

    firm: Bool[Array, ""]
    yielding: Any = True
