"""The figures of one run, gathered sample by sample."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._limits import room
from .._linalg import norm
from .._status import Status
from .experiment import Experiment
from .loop import Sample

# In continuous time a state rides a speed limit, and the integrator's error falls on both sides.
_INTEGRATION_ERROR = 1e-4
VIOLATIONS = ("position_violation", "speed_violation", "input_violation")
FAILURES = ("solver_failure", "integrator_failure", "start_failure")


class Figures(NamedTuple):
    margin: Float[Array, ""]
    effort: Float[Array, ""]
    intervention: Float[Array, ""]
    position_violation: Bool[Array, ""]
    speed_violation: Bool[Array, ""]
    input_violation: Bool[Array, ""]
    solver_failure: Bool[Array, ""]
    integrator_failure: Bool[Array, ""]
    start_failure: Bool[Array, ""]
    excursion: Bool[Array, ""]


def before_start(experiment: Experiment, x0: Array) -> Figures:
    experiment, x0 = lax.stop_gradient((experiment, x0))
    zero, no = jnp.zeros((), x0.dtype), jnp.asarray(False)
    safe_set = experiment.filt.safe_set
    slack = _rounding(x0) * (1 + safe_set.gamma)
    outside = ~(safe_set.barrier(x0) >= -slack) & experiment.filtered
    return Figures(zero + jnp.inf, zero, zero, no, no, no, no, no, outside, no)


def gather(experiment: Experiment, so_far: Figures, sample: Sample) -> Figures:
    n, share = len(sample.x) // 2, sample.span / experiment.t1
    q, v = sample.x[:n], sample.x[n:]
    known = jnp.all(jnp.isfinite(sample.x)) & ~jnp.isnan(sample.margin)
    speed_slack = _rounding(v) if experiment.filt.dt else _INTEGRATION_ERROR * norm(v)
    input_room = room(experiment.filt.inputs, sample.u)
    return Figures(
        margin=jnp.fmin(so_far.margin, sample.margin),
        effort=so_far.effort + share * norm(sample.u),
        intervention=so_far.intervention + share * norm(sample.u - sample.u_nom),
        position_violation=so_far.position_violation | (sample.margin < -_rounding(q)),
        speed_violation=so_far.speed_violation | (sample.speed_room < -speed_slack),
        input_violation=so_far.input_violation | (input_room < -8 * _rounding(sample.u)),
        solver_failure=so_far.solver_failure | (known & sample.unsolved),
        integrator_failure=so_far.integrator_failure | ~known,
        start_failure=so_far.start_failure,
        excursion=so_far.excursion | (sample.status == Status.OUTSIDE.value),
    )


def is_safe(figures: Figures) -> Bool[Array, ""]:
    return ~any_of(figures, VIOLATIONS + FAILURES)


def any_of(figures: Figures, names: tuple[str, ...]) -> Array:
    found = getattr(figures, names[0])
    for name in names[1:]:
        found = found | getattr(figures, name)
    return found


def _rounding(values: Array) -> Array:
    return 4 * float(jnp.finfo(values.dtype).eps) * jnp.sum(jnp.abs(values))
