"""The flat walls of one convex cell. Both ends of the segment are inside, so all of it is."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import matmul, matvec
from .base import Constraint
from .brake import Segment
from .linearised import are_kept, doubted, excused, rows_along
from .situation import Demand, Floor, Heights, Rows, Rules, Situation, Standing, Verdict

# How far, in units of ε, a barrier may dip before the state is reported as outside. A hold during
# which the acceleration drifts gets all of ε, since absorbing that drift is what ε is for.
TOLERATED_DIP = 0.01


class Walls(Constraint):
    """normals·q + offsets ≥ 0, with unit normals."""

    normals: Float[Array, "faces n"]
    offsets: Float[Array, " faces"]
    _breach: ClassVar[str] = "position"

    def _ends(self, segment: Segment) -> tuple[Array, Array]:
        heights = matvec(self.normals, segment.start) + self.offsets
        return heights, heights + matvec(self.normals, segment.reach)

    def margins(self, segment: Segment) -> Array:
        return jnp.minimum(*self._ends(segment))

    def barriers(self, segment: Segment, rules: Rules) -> tuple[Array, Array]:
        """The paper's two for each face: h(q), and γh(z) − ε."""
        heights, gamma = self._ends(segment)[0], rules.brake.gamma
        ahead = segment.velocity if rules.brake.limits is None else gamma * segment.reach
        look_ahead = matvec(self.normals, ahead) + gamma * heights - rules.epsilon
        if rules.doubt is None:
            return heights, look_ahead
        return (
            heights - self._sensitivity(rules.doubt.at_start),
            look_ahead - gamma * doubted(rules, self._sensitivity, segment.time),
        )

    def rows(self, now: Situation) -> list[Demand]:
        if now.trial is not None:
            return rows_along(now, self._sensitivity, self._heights(now), self.normals)
        position, velocity = self.exact_rows(now)
        if now.dt:
            return [velocity, position]
        # In continuous time u is absent from the position rows, so together they only bound α. In
        # the safe set that bound is below γ, and capping it keeps a tiny height from inflating it.
        heights = position.on_alpha
        assert heights is not None
        binding = (heights > 0) & (position.constant + now.alpha * heights < 0)
        needed = jnp.max(jnp.where(binding, -position.constant, 0) / jnp.where(binding, heights, 1))
        return [Floor(jnp.minimum(needed, now.rules.brake.gamma)), velocity]

    def exact_rows(self, now: Situation, gaps: Array | None = None) -> tuple[Rows, Rows]:
        """rate + α·B + M·gap ≥ 0 for each barrier, under the paper's brake.

        The rate is Ḃ in continuous time and (B(x⁺) − B(x))/dt with a held input. Both are affine
        in u, and the first is the second at dt = 0.
        """
        heights, look_ahead = self.barriers(now.segment, now.rules)
        speed, drift = matvec(self.normals, now.v), matvec(self.normals, now.drift)
        gain, gamma, half = matmul(self.normals, now.gain), now.rules.brake.gamma, now.dt / 2
        lever = 1 + gamma * half
        return (
            Rows(speed + half * drift, half * gain, heights, gaps),
            Rows(gamma * speed + lever * drift, lever * gain, look_ahead, gaps),
        )

    def _heights(self, now: Situation) -> Heights:
        assert now.trial is not None
        return Heights(self._ends(now.segment)[1], self._ends(now.trial.segment)[1])

    def _guard(self, now: Situation) -> Verdict:
        passes = jnp.all(are_kept(now, self._sensitivity, self._heights(now)))
        return Verdict(passes)

    def _standing(self, now: Situation) -> Standing:
        (in_height, in_speed), rules = now.rounding, now.rules
        if now.trial is not None:
            start, end = self._ends(now.segment)
            start -= excused(rules, self._sensitivity, now.segment, 0.0)
            end -= excused(rules, self._sensitivity, now.segment)
            clearance = jnp.min(self.margins(now.segment))[None]
            return Standing(jnp.all(jnp.minimum(start, end) >= -in_height), clearances=clearance)
        heights, look_ahead = self.barriers(now.segment, rules)
        level = jnp.min(look_ahead) + in_speed
        near = (jnp.min(heights) >= -in_height) & (level >= -rules.epsilon)
        return Standing(near & (now.drifts | (level >= -TOLERATED_DIP * rules.epsilon)), near)

    def _level(self, segment: Segment, rules: Rules) -> Array:
        return jnp.min(jnp.minimum(*self.barriers(segment, rules)))

    def _sensitivity(self, box: Array) -> Array:
        return matvec(jnp.abs(self.normals), box)
