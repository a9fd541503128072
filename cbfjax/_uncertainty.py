"""How the world differs from the filter's model."""

import copy
import functools
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ._arrays import (
    Numeric,
    UserFunction,
    duration,
    is_traced,
    non_negative,
    positive,
    shaped,
    whole_number,
)
from ._leaves import HOW_TO_NAME, changed, exposed, matching, named_leaves, short_names
from ._linalg import norm
from ._obstacles.obstacles import Obstacles
from ._systems.base import System
from ._systems.multirotor import Multirotor

_MOST_MISSED = 20  # the guard tests each length of hold


class Uncertainty(eqx.Module):
    """How the true world differs from the filter's model. The default is not at all.

    Args:
        plant: the true system, or `plant(key) -> system`, called once a run.
        spread: for named parameters of the plant, the share by which each may differ. With
            `{"masses": 0.2}` each run scales each mass by a uniform draw from [0.8, 1.2].
            The fields and keyword arguments of your own system's functions have names too.
        disturbance: a force added to the input. One bound, or one for each input, gives a uniform
            draw from ±bound. A function is called as `disturbance(t, x, key)`, with one key a run,
            and once in each fixed step.
        disturbance_period: the seconds between draws. By default one draw lasts the whole run.
        noise: the standard deviation of Gaussian noise on the state that the policy and the filter
            see: one number, or one for each component of x. It needs a filter with `dt`.
        delay: the seconds before an input takes effect, a whole number of holds. Until then the
            first input acts, or the brake, if the filter was designed for a delay.
        sigmas: the standard deviations of noise that `design` and `certify` cover.
        obstacle_error: a bound on how far each obstacle given at a call is from where it really
            is. A run moves each by a uniform draw within it, anew at each call.
        lag: the time constant T with which the input a that acts follows the command u:
            ȧ = (u − a)/T. One number, or a range `(lower, upper)`, from which each run draws. An
            array gives one for each input, and so may each end of a range.
        smoothing: the time constant of a lag that a designed filter adds to its own commands. It
            shrinks the error of a robot that is not quite a first-order lag.
        missed: how many commands in a row may be lost. The last one then stays on.
        missed_chance: the chance that a simulation loses a command, where it may.
    """

    plant: System | UserFunction | None
    spread: dict[str, Array]
    disturbance: Array | UserFunction | None
    disturbance_period: float | None = eqx.field(static=True)
    noise: Array | None
    delay: float = eqx.field(static=True)
    sigmas: float = eqx.field(static=True)
    obstacle_error: Array | None
    lag: tuple[Array, Array] | None
    smoothing: float = eqx.field(static=True)
    missed: int = eqx.field(static=True)
    missed_chance: float = eqx.field(static=True)

    def __init__(
        self,
        *,
        plant: System | Callable[..., System] | None = None,
        spread: Mapping[str, Numeric] | None = None,
        disturbance: Numeric | Callable[..., ArrayLike] | None = None,
        disturbance_period: float | None = None,
        noise: Numeric | None = None,
        delay: float = 0.0,
        sigmas: float = 6.0,
        obstacle_error: Numeric | None = None,
        lag: Numeric | None = None,
        smoothing: float = 0.0,
        missed: int = 0,
        missed_chance: float = 0.5,
    ) -> None:
        self.plant = plant if isinstance(plant, System | None) else UserFunction("plant", plant)
        self.spread = {
            name: non_negative(f"The spread of {name}", share, below=1.0)
            for name, share in (spread or {}).items()
        }
        if callable(disturbance):
            self.disturbance = UserFunction("disturbance", disturbance)
        else:
            self.disturbance = (
                None if disturbance is None else non_negative("disturbance", disturbance)
            )
        period = disturbance_period
        self.disturbance_period = None if period is None else duration("disturbance_period", period)
        self.noise = None if noise is None else non_negative("noise", noise)
        self.delay = 0.0 if delay == 0 else duration("delay", delay)
        positive("sigmas", sigmas)
        self.sigmas = float(sigmas)
        self.lag = _as_range(lag)
        self.smoothing = 0.0 if smoothing == 0 else duration("smoothing", smoothing)
        self.missed = whole_number("missed", missed, least=0)
        if self.missed > _MOST_MISSED:
            raise ValueError(f"missed may be {_MOST_MISSED} at most. For longer gaps, raise dt.")
        if not 0 <= missed_chance <= 1:
            raise ValueError(f"missed_chance must be from 0 to 1, got {missed_chance!r}.")
        self.missed_chance = float(missed_chance)
        self.obstacle_error = checked_error(obstacle_error)

    def _with(self, **fields: object) -> "Uncertainty":
        """A copy with other fields, which are not checked."""
        other = copy.copy(self)
        vars(other).update(fields)
        return other

    @property
    def _has_wrong_model(self) -> bool:
        return self.plant is not None or bool(self.spread)

    @property
    def _is_only_in_obstacles(self) -> bool:
        """Then the robot itself is known, and its brake proves all that it does without this."""
        own, alone = (jax.tree.structure(one) for one in (self, Uncertainty(obstacle_error=0.0)))
        return bool(own == alone)  # type: ignore[operator]


def checked_error(bound: Numeric | None) -> Array | None:
    if bound is None:
        return None
    return shaped("obstacle_error", non_negative("obstacle_error", bound), ())


def _as_range(lag: Numeric | None) -> tuple[Array, Array] | None:
    if lag is None or (isinstance(lag, int | float) and lag == 0):
        return None
    ends = lag if isinstance(lag, tuple | list) and len(lag) == 2 else (lag, lag)
    lower, upper = (non_negative("lag", end) for end in ends)
    if len({lower.shape, upper.shape} - {()}) > 1 or lower.ndim > 1 or upper.ndim > 1:
        raise ValueError(
            f"lag must be a number, an array for each input, or two such; got {lag!r}."
        )
    if not is_traced(ends) and np.any(np.asarray(ends[0]) > np.asarray(ends[1])):
        raise ValueError(
            f"A pair is a range of lags, (lower, upper); got {lag!r}. For one lag on each of two "
            "inputs, pass an array."
        )
    shape = lower.shape or upper.shape
    return jnp.broadcast_to(lower, shape), jnp.broadcast_to(upper, shape)


def with_own_lag(world: Uncertainty | None, system: System) -> Uncertainty | None:
    """The world, with the lag that the system states if it gives none itself."""
    lag = system.lag if isinstance(system, Multirotor) else None
    if lag is None or not isinstance(world, Uncertainty | None) or (world and world.lag):
        return world
    return (world or Uncertainty())._with(lag=(lag, lag))


def check_uncertainty(world: Uncertainty, model: System, dt: float | None) -> None:
    if not isinstance(world, Uncertainty):
        raise ValueError(f"uncertainty must be a cbfjax.Uncertainty, got {world!r}.")
    for name, sizes, size in (
        ("disturbance", world.disturbance, model.m),
        ("lag", world.lag and world.lag[0], model.m),
        ("noise", world.noise, model.layout.size),
    ):
        if isinstance(sizes, Array) and sizes.shape not in ((), (size,)):
            raise ValueError(f"{name} must be one number or {size}, got shape {sizes.shape}.")
    if dt is None and (world.noise is not None or world.delay):
        raise ValueError("noise and delay act on samples: give the filter a dt.")
    if dt is None and (world.lag or world.missed):
        raise ValueError("A lag and lost commands act on held inputs: give the filter a dt.")
    if dt is not None and abs(world.delay / dt - round(world.delay / dt)) > 1e-6:
        raise ValueError(f"delay must be a whole multiple of dt = {dt:g}, got {world.delay:g}.")
    plant = eqx.filter_eval_shape(lambda: draw_plant(world, model, jax.random.key(0)))
    if not isinstance(plant, System) or (plant.layout, plant.m) != (model.layout, model.m):
        raise ValueError(
            f"plant must have the model's kind of state, with n = {model.n} and m = {model.m}."
        )


def draw_plant(
    world: Uncertainty, model: System, key: PRNGKeyArray, extreme: bool = False
) -> System:
    """A true system; with `extreme`, one whose spread parameters are at their bounds."""
    plant = model if world.plant is None else world.plant
    if isinstance(plant, UserFunction):
        plant = plant(key)
    for number, (name, share) in enumerate(sorted(world.spread.items()), start=1):
        plant = _scale(plant, name, share, jax.random.fold_in(key, number), extreme)
    return plant


def _scale(plant: System, name: str, share: Array, key: PRNGKeyArray, extreme: bool) -> System:
    plant = exposed(plant, name)
    if not matching(plant, name):
        parameters = short_names(list(named_leaves(plant)))
        raise ValueError(
            f"spread names {name!r}, but the plant's parameters are {parameters}. {HOW_TO_NAME}"
        )

    def scaled(value: Array) -> Array:
        if share.shape not in ((), value.shape):
            raise ValueError(
                f"The spread of {name} must be one number or have shape {value.shape}."
            )
        draw = jax.random.uniform(key, value.shape, value.dtype, -1, 1)
        return value * (1 + share * (jnp.sign(draw) if extreme else draw))

    return changed(plant, name, scaled)


def with_spread_exposed(world: Uncertainty, model: System) -> Uncertainty:
    """A function's plain numbers must be leaves before it is traced, or they could not vary."""
    given = model if world.plant is None else world.plant
    if isinstance(given, UserFunction):
        return world
    plant = functools.reduce(exposed, world.spread, given)
    is_same = len(jax.tree.leaves(plant)) == len(jax.tree.leaves(given))
    return world if is_same else world._with(plant=plant)


def force_at(world: Uncertainty, t: Array, x: Array, key: PRNGKeyArray, m: int) -> Array:
    """The disturbance at time `t` of the run with this key."""
    if world.disturbance is None:
        return jnp.zeros(m, x.dtype)
    if isinstance(world.disturbance, UserFunction):
        return jnp.broadcast_to(jnp.asarray(world.disturbance(t, x, key), x.dtype), (m,))
    if world.disturbance_period is not None:
        key = jax.random.fold_in(key, (t / world.disturbance_period).astype(jnp.int32))
    return world.disturbance * jax.random.uniform(key, (m,), x.dtype, -1, 1)


def sense(world: Uncertainty, truth: Obstacles, key: PRNGKeyArray) -> Obstacles:
    if world.obstacle_error is None:
        return truth
    # A point that is uniform on a sphere has a shadow, two dimensions down, uniform in the ball.
    (count, d), dtype = truth.centres.shape, truth.centres.dtype
    draws = jax.random.normal(key, (count + 1, d + 2), dtype)
    shifts = world.obstacle_error.astype(dtype) * draws[:, :d] / norm(draws)[:, None]
    return truth._with("centres", truth.centres + shifts[:-1])._each_field(
        lambda field: eqx.tree_at(lambda one: one.origin, field, field.origin + shifts[-1])
    )


def measure(world: Uncertainty, x: Array, key: PRNGKeyArray) -> Array:
    if world.noise is None:
        return x
    return x + world.noise * jax.random.normal(key, x.shape, x.dtype)
