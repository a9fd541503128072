"""The flat walls of one convex cell. Both ends of the segment are inside, so all of it is."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._barriers.linearised import BarrierValues, are_kept, rows_along
from .._barriers.local import Floor, LocalConstraint, QpConstraint, Rows, StateCheck, Verdict
from .._barriers.operating_point import Iterate, OperatingPoint
from .._linalg import matmul, matvec
from .._stopping.brake import Segment
from .._stopping.stopping import Stopping

# How far, in units of ε, a barrier may dip before the state is reported as outside. A hold during
# which the acceleration drifts gets all of ε, since absorbing that drift is what ε is for.
TOLERATED_DIP = 0.01


class Walls(LocalConstraint):
    """normals·q + offsets ≥ 0, with unit normals unless the axes have units of their own."""

    normals: Float[Array, "faces n"]
    offsets: Float[Array, " faces"]

    def _ends(self, segment: Segment) -> tuple[Array, Array]:
        heights = matvec(self.normals, segment.start) + self.offsets
        return heights, heights + matvec(self.normals, segment.reach)

    def margins(self, segment: Segment) -> Array:
        return jnp.minimum(*self._ends(segment))

    def sensitivity(self, box: Array) -> Array:
        return matvec(jnp.abs(self.normals), box)

    def barriers(self, segment: Segment, stopping: Stopping) -> tuple[Array, Array]:
        """The paper's two for each face: h(q), and γh(z) − ε."""
        heights, gamma = self._ends(segment)[0], stopping.brake.gamma
        ahead = segment.velocity if stopping.brake.limits is None else gamma * segment.reach
        look_ahead = matvec(self.normals, ahead) + gamma * heights - stopping.epsilon
        if stopping.bounds is None:
            return heights, look_ahead
        return (
            heights - self.sensitivity(stopping.bounds.at_start),
            look_ahead - gamma * stopping.tightening(self.sensitivity, segment.time),
        )

    def barrier_rows(self, now: OperatingPoint, gaps: Array | None = None) -> tuple[Rows, Rows]:
        """rate + α·B + M·gap ≥ 0 for each barrier, under the paper's brake.

        The rate is Ḃ in continuous time and (B(x⁺) − B(x))/dt with a held input. Both are affine
        in u, and the first is the second at dt = 0.
        """
        heights, look_ahead = self.barriers(now.segment, now.stopping)
        speed, drift = matvec(self.normals, now.v), matvec(self.normals, now.drift)
        gain, gamma, half = matmul(self.normals, now.gain), now.stopping.brake.gamma, now.dt / 2
        lever = 1 + gamma * half
        return (
            Rows(speed + half * drift, half * gain, heights, gaps),
            Rows(gamma * speed + lever * drift, lever * gain, look_ahead, gaps),
        )

    def exact_rows(self, now: OperatingPoint) -> list[QpConstraint]:
        position, velocity = self.barrier_rows(now)
        if now.dt:
            return [velocity, position]
        # In continuous time u is absent from the position rows, so together they only bound α. In
        # the safe set that bound is below γ, and capping it keeps a tiny height from inflating it.
        heights = self._ends(now.segment)[0]
        binding = (heights > 0) & (position.constant + now.alpha * heights < 0)
        needed = jnp.max(jnp.where(binding, -position.constant, 0) / jnp.where(binding, heights, 1))
        return [Floor(jnp.minimum(needed, now.stopping.brake.gamma)), velocity]

    def exact_check(self, now: OperatingPoint) -> tuple[Array, Array]:
        """Whether the state is inside, and whether it is near enough for the paper's rows."""
        (in_height, in_speed), epsilon = now.rounding, now.stopping.epsilon
        heights, look_ahead = self.barriers(now.segment, now.stopping)
        level = jnp.min(look_ahead) + in_speed
        near = (jnp.min(heights) >= -in_height) & (level >= -epsilon)
        return near & (now.drifts | (level >= -TOLERATED_DIP * epsilon)), near

    def _values(self, now: Iterate) -> BarrierValues:
        return BarrierValues(self._ends(now.segment)[1], self._ends(now.ahead)[1])

    def rows(self, now: Iterate) -> list[QpConstraint]:
        return rows_along(now, self.sensitivity, self._values(now), self.normals)

    def guard(self, now: Iterate) -> Verdict:
        return Verdict(jnp.all(are_kept(now, self.sensitivity, self._values(now))))

    def check(self, now: OperatingPoint) -> StateCheck:
        start, end = self._ends(now.segment)
        start -= now.stopping.lowest_explained(self.sensitivity, now.segment, 0.0)
        end -= now.stopping.lowest_explained(self.sensitivity, now.segment)
        inside = jnp.all(jnp.minimum(start, end) >= -now.rounding[0])
        return StateCheck(inside, clearances=jnp.min(self.margins(now.segment))[None])
