"""What a constraint is told in one filter call."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import matvec
from .._stopping.brake import Segment
from .._stopping.precision import rounding_at
from .._stopping.stopping import Stopping


class OperatingPoint(eqx.Module):
    """The state and the model there. Rows that are affine in the input need no more."""

    segment: Segment
    drift: Float[Array, " n"]  # f₂(x)
    gain: Float[Array, "n m"]  # G₂(x)
    stopping: Stopping
    alpha: Float[Array, ""]  # the least α; in a guarded call, α itself
    speed_reserve: Float[Array, ""]
    dt: float = eqx.field(static=True)  # 0 in continuous time
    drifts: bool = eqx.field(static=True)  # whether the acceleration changes during a hold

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
        return self.stopping.brake.rate(self.segment.time, self.dt)

    @property
    def rounding(self) -> tuple[Array, Array]:
        """The rounding error in a clearance, and in a speed or a look-ahead barrier."""
        eps, stopping = 8 * float(jnp.finfo(self.q.dtype).eps), self.stopping
        in_length = rounding_at(self.q)
        in_speed = eps * (jnp.sum(jnp.abs(self.v)) + stopping.epsilon)
        return in_length, stopping.brake.gamma * in_length + in_speed

    def trying(self, u: Float[Array, " m"]) -> "Iterate":
        a, brake, lead = self.drift + matvec(self.gain, u), self.stopping.brake, self.dt / 2
        v = self.v + self.dt * a
        ahead, (end_slope, time_slope) = (
            brake.segment(self.braked.start, v, lead),
            brake.slopes(v, lead),
        )
        point = {
            field.name: getattr(self, field.name) for field in dataclasses.fields(OperatingPoint)
        }
        return Iterate(
            **point, u=u, acceleration=a, ahead=ahead, end_slope=end_slope, time_slope=time_slope
        )


class Iterate(OperatingPoint):
    """An input, and the hold that it gives. A guarded call is linearised and tested here."""

    u: Float[Array, " m"]
    acceleration: Float[Array, " n"]
    ahead: Segment  # from q + v·dt/2 to the next stopping point: it holds the next segment
    end_slope: Float[Array, "n n"]  # by the next velocity
    time_slope: Float[Array, " n"]
    lenient: bool = eqx.field(static=True, default=False)  # it need not outrun a disturbance
