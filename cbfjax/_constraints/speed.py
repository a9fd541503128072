"""Limits on the velocity. They are convex and hold 0, so the brake keeps them."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from .._limits import Limits, balls, halfspaces, room, taken_by, trim
from .._linalg import dot, matmul, matvec, norm, vecmat
from .._solvers.extent import bounding_box
from .._solvers.problem import NormBound
from .base import Constraint
from .brake import Segment
from .linearised import DROP_SPARE
from .situation import Demand, Rows, Rules, Situation, Standing, Verdict
from .walls import TOLERATED_DIP

# The least speed reserve where the acceleration drifts during a hold.
_DRIFT_RESERVE = 0.25
# There, a guarded call keeps at least this share of the limit spare, times the reserve.
_DRIFT_BAND = 1 / 30
_SLOWING = 0.9  # of the brake, for a velocity past its mark: all of it would leave no other input
_NOISE_SPARE = 0.25  # of the noise in v, which a turn can carry over a round limit


class Speed(Constraint):
    limits: Limits
    _breach: ClassVar[str] = "speed"

    def margins(self, segment: Segment) -> Array:
        return room(self.limits, segment.velocity)[None]

    def rows(self, now: Situation) -> list[Demand]:
        share = jnp.maximum(now.speed_reserve, _DRIFT_RESERVE) if now.drifts else now.speed_reserve
        rounding = 8 * float(jnp.finfo(now.v.dtype).eps) / now.dt if now.dt else 0.0
        # A rate, as a share of the limit, that keeps drift and rounding from carrying v over it.
        reserve = share * now.brake_rate + rounding
        if now.trial is None:
            return self._exact_rows(now, reserve)
        spare = jnp.maximum(reserve * now.dt, share * (_DRIFT_BAND if now.drifts else 0.0))
        return self._guarded_rows(now, 1 - spare)

    def _exact_rows(self, now: Situation, reserve: Array) -> list[Demand]:
        c, d = halfspaces(self.limits, len(now.v))
        demands: list[Demand] = []
        if len(d):
            binds = jnp.isfinite(d)
            d = jnp.where(binds, d, 0)
            constant = jnp.where(binds, -matvec(c, now.drift) - reserve * d, jnp.inf)
            demands.append(Rows(constant, -matmul(c, now.gain), d - matvec(c, now.v)))
        for weights, radius in balls(self.limits, len(now.v)):
            if now.dt:
                demands.append(_next_within(now, weights, radius * (1 - reserve * now.dt)))
                continue
            # (r² − ‖v‖²)/2r has the zero set of r − ‖v‖, and is smooth at rest.
            outward = weights * weights * now.v / radius
            rate = -dot(outward, now.drift + reserve * now.v)[None]
            level = (radius - dot(now.v, outward)) / 2
            demands.append(Rows(rate, -vecmat(outward, now.gain), level))
        return demands

    def _guarded_rows(self, now: Situation, usable: Array) -> list[Demand]:
        """Keep v below its mark. Past the mark, slow down as the brake would, and outrun a push."""
        doubt, n = now.rules.doubt, len(now.v)
        slowed = now.brake_rate * now.dt * now.v
        c, d = halfspaces(self.limits, n)
        margin = kick = jnp.zeros_like(now.v)
        if doubt is not None:
            margin, kick = (
                doubt.in_speed,
                DROP_SPARE * doubt.push * now.dt + _NOISE_SPARE * doubt.velocity_noise,
            )
        demands: list[Demand] = []
        if len(d):
            binds, speed = jnp.isfinite(d), matvec(c, now.v)
            mark = usable * jnp.where(binds, d, 0) - matvec(jnp.abs(c), margin)
            mark -= (1 - now.alpha * now.dt) * jnp.maximum(mark - speed, 0)
            change = matvec(c, slowed)
            change = jnp.where(change > 0, _SLOWING * change, change)
            if doubt is not None:
                change = jnp.where(speed > 0, jnp.maximum(change, matvec(jnp.abs(c), kick)), change)
            left = jnp.maximum(mark, speed - change) - speed - now.dt * matvec(c, now.drift)
            soft = jnp.zeros_like(d) if now.rules.is_uncertain else None
            on_input = -now.dt * matmul(c, now.gain)
            demands.append(Rows(jnp.where(binds, left, jnp.inf), on_input, soft=soft))
        for weights, radius in balls(self.limits, n):
            change = jnp.maximum(_SLOWING * norm(weights * slowed), norm(weights * kick))
            mark = usable * radius - norm(weights * margin)
            demands.append(
                _next_within(now, weights, jnp.maximum(mark, norm(weights * now.v) - change))
            )
        return demands

    def _guard(self, now: Situation) -> Verdict:
        assert now.trial is not None
        # The rows are exact, so this only turns down an input that the program gave them up for.
        before, after = (
            self._rooms(now.rules, s.velocity) for s in (now.segment, now.trial.segment)
        )
        if now.rules.doubt is not None and not now.lenient:
            before += taken_by(self.limits, now.rules.doubt.push * now.dt)
        rounding = 8 * float(jnp.finfo(after.dtype).eps) * jnp.sum(jnp.abs(now.v))
        return Verdict(jnp.all(after >= jnp.minimum(before, 0) - rounding))

    def _rooms(self, rules: Rules, v: Array) -> Array:
        """The room under each side, less what uncertainty takes."""
        c, d = halfspaces(self.limits, len(v))
        rounded = [
            (radius - norm(weights * v))[None] for weights, radius in balls(self.limits, len(v))
        ]
        rooms = jnp.concatenate([d - matvec(c, v), *rounded])
        return rooms if rules.doubt is None else rooms - taken_by(self.limits, rules.doubt.in_speed)

    def _standing(self, now: Situation) -> Standing:
        spare, epsilon = room(self.limits, now.v) + now.rounding[1], now.rules.epsilon
        dip = TOLERATED_DIP * epsilon if now.trial is None else 0
        return Standing(spare >= -dip, spare >= -epsilon)

    def _level(self, segment: Segment, rules: Rules) -> Array:
        return jnp.min(self._rooms(rules, segment.velocity))

    def _velocity_box(self, n: int) -> tuple[Any, Any]:
        return bounding_box(self.limits, n)

    def _trimmed(self, v: Array) -> Array:
        return trim(self.limits, v)


def _next_within(now: Situation, weights: Array, radius: Array) -> NormBound:
    step = weights[:, None] * now.dt * now.gain
    return NormBound(step, weights * (now.v + now.dt * now.drift), radius)
