"""What an uncertain world can do to the stopping segment. docs/guarantees.md derives each term."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._limits import balls
from .._sides import Sides
from .._uncertainty import Uncertainty
from .brake import Brake, Segment
from .lag import Lag

# Noise in v misjudges one hold's change of z by up to this many times noise·dt: once in the motion
# of q, and twice in the stopping distance v²/2A, for an acceleration of up to 2A.
NOISE_DRIFT = 3.0


class UncertaintyBounds(eqx.Module):
    """Bounds along each axis of q. Every method returns such a bound too."""

    push: Float[Array, " n"]  # on the acceleration that the model does not know of
    position_noise: Float[Array, " n"]
    velocity_noise: Float[Array, " n"]
    offset: Float[Array, " n"]  # between the filter's position and the robot's
    acceleration: Float[Array, " n"] | None  # the most for which `push` covers a wrong model
    source: Uncertainty | None  # None where there is only an offset
    steps: int = eqx.field(static=True)  # of delay
    dt: float = eqx.field(static=True)
    lag: Lag | None = None
    missed: int = eqx.field(static=True, default=0)  # commands in a row that may be lost
    # Whether the model is exact even so, as with a known lag. The brake then needs no test.
    is_exact: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of_offset(offset: Array, dt: float) -> "UncertaintyBounds":
        zeros = jnp.zeros_like(offset)
        return UncertaintyBounds(zeros, zeros, zeros, offset, None, None, 0, dt)

    @property
    def pushes(self) -> bool:
        """Whether the next state can differ from the predicted one. It is known under a trace."""
        if (world := self.source) is None or self.is_exact:
            return False
        errors = world.disturbance, world.noise, self.lag
        return world._has_wrong_model or any(one is not None for one in errors)

    @property
    def longest_hold(self) -> float:
        return (self.missed + 1) * self.dt

    @property
    def _unseen(self) -> float:
        """How long a push can act before an input answers it."""
        return (self.steps + self.missed + 1) * self.dt

    @property
    def _lags(self) -> Array | float:
        """Under a lag, a push moves the filter's position directly, at this many times its size."""
        return 0.0 if self.lag is None else self.lag.total

    @property
    def lag_errors(self) -> tuple[Array, Array]:
        """How much longer the true lag can be; and how much of a shorter one shows in a hold."""
        assert self.lag is not None and self.source is not None and self.source.lag is not None
        (shortest, longest), times = self.source.lag, self.lag.times
        share = self.longest_hold / jnp.maximum(shortest, self.longest_hold)
        return longest - times, share * (times - shortest)

    @property
    def at_start(self) -> Array:
        """The margin for the predicted position."""
        margin = self.offset + self.push * self._unseen**2 / 2 + 2 * self.noise_at_start
        if self.lag is None:
            return margin
        return margin + self.lag.margin + self.push * self._lags * self._unseen

    def at_end(self, brake: Brake, time: Array) -> Array:
        """The margin for the stopping point. It never grows as the robot slows."""
        kick = self.push * self.longest_hold
        # Near rest, undoing a push can take more speed than the robot had.
        time = jnp.maximum(time, 2 * (self.steps + 1) * longest_time(brake, kick))
        later = (2 * self.steps + self._lags / self.longest_hold) * (
            brake.look_ahead(time) + self.dt / 2
        )
        jolt = _end_shift(brake, time, _fastest(brake, time, len(kick)), kick)
        slip = kick * (self._unseen - self.longest_hold / 2 + self._lags + later)
        return self.at_start + jolt + slip + self.noise_at_end(brake, time)

    def one_step(self, brake: Brake, segment: Segment, hold: float) -> Array:
        """The most that a hold can take from the height of the stopping point over its margin."""
        kick, time = self.push * hold, segment.time
        jolt = _end_shift(brake, time, jnp.abs(segment.velocity), kick)
        growth = self.at_end(brake, time + longest_time(brake, kick)) - self.at_end(brake, time)
        slip = kick * (self.steps * self.dt + hold / 2 + self._lags)
        return jolt + slip + NOISE_DRIFT * self.velocity_noise * hold + growth

    def deepest_dip(self, brake: Brake, segment: Segment) -> Array:
        """That, and what noise can seem to take between two calls."""
        return self.one_step(brake, segment, self.longest_hold) + 2 * self.noise_at_end(
            brake, segment.time
        )

    @property
    def noise_at_start(self) -> Array:
        """The noise in the predicted position."""
        return self.position_noise + (self.steps * self.dt + self._lags) * self.velocity_noise

    def noise_at_end(self, brake: Brake, time: Array) -> Array:
        """The noise in the stopping point."""
        fastest = _fastest(brake, time, len(self.push))
        return self.noise_at_start + _end_shift(brake, time, fastest, self.velocity_noise)

    @property
    def in_speed(self) -> Array:
        """The margin for the predicted velocity."""
        margin = self.push * self._unseen + 2 * self.velocity_noise
        return margin if self.lag is None else margin + self.lag.speed_margin


def longest_time(brake: Brake, box: Array) -> Float[Array, ""]:
    """The longest time to stop among the velocities in ±box."""
    if brake.limits is None:
        return jnp.zeros((), box.dtype)
    sides = Sides.traced(brake.limits, box)
    return jnp.max(sides.taken_by(box) / sides.available)


def _fastest(brake: Brake, time: Array, n: int) -> Array:
    """A bound on |v| from the time to stop. Under uncertainty the braking set is a ball."""
    rounded = balls(brake.limits, n)
    if not rounded:
        return jnp.zeros(n, time.dtype)
    weights, radius = rounded[0]  # 0 for a car's steering, which is not braked
    return jnp.where(weights > 0, time * radius / jnp.where(weights > 0, weights, 1), 0)


def _end_shift(brake: Brake, time: Array, speeds: Array, change: Array) -> Array:
    """How far τ(v)·v moves if v changes by up to `change`. It holds as τ is convex and rising."""
    longer = brake.look_ahead(time + longest_time(brake, change))
    return longer * change + (longer - brake.look_ahead(time)) * speeds
