"""The figures of one run, gathered sample by sample."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._limits import room
from .._linalg import norm
from .._status import Status
from .contacts import starts_safely
from .experiment import Experiment
from .loop import Sample, Setting

# In continuous time a state rides a speed limit, and the integrator's error falls on both sides.
_INTEGRATION_ERROR = 1e-4
VIOLATIONS = tuple(
    f"{kind}_violation" for kind in ("position", "speed", "input", "contact", "requirement")
)
FAILURES = ("solver_failure", "integrator_failure", "start_failure")
EVENTS = ("excursion", "contact", "contact_at_rest", "obstruction")
_LEAST, _MEANS = ("margin", "clearance"), ("effort", "intervention")


class Figures(NamedTuple):
    """Those from `clearance` to `obstruction` are None for a filter that has no guard.

    The last three are filled in after the last sample, where they are wanted.
    """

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
    clearance: Float[Array, ""] | None = None
    contact_violation: Bool[Array, ""] | None = None
    contact: Bool[Array, ""] | None = None
    contact_at_rest: Bool[Array, ""] | None = None
    obstruction: Bool[Array, ""] | None = None
    requirement_violation: Bool[Array, ""] | None = None
    metrics: Float[Array, " metrics"] | None = None
    x0: Array | None = None

    def present(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}


def before_start(experiment: Experiment, setting: Setting, x0: Array) -> Figures:
    zero, no = jnp.zeros((), x0.dtype), jnp.asarray(False)
    experiment, scene, x0 = lax.stop_gradient(
        (experiment.at(setting.feed, zero), setting.scene, x0)
    )
    slack = jnp.max(experiment.for_each_robot(_rounding)(x0)) * (1 + experiment.filt.safe_set.gamma)
    outside = ~starts_safely(experiment, scene, x0, slack) & experiment.filtered
    guarded = (zero + jnp.inf, no, no, no, no) if experiment.is_guarded else ()
    return Figures(zero + jnp.inf, zero, zero, no, no, no, no, no, outside, no, *guarded)


def gather(experiment: Experiment, so_far: Figures, sample: Sample) -> Figures:
    """A fleet has its robots' least margins, their mean efforts, and any event of any of them."""
    share = sample.span / experiment.t1
    robots = sample._replace(t=None, span=None)  # type: ignore[arg-type]
    now = experiment.for_each_robot(lambda own: _of_sample(experiment, own))(robots)

    def joined(name: str, old: Array, new: Array) -> Array:
        if name in _LEAST:
            return jnp.fmin(old, jnp.nanmin(new))
        return old + share * jnp.mean(new) if name in _MEANS else old | jnp.any(new)

    return Figures(
        **{name: joined(name, old, getattr(now, name)) for name, old in so_far.present().items()}
    )


def _of_sample(experiment: Experiment, sample: Sample) -> Figures:
    q, v = experiment.layout.split(sample.x)
    known = jnp.all(jnp.isfinite(sample.x)) & ~jnp.isnan(sample.margin)
    # The guard allows twice this rounding at a speed limit, and the plant's steps add their own.
    speed_slack = 4 * _rounding(v) if experiment.filt.dt else _INTEGRATION_ERROR * norm(v)
    figures = Figures(
        margin=sample.margin,
        effort=norm(sample.u),
        intervention=norm(sample.u - sample.u_nom),
        position_violation=sample.margin < -_rounding(q),
        speed_violation=sample.speed_room
        < -speed_slack - 2 * experiment.filt.safe_set._backup.speed_slack,
        input_violation=room(experiment.filt.inputs, sample.u) < -8 * _rounding(sample.u),
        solver_failure=known & sample.unsolved,
        integrator_failure=~known,
        start_failure=jnp.asarray(False),
        excursion=sample.status == Status.OUTSIDE.value,
    )
    if (near := sample.nearness) is None:
        return figures
    return figures._replace(
        solver_failure=known & (sample.unsolved | jnp.isnan(near.least)),
        clearance=near.least,
        contact_violation=near.promised < -_rounding(q),
        contact=near.in_motion < -_rounding(q),
        contact_at_rest=near.at_rest < -_rounding(q),
        obstruction=sample.status == Status.OBSTRUCTED.value,
    )


def is_safe(figures: Figures) -> Bool[Array, ""]:
    return ~any_of(figures, VIOLATIONS + FAILURES)


def any_of(figures: Figures, names: Sequence[str]) -> Array:
    found = figures.excursion & False
    for name in names:
        found = found | figures.present().get(name, False)
    return found


def _rounding(values: Array) -> Array:
    return 4 * float(jnp.finfo(values.dtype).eps) * jnp.sum(jnp.abs(values))
