"""From an `Uncertainty` to bounds along each axis, and to what they take of the inputs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import UserFunction
from .._filter import SafetyFilter
from .._sides import Sides
from .._stopping.bounds import NOISE_DRIFT, UncertaintyBounds
from .._stopping.brake import brake_rate
from .._stopping.lag import Lag
from .._uncertainty import Uncertainty, check_uncertainty, draw_plant
from .lags import check_lag, lag_margins, lag_model
from .survey import BATCH, Survey, dynamics, inputs_for

_PLANTS = 16
_SPARE = 1.1  # on top of the largest sample
# The most acceleration under a wrong model: so many times the brake's, and the error in it.
_AGILITY, _UNDOING = 2.0, 1.5
# The error at that acceleration lasts one hold, and seldom needs undoing on every axis at once.
_PASSING = 0.5


class Errors(NamedTuple):
    """Bounds on what the world adds to the acceleration, and on the same as an input."""

    disturbance: np.ndarray
    model: np.ndarray
    force: np.ndarray
    noise: np.ndarray  # a row for q, and one for v
    noise_force: np.ndarray  # for a velocity's noise, per second
    acceleration: np.ndarray | None  # up to which `model` holds
    steps: int
    missed: int = 0
    lag: Lag | None = None

    @property
    def push(self) -> np.ndarray:
        return self.disturbance + self.model

    @property
    def is_exact(self) -> bool:
        """Whether there is a lag or a loss of commands, and nothing that pushes the robot."""
        return (self.lag is not None or self.missed > 0) and not (
            self.push.any() or self.noise.any()
        )

    @property
    def holds(self) -> int:
        """For which a push can act before an input answers it."""
        return self.steps + self.missed + 1

    def times(self, share: float) -> "Errors":
        return self._replace(**{name: share * getattr(self, name) for name in self._fields[:5]})

    def horizon(self, dt: float) -> float:
        """The position that a push costs, for each unit of the velocity that it adds."""
        return dt * self.holds + (0 if self.lag is None else float(self.lag.total.max()))

    def lead(self, gamma: float, dt: float) -> float:
        """Undoing a push takes this share of it again, to win back the position that it cost."""
        return float(brake_rate(gamma, dt) * self.horizon(dt))

    def reserve(self, gamma: float, dt: float, lead: bool = True) -> np.ndarray:
        """What the brake must leave of each input."""
        noise = NOISE_DRIFT * brake_rate(gamma, dt) * self.noise_force
        return self.force * (1 + lead * self.lead(gamma, dt)) + noise

    def as_bounds(self, world: Uncertainty, dt: float) -> UncertaintyBounds:
        push, (in_q, in_v) = jnp.asarray(self.push), map(jnp.asarray, self.noise)
        most = None if self.acceleration is None else jnp.asarray(self.acceleration)
        return UncertaintyBounds(
            push,
            in_q,
            in_v,
            jnp.zeros_like(push),
            most,
            world,
            self.steps,
            dt,
            self.lag,
            self.missed,
            self.is_exact,
        )


def check_bounded(world: Uncertainty, filt: SafetyFilter) -> None:
    check_uncertainty(world, filt.system, filt.dt)
    if world.lag or world.smoothing:
        check_lag(filt)
    if world.missed and (world.smoothing or (filt._lag and filt._lag.smoothing is not None)):
        raise ValueError(
            "A smoothed command is not the one that the guard tested, so it must not stay on. "
            "Give smoothing or missed, and not both."
        )
    if isinstance(world.disturbance, UserFunction):
        raise ValueError("A guarantee needs a bound as the disturbance, not a function.")


def errors_of(
    world: Uncertainty,
    filt: SafetyFilter,
    widths: np.ndarray,
    brake: np.ndarray,
    acceleration: np.ndarray | None = None,
) -> Errors:
    """At speeds up to `widths`, for a brake within ±`brake` or for a given most `acceleration`."""
    errors = _plant_errors(world, filt, widths, brake, acceleration)._replace(missed=world.missed)
    if not (world.lag or world.smoothing or filt._lag):
        return errors
    times, smoothing, force = lag_model(world, filt)
    model = errors.model + force / float(filt.system._point_mass or 1)
    lag = lag_margins(filt, times, smoothing, errors.disturbance + model)
    return errors._replace(model=model, force=errors.force + force, lag=lag)


def _plant_errors(
    world: Uncertainty,
    filt: SafetyFilter,
    widths: np.ndarray,
    brake: np.ndarray,
    acceleration: np.ndarray | None,
) -> Errors:
    system, n, m = filt.system, filt.system.n, filt.system.m
    survey = Survey(filt.safe_set.region, 0)
    points = survey.draw(Sides.of(filt.safe_set.velocity, n), widths, 4 * BATCH)
    drifts, gains = dynamics(system, points.q, points.v)
    spare = 1.0 if system._point_mass is not None else _SPARE
    force = np.broadcast_to(np.asarray(0.0 if world.disturbance is None else world.disturbance), m)
    disturbance = spare * np.max(np.abs(gains) @ force, axis=0)
    deviations = np.broadcast_to(0.0 if world.noise is None else world.noise, system.layout.size)
    noise = world.sigmas * np.stack(system.layout.split(deviations))
    each = np.abs(
        inputs_for(gains, *np.broadcast_to(np.diag(noise[1])[:, None], (n, *drifts.shape)))
    )
    steps = round(world.delay / filt.dt) if filt.dt else 0
    errors = Errors(
        disturbance, np.zeros(n), force, noise, each.sum(axis=0).max(axis=0), None, steps
    )
    if not world._has_wrong_model:
        return errors

    keys, inputs = jax.random.split(jax.random.key(0), _PLANTS), Sides.of(filt.inputs, m)
    alike = not world.spread and not isinstance(world.plant, UserFunction)
    plants = [draw_plant(world, system, key, extreme=True) for key in keys[: 1 if alike else None]]
    truths = [dynamics(plant, points.q, points.v) for plant in plants]

    def largest(wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        holding, step = inputs_for(gains, -drifts, wanted)
        u = (
            holding
            + (inputs.holds(holding) * np.minimum(inputs.share_within(holding, step), 1))[:, None]
            * step
        )
        found = [f - drifts + np.einsum("snm,sm->sn", g - gains, u) for f, g in truths]
        as_input = np.abs(inputs_for(gains, *found)).max(axis=(0, 1))
        return _SPARE * np.abs(found).max(axis=(0, 1)), _SPARE * as_input

    times = np.maximum(np.linalg.norm(points.v / brake, axis=1), 1e-12)
    steady, lasting = largest(-points.v / times[:, None])
    if acceleration is None:
        acceleration = _AGILITY * brake + _UNDOING * (disturbance + steady)
    model, passing = largest(acceleration * survey.rng.choice([-1.0, 1.0], drifts.shape))
    model, residual = np.maximum(model, steady), np.maximum(lasting, _PASSING * passing)
    return errors._replace(model=model, force=force + residual, acceleration=acceleration)
