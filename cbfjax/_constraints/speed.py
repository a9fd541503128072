"""Limits on the velocity. They are convex and hold 0, so the brake keeps them."""

import jax.numpy as jnp
from jaxtyping import Array

from .._barriers.linearised import STEP_SPARE
from .._barriers.local import LocalConstraint, QpConstraint, Rows, StateCheck, Verdict
from .._barriers.operating_point import Iterate, OperatingPoint
from .._limits import Limits, balls, halfspaces, room
from .._linalg import dot, matmul, matvec, norm, vecmat
from .._sides import Sides
from .._solvers.problem import NormBound
from .._stopping.stopping import Stopping, Values
from .walls import TOLERATED_DIP

# The least speed reserve where the acceleration drifts during a hold.
_DRIFT_RESERVE = 0.25
# There, a guarded call keeps at least this share of the limit spare, times the reserve.
_DRIFT_BAND = 1 / 30
_SLOWING = 0.9  # of the brake, for a velocity past its mark: all of it would leave no other input
_NOISE_SPARE = 0.25  # of the noise in v, which a turn can carry over a round limit


class Speed(LocalConstraint):
    limits: Limits
    slack: Values = 0.0  # for the rounding at a limit of 0, which nothing can aim inside

    def exact_rows(self, now: OperatingPoint) -> list[QpConstraint]:
        (c, d), reserve = halfspaces(self.limits, len(now.v)), _reserve(now)[1]
        blocks: list[QpConstraint] = []
        if len(d):
            binds = jnp.isfinite(d)
            d = jnp.where(binds, d, 0)
            constant = jnp.where(binds, -matvec(c, now.drift) - reserve * d, jnp.inf)
            blocks.append(Rows(constant, -matmul(c, now.gain), d - matvec(c, now.v)))
        for weights, radius in balls(self.limits, len(now.v)):
            if now.dt:
                blocks.append(next_within(now, weights, radius * (1 - reserve * now.dt)))
                continue
            # (r² − ‖v‖²)/2r has the zero set of r − ‖v‖, and is smooth at rest.
            outward = weights * weights * now.v / radius
            rate = -dot(outward, now.drift + reserve * now.v)[None]
            level = (radius - dot(now.v, outward)) / 2
            blocks.append(Rows(rate, -vecmat(outward, now.gain), level))
        return blocks

    def exact_check(self, now: OperatingPoint) -> tuple[Array, Array]:
        """Whether the state is inside, and whether it is near enough for the paper's rows."""
        spare, epsilon = room(self.limits, now.v) + now.rounding[1], now.stopping.epsilon
        return spare >= -TOLERATED_DIP * epsilon, spare >= -epsilon

    def rows(self, now: Iterate) -> list[QpConstraint]:
        """Keep v below its mark. Past the mark, slow down as the brake would, and outrun a push."""
        bounds, n, (share, reserve) = now.stopping.bounds, len(now.v), _reserve(now)
        usable = 1 - jnp.maximum(reserve * now.dt, share * (_DRIFT_BAND if now.drifts else 0.0))
        slowed = now.brake_rate * now.dt * now.v
        c, d = halfspaces(self.limits, n)
        margin = kick = jnp.zeros_like(now.v)
        if bounds is not None:
            margin = bounds.in_speed
            kick = STEP_SPARE * bounds.push * now.dt + _NOISE_SPARE * bounds.velocity_noise
        blocks: list[QpConstraint] = []
        if len(d):
            binds, speed = jnp.isfinite(d), matvec(c, now.v)
            mark = usable * jnp.where(binds, d, 0) - matvec(jnp.abs(c), margin)
            mark -= (1 - now.alpha * now.dt) * jnp.maximum(mark - speed, 0)
            change = matvec(c, slowed)
            change = jnp.where(change > 0, _SLOWING * change, change)
            if bounds is not None:
                change = jnp.where(speed > 0, jnp.maximum(change, matvec(jnp.abs(c), kick)), change)
            left = jnp.maximum(mark, speed - change) - speed - now.dt * matvec(c, now.drift)
            slack = jnp.zeros_like(d) if now.stopping.is_uncertain else None
            on_input = -now.dt * matmul(c, now.gain)
            blocks.append(Rows(jnp.where(binds, left, jnp.inf), on_input, slack=slack))
        for weights, radius in balls(self.limits, n):
            change = jnp.maximum(_SLOWING * norm(weights * slowed), norm(weights * kick))
            mark = usable * radius - norm(weights * margin)
            blocks.append(
                next_within(now, weights, jnp.maximum(mark, norm(weights * now.v) - change))
            )
        return blocks

    def guard(self, now: Iterate) -> Verdict:
        # The rows are exact, so this only turns down an input that the program gave them up for.
        before, after = (self.rooms(now.stopping, v) for v in (now.v, now.ahead.velocity))
        sides = Sides.traced(self.limits, now.v)
        if now.stopping.bounds is not None and not now.lenient:
            before += sides.taken_by(now.stopping.bounds.push * now.dt)
        # Side by side, since a speed and a turn rate may differ in size a thousandfold.
        sizes = jnp.abs(now.v) + jnp.abs(now.ahead.velocity - now.v)
        rounding = sides.taken_by(8 * float(jnp.finfo(after.dtype).eps) * sizes)
        return Verdict(jnp.all(after >= jnp.minimum(before, 0) - rounding))

    def rooms(self, stopping: Stopping, v: Array) -> Array:
        """The room under each side, less what uncertainty takes."""
        sides = Sides.traced(self.limits, v)
        rooms = sides.available - sides.used(v) + self.slack
        return (
            rooms if stopping.bounds is None else rooms - sides.taken_by(stopping.bounds.in_speed)
        )

    def check(self, now: OperatingPoint) -> StateCheck:
        return StateCheck(room(self.limits, now.v) + now.rounding[1] + 2 * self.slack >= 0)


def _reserve(now: OperatingPoint) -> tuple[Array, Array]:
    """The share of the brake that keeps drift from carrying v over a limit; and that as a rate."""
    share = jnp.maximum(now.speed_reserve, _DRIFT_RESERVE) if now.drifts else now.speed_reserve
    rounding = 8 * float(jnp.finfo(now.v.dtype).eps) / now.dt if now.dt else 0.0
    return share, share * now.brake_rate + rounding


def next_within(now: OperatingPoint, weights: Array, radius: Array) -> NormBound:
    step = weights[:, None] * now.dt * now.gain
    return NormBound(step, weights * (now.v + now.dt * now.drift), radius)
