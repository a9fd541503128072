"""A closed loop and its horizon, checked once and ready to be stepped."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._arrays import Numeric, as_float, duration
from .._barriers.timed import TimedConstraint
from .._chunks import ChunkFilter
from .._chunks.follower import check_exact
from .._constraints.accelerating import seeing
from .._constraints.state import told
from .._filter import SafetyFilter
from .._fleet import Fleet
from .._refusals import Refusal
from .._safe_set import SafeSet
from .._setpoint.guard import SetpointFilter, check_undisturbed
from .._setpoint.runs import safe_starts
from .._systems.layout import Layout
from .._uncertainty import Uncertainty, check_uncertainty, with_own_lag, with_spread_exposed
from .draws import Draws, Parts, Values, as_draws
from .feed import Feed, FeedLike, as_feed
from .metrics import Metric, Metrics, as_metrics
from .plant import StatefulPlant, check_plant
from .policy import EachRobot, Policy, PolicyLike, as_policy
from .scene import Scene, SceneLike, as_scene

AnyFilter: TypeAlias = SafetyFilter | Fleet | SetpointFilter | ChunkFilter

_SAMPLE_PERIOD = 0.005
_LONGEST_DEFAULT_STEP = 0.01
_MOST_STEPS = 10**8
_MOST_REDRAWS = 10**7


class Experiment(eqx.Module):
    filt: SafetyFilter
    policy: Policy
    world: Uncertainty
    t1: float = eqx.field(static=True)
    period: float = eqx.field(static=True)  # between samples
    substeps: int = eqx.field(static=True)  # integrator steps in a period; 0 if adaptive
    filtered: bool = eqx.field(static=True)
    integrator: diffrax.AbstractSolver | None = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True)
    scene: Scene | None = None
    radius: Array | None = None  # of the robots, if they are a fleet
    setpoints: SetpointFilter | None = None  # the options alone, where they change the run
    plant: StatefulPlant | None = None
    draws: Draws | None = None
    metrics: Metrics | None = None
    feed: Feed | None = None
    chunks: ChunkFilter | None = None  # the options alone

    def draw(self, key: PRNGKeyArray, dtype: DTypeLike) -> Values:
        return {} if self.draws is None else self.draws.values(key, dtype)

    def with_values(self, values: Values) -> "Experiment":
        """As the run that drew these has it."""
        if self.draws is None:
            return self
        parts = Parts.of(self.filt.system, self.world, self.policy, self.plant)
        parts, world = self.draws.applied(values, parts, self.world)
        return dataclasses.replace(self, policy=parts.policy, plant=parts.plant, world=world)

    @property
    def required(self) -> Metrics | None:
        """The metrics, if any of them can make a run unsafe."""
        return self.metrics if self.metrics is not None and self.metrics.requirements else None

    @property
    def guard(self) -> SetpointFilter | None:
        return self.setpoints._around(self.filt) if self.setpoints and self.filtered else None

    @property
    def follower(self) -> ChunkFilter | None:
        return self.chunks and self.chunks._around(self.filt)

    @property
    def layout(self) -> Layout:
        return self.filt.system.layout

    @property
    def is_guarded(self) -> bool:
        return self.filt.safe_set._is_guarded or self.radius is not None

    @property
    def watches_contacts(self) -> bool:
        return bool(self.filt.safe_set.constraints) or self.radius is not None

    def for_each_robot(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """A function of one robot's values, as a function of the run's."""
        return function if self.radius is None else jax.vmap(function)

    def scene_of(self, key: PRNGKeyArray) -> Scene | None:
        return None if self.scene is None else self.scene.of_run(key)

    def feed_of(self, key: PRNGKeyArray) -> Feed | None:
        return None if self.feed is None else self.feed.of_run(key)

    def at(self, feed: Feed | None, t: Array) -> "Experiment":
        """With a filter that has been given what this run gives it at the time t."""
        return self if feed is None else dataclasses.replace(self, filt=told(self.filt, feed(t)))

    def safe_starts(self, key: PRNGKeyArray) -> SafeSet:
        """The safe set among the obstacles that the run with this key has at t = 0."""
        zero, scene = jnp.zeros_like(self.filt.safe_set.gamma), self.scene_of(key)
        safe_set = self.at(self.feed_of(key), zero).filt.safe_set
        seen = None if scene is None else scene(zero)
        if self.setpoints is not None and self.setpoints.jerk:
            safe_set, seen = safe_starts(self.setpoints._around(self.filt), seen)
        if (seen := safe_set._states().lagged(seen)) is None:
            return safe_set
        constraints, more = seeing(safe_set.constraints, seen)
        constraints = tuple(
            one.seeing(seen) if isinstance(one, TimedConstraint) else one for one in constraints
        )
        return eqx.tree_at(lambda one: one.constraints, safe_set, (*constraints, *more))

    def checked_start(self, x0: Numeric) -> Array:
        if self.radius is None:
            return self.layout.checked(x0, "x0")
        x0, size = as_float("x0", x0), self.layout.size
        if x0.ndim != 2 or x0.shape[1] != size or not len(x0):
            raise ValueError(f"A fleet's x0 must have shape (robots, {size}), got {x0.shape}.")
        if self.radius.shape not in ((), x0.shape[:1]):
            raise ValueError(f"The fleet has {self.radius.size} radii, but x0 has {len(x0)} rows.")
        return x0

    @property
    def steps(self) -> float:
        """Those of the integrator in one run. An adaptive one may take any number."""
        return self.samples * self.substeps or math.inf

    @property
    def samples(self) -> int:
        """From t = 0 to t1, both included."""
        return pieces(self.t1, self.period) + 1

    @property
    def redraws(self) -> int:
        """How often a bounded disturbance is drawn anew before t1."""
        period = self.world.disturbance_period
        is_bound = eqx.is_array(self.world.disturbance)
        return pieces(self.t1, period) - 1 if period and is_bound else 0

    def tolerance_in(self, dtype: DTypeLike) -> float:
        return self.tolerance or max(1e-8, 100 * float(jnp.finfo(dtype).eps))

    def time(self, sample: Array, dtype: DTypeLike) -> Array:
        regular = sample.astype(dtype) * self.period
        return jnp.where(sample >= self.samples - 1, self.t1, regular)

    def span(self, sample: Array, dtype: DTypeLike) -> Array:
        """The time to the next sample. A difference of two times would round, and not be dt."""
        holds = self.samples - 1
        last = jnp.asarray(min(self.t1 - (holds - 1) * self.period, self.period), dtype)
        return jnp.where(sample < holds - 1, self.period, jnp.where(sample < holds, last, 0))


def pieces(span: float, longest: float) -> int:
    return max(1, math.ceil(span / longest * (1 - 1e-9)))


def plan(
    filt: AnyFilter,
    policy: PolicyLike,
    t1: float,
    *,
    uncertainty: Uncertainty | None = None,
    filtered: bool = True,
    step: float | None = None,
    integrator: diffrax.AbstractSolver | None = None,
    tolerance: float | None = None,
    obstacles: SceneLike | None = None,
    plant: StatefulPlant | None = None,
    draws: object = None,
    metrics: Mapping[str, Metric] | None = None,
    given: FeedLike = None,
) -> Experiment:
    guard, has_jerk = None, isinstance(filt, SetpointFilter) and filt.jerk is not None
    chunks = None
    if isinstance(filt, ChunkFilter):
        chunks, filt = filt._around(None), filt.filter
        if plant is not None:
            raise Refusal.CHUNKS_PLANT.error()
    if isinstance(filt, SetpointFilter):
        is_plain = filt.slide and not filt.delay
        guard, filt = None if is_plain else filt._around(None), filt.filter
    filt, radius = (filt.filter, filt.radius) if isinstance(filt, Fleet) else (filt, None)
    if not isinstance(filt, SafetyFilter):
        raise ValueError(
            "filt must be a SafetyFilter, a Fleet, a SetpointFilter or a ChunkFilter, got "
            f"{type(filt).__name__}."
        )
    t1, step = duration("t1", t1), None if step is None else duration("step", step)
    tolerance = None if tolerance is None else duration("tolerance", tolerance)
    policy, world = as_policy(policy), Uncertainty() if uncertainty is None else uncertainty
    world = with_own_lag(world, filt.system) or world
    if draws is not None and isinstance(world, Uncertainty):
        stated = Parts.of(filt.system, world, policy, plant)
        draws, (_, plant, _, policy), world = as_draws(draws, stated, world, filt.dt)
    check_uncertainty(world, filt.system, filt.dt)
    if has_jerk:
        check_undisturbed(None if uncertainty is None and draws is None else world)
    if chunks is not None:
        check_exact(world)
    world = with_spread_exposed(world, filt.system)
    if plant is not None:
        check_plant(plant, world, filt.dt, t1)
    if filt.dt is None:
        if policy._needs_steps:
            raise ValueError("A random or stateful policy acts on samples: give the filter a dt.")
        period, substeps = step or _SAMPLE_PERIOD, int(step is not None)
    else:
        period, substeps = filt.dt, pieces(filt.dt, step or _LONGEST_DEFAULT_STEP)
    if t1 / period * max(substeps, 1) > _MOST_STEPS:
        raise ValueError(f"A run may have {_MOST_STEPS:,} steps at most: lower t1 = {t1:g}.")
    if not isinstance(integrator, diffrax.AbstractSolver | None):
        raise ValueError(f"integrator must be like diffrax.Tsit5(), got {integrator!r}.")
    if radius is not None and policy._is_solo:
        policy = EachRobot(policy)
    measures = as_metrics(metrics) if metrics else None
    parts = as_scene(obstacles, filt), radius, guard, plant, draws, measures, as_feed(given, filt)
    made = Experiment(
        filt, policy, world, t1, period, substeps, filtered, integrator, tolerance, *parts, chunks
    )
    if not substeps and made.redraws > _MOST_REDRAWS:
        raise ValueError(
            f"Adaptive steps can land on {_MOST_REDRAWS:,} draws of the disturbance at most: raise "
            "disturbance_period, or pass step= for fixed steps."
        )
    return made
