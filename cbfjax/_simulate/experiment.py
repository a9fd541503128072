"""A closed loop and its horizon, checked once and ready to be stepped."""

import math
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import duration
from .._filter import SafetyFilter
from .._systems.uncertainty import Uncertainty, check_uncertainty
from .policy import Policy, as_policy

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

    def tolerance_in(self, dtype: Any) -> float:
        return self.tolerance or max(1e-8, 100 * float(jnp.finfo(dtype).eps))

    def time(self, sample: Array, dtype: Any) -> Array:
        regular = sample.astype(dtype) * self.period
        return jnp.where(sample >= self.samples - 1, self.t1, regular)

    def span(self, sample: Array, dtype: Any) -> Array:
        """The time to the next sample. A difference of two times would round, and not be dt."""
        holds = self.samples - 1
        last = jnp.asarray(min(self.t1 - (holds - 1) * self.period, self.period), dtype)
        return jnp.where(sample < holds - 1, self.period, jnp.where(sample < holds, last, 0))


def pieces(span: float, longest: float) -> int:
    return max(1, math.ceil(span / longest * (1 - 1e-9)))


def plan(
    filt: SafetyFilter,
    policy: Any,
    t1: float,
    *,
    uncertainty: Uncertainty | None = None,
    filtered: bool = True,
    step: float | None = None,
    integrator: diffrax.AbstractSolver | None = None,
    tolerance: float | None = None,
) -> Experiment:
    if not isinstance(filt, SafetyFilter):
        raise ValueError(f"filt must be a SafetyFilter, got {type(filt).__name__}.")
    t1, step = duration("t1", t1), None if step is None else duration("step", step)
    tolerance = None if tolerance is None else duration("tolerance", tolerance)
    policy, world = as_policy(policy), Uncertainty() if uncertainty is None else uncertainty
    check_uncertainty(world, filt.system, filt.dt)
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
    made = Experiment(filt, policy, world, t1, period, substeps, filtered, integrator, tolerance)
    if not substeps and made.redraws > _MOST_REDRAWS:
        raise ValueError(
            f"Adaptive steps can land on {_MOST_REDRAWS:,} draws of the disturbance at most: raise "
            "disturbance_period, or pass step= for fixed steps."
        )
    return made
