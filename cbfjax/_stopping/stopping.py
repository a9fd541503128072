"""The way from a state to a stop, and the margins that it keeps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import matvec, norm
from .._obstacles.obstacles import Obstacles
from .._systems.layout import Layout
from .bounds import UncertaintyBounds, longest_time
from .brake import Brake, Segment
from .lag import Lag

# From a box ±w in which q may move, to the most that each clearance changes.
Sensitivity = Callable[[Array], Array]
Values = Array | float

FAR = 1e6  # the clearance of what is not there
AT_REST = 0.05  # a time to stop, in holds, that counts as none
_NEARLY = 0.9  # of the hardest brake


class Stopping(NamedTuple):
    """A `lever` is the share of the stopping point's motion that a clearance follows."""

    layout: Layout
    brake: Brake
    epsilon: Float[Array, ""]
    bounds: UncertaintyBounds | None
    acting: Float[Array, " n"] | None = None  # the acceleration now, if the lag may be misjudged

    def segment(self, x: Float[Array, " 2n"]) -> Segment:
        """Where the way is curved, only its start, its velocity and its time mean anything."""
        q, v = self.layout.split(x)
        return self.brake.segment(q[: len(v)], v)

    @property
    def stand_off(self) -> Float[Array, ""]:
        return self.epsilon / self.brake.gamma

    @property
    def is_uncertain(self) -> bool:
        """Whether the world can push back, so that the brake alone proves nothing."""
        return self.bounds is not None and not (self.bounds.source is None or self.bounds.is_exact)

    @property
    def is_pushed(self) -> bool:
        """Whether the next state can differ from the predicted one. A delay alone does not."""
        return self.bounds is not None and self.bounds.pushes

    @property
    def lag(self) -> Lag | None:
        return None if self.bounds is None else self.bounds.lag

    @property
    def may_misjudge_lag(self) -> bool:
        world = None if self.bounds is None else self.bounds.source
        return self.is_uncertain and world is not None and world.lag is not None

    @property
    def missed(self) -> int:
        return 0 if self.bounds is None else self.bounds.missed

    def tightening(self, sensitivity: Sensitivity, time: Array, lever: Values = 1.0) -> Values:
        """What uncertainty takes from a clearance."""
        if self.bounds is None:
            return 0.0
        at_start = sensitivity(self.bounds.at_start)
        return at_start + lever * (sensitivity(self.bounds.at_end(self.brake, time)) - at_start)

    def lowest_explained(
        self, sensitivity: Sensitivity, segment: Segment, lever: Values = 1.0
    ) -> Values:
        """The least clearance that a world within its bounds can lead to."""
        if self.bounds is None:
            return 0.0
        noise = sensitivity(self.bounds.noise_at_start)
        dip = sensitivity(self.bounds.deepest_dip(self.brake, segment))
        return self.tightening(sensitivity, segment.time, lever) - noise - lever * (dip - noise)

    def misjudged(self, slopes: Float[Array, "rows n"]) -> Values:
        """What a wrong lag may still take from heights that have these slopes by the velocity.

        A lag that is longer by ΔT adds ΔT times the present acceleration to the velocity. A shorter
        one ends that acceleration early, which counts for one hold.
        """
        if self.acting is None or self.bounds is None:
            return 0.0
        longer, faster = self.bounds.lag_errors
        return jnp.maximum(
            jnp.maximum(-matvec(slopes, longer * self.acting), 0),
            matvec(slopes, faster * self.acting),
        )

    def approach(self, speed: Array, time: Array, lead: Values) -> Array:
        """How far a thing of this `speed` comes before the robot rests, if its brake ever does."""
        if self.brake.limits is None:
            return jnp.where(speed > 0, 2 * FAR, jnp.zeros_like(speed))
        if self.bounds is not None and self.missed:
            # A brake that may stay on must not reverse, so the last of the speed only decays.
            longest, rest = self.bounds.longest_hold, AT_REST * self.bounds.dt
            decay = longest * jnp.log(jnp.clip(time, rest, longest) / rest)
            time = jnp.maximum(time - longest, 0) + decay
        return speed * (time + lead)

    def lagged(self, obstacles: Obstacles, dodges: bool) -> Obstacles:
        """What the filter's point must avoid, for a robot that follows it with a lag.

        Those that the robot does not dodge have come nearer by the time that it has settled.
        """
        if self.bounds is None or self.lag is None:
            return obstacles
        lag, coasting = jnp.max(self.lag.total), longest_time(self.brake, self.lag.coasting)
        settling = lag * jnp.log(jnp.maximum(coasting / (AT_REST * self.bounds.dt), jnp.e))
        later = obstacles._later(settling)._moved(lag - settling)
        if obstacles.velocities is None or dodges:
            return later
        return later._with("radii", later.radii + settling * norm(obstacles.velocities))

    def comes_to_rest(self, before: Array, after: Array, dt: float) -> Bool[Array, ""]:
        """Whether a hold between these times to stop ends at rest, even after a push.

        What uncertainty adds to the speed of rest is the world's, so the robot may not coast at it.
        """
        bounds = self.bounds
        assert bounds is not None
        jump = bounds.push * bounds.longest_hold + 2 * bounds.velocity_noise
        braked = before - _NEARLY * dt * jnp.minimum(before / bounds.longest_hold, 1)
        stops = after <= jnp.maximum(braked, AT_REST * dt)
        return stops & self.is_at_rest(after + longest_time(self.brake, jump), dt)

    def is_at_rest(self, time: Array, dt: float) -> Bool[Array, ""]:
        return (time <= self.time_at_rest(dt)) & (self.brake.limits is not None)

    def time_at_rest(self, dt: Values) -> Values:
        """The longest time to stop that counts as none."""
        shaken = 0.0 if self.bounds is None else longest_time(self.brake, self.bounds.in_speed)
        return AT_REST * dt + shaken
