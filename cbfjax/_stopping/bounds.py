"""What an uncertain world can do to the stopping segment. docs/guarantees.md derives each term."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._limits import balls
from .._sides import Sides
from .._systems.uncertainty import Uncertainty
from .brake import Brake, Segment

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

    @staticmethod
    def of_offset(offset: Array, dt: float) -> "UncertaintyBounds":
        zeros = jnp.zeros_like(offset)
        return UncertaintyBounds(zeros, zeros, zeros, offset, None, None, 0, dt)

    @property
    def at_start(self) -> Array:
        """The margin for the predicted position."""
        unseen = self.push * ((self.steps + 1) * self.dt) ** 2 / 2
        return self.offset + unseen + 2 * self.noise_at_start

    def at_end(self, brake: Brake, time: Array) -> Array:
        """The margin for the stopping point. It never grows as the robot slows."""
        kick = self.push * self.dt
        # Near rest, undoing a push can take more speed than the robot had.
        time = jnp.maximum(time, 2 * (self.steps + 1) * longest_time(brake, kick))
        later = 2 * self.steps * (brake.look_ahead(time) + self.dt / 2)
        jolt = _end_shift(brake, time, _fastest(brake, time, len(kick)), kick)
        slip = kick * ((self.steps + 0.5) * self.dt + later)
        return self.at_start + jolt + slip + self.noise_at_end(brake, time)

    def one_step(self, brake: Brake, segment: Segment) -> Array:
        """The most that one hold can take from the height of the stopping point over its margin."""
        kick, time = self.push * self.dt, segment.time
        jolt = _end_shift(brake, time, jnp.abs(segment.velocity), kick)
        growth = self.at_end(brake, time + longest_time(brake, kick)) - self.at_end(brake, time)
        slip = kick * (self.steps + 0.5) * self.dt + NOISE_DRIFT * self.velocity_noise * self.dt
        return jolt + slip + growth

    def deepest_dip(self, brake: Brake, segment: Segment) -> Array:
        """That, and what noise can seem to take between two calls."""
        return self.one_step(brake, segment) + 2 * self.noise_at_end(brake, segment.time)

    @property
    def noise_at_start(self) -> Array:
        """The noise in the predicted position."""
        return self.position_noise + self.steps * self.dt * self.velocity_noise

    def noise_at_end(self, brake: Brake, time: Array) -> Array:
        """The noise in the stopping point."""
        fastest = _fastest(brake, time, len(self.push))
        return self.noise_at_start + _end_shift(brake, time, fastest, self.velocity_noise)

    @property
    def in_speed(self) -> Array:
        """The margin for the predicted velocity."""
        return self.push * (self.steps + 1) * self.dt + 2 * self.velocity_noise


def longest_time(brake: Brake, box: Array) -> Float[Array, ""]:
    """The longest time to stop among the velocities in ±box."""
    if brake.limits is None:
        return jnp.zeros((), box.dtype)
    sides = Sides.traced(brake.limits, box)
    return jnp.max(sides.taken_by(box) / sides.available)


def _fastest(brake: Brake, time: Array, n: int) -> Array:
    """A bound on |v| from the time to stop. Under uncertainty the braking set is a ball."""
    rounded = balls(brake.limits, n)
    return time * rounded[0][1] / rounded[0][0] if rounded else jnp.zeros(n, time.dtype)


def _end_shift(brake: Brake, time: Array, speeds: Array, change: Array) -> Array:
    """How far τ(v)·v moves if v changes by up to `change`. It holds as τ is convex and rising."""
    longer = brake.look_ahead(time + longest_time(brake, change))
    return longer * change + (longer - brake.look_ahead(time)) * speeds
