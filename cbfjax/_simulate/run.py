"""Simulate one run and keep every sample."""

from typing import Any, NamedTuple

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._arrays import cast
from .._filter import SafetyFilter
from .._systems.base import as_state
from .._systems.uncertainty import Uncertainty
from .experiment import Experiment, plan
from .figures import Figures, before_start, gather, is_safe
from .loop import Sample, advance, start


class Run(NamedTuple):
    """A trajectory, with one row for each time in `ts`.

    `margins[k]` is the least h(q) seen from `ts[k]` to the next sample, and NaN where the
    integrator failed. `safe` is true only if the run has no violation and no failure.
    """

    ts: Float[Array, " samples"]
    xs: Float[Array, "samples 2n"]
    us: Float[Array, "samples m"]
    u_noms: Float[Array, "samples m"]
    statuses: Int[Array, " samples"]
    margins: Float[Array, " samples"]
    safe: Bool[Array, ""]

    @property
    def min_margin(self) -> Float[Array, ""]:
        """The least h(q) of the run, between samples too."""
        lost = jnp.any(jnp.isnan(self.margins), axis=-1)
        return jnp.where(lost, jnp.nan, jnp.min(self.margins, axis=-1))


def simulate(
    filt: SafetyFilter,
    policy: Any,
    x0: Any,
    t1: float = 10.0,
    *,
    filtered: bool = True,
    uncertainty: Uncertainty | None = None,
    key: PRNGKeyArray | None = None,
    step: float | None = None,
    integrator: diffrax.AbstractSolver | None = None,
    tolerance: float | None = None,
) -> Run:
    """Run `policy` through the filter from `x0` until the time `t1`.

    A filter with `dt` holds each input, and is sampled every `dt`. Without `dt` the filter acts
    continuously, the steps are adaptive and at most 5 ms long, and the run is sampled every 5 ms.
    A pulse that is shorter than a step can be missed.

    Args:
        policy: `policy(t, x) -> u_nom`, `policy(t, x, key)`, or a `StatefulPolicy`.
        filtered: if false, `u_nom` goes straight to the plant, cut to a box or ball of inputs.
        uncertainty: how the world differs from the filter's model.
        key: the source of the run's randomness; key 0 by default.
        step: the integrator's longest step within a hold, 10 ms by default. In continuous time it
            selects fixed steps, and sets the sampling.
        integrator: a diffrax solver. The default is RK4 for fixed steps, and Tsit5 for adaptive.
        tolerance: the relative and absolute tolerance of adaptive steps, and of an implicit
            integrator's root finder.

    ```python
    import cbfjax as cj

    safe_set = cj.SafeSet(cj.Region.box([-1], [1]), gamma=2.0, epsilon=0.1)
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, dt=0.01)
    run = cj.simulate(filt, lambda t, x: [5.0], [0.0, 0.0], t1=8.0)
    assert run.safe and abs(run.xs[-1, 0] - 0.95) < 1e-3
    ```
    """
    experiment = plan(
        filt,
        policy,
        t1,
        uncertainty=uncertainty,
        filtered=filtered,
        step=step,
        integrator=integrator,
        tolerance=tolerance,
    )
    x0 = as_state(x0, filt.system.n, "x0")
    return record(experiment, x0, jax.random.key(0) if key is None else key)


@jax.jit(static_argnames="checkpointed")
def record(experiment: Experiment, x0: Array, key: PRNGKeyArray, checkpointed: bool = False) -> Run:
    experiment = cast(experiment, x0.dtype)
    setting, progress = start(experiment, x0, key)

    def step(carry: tuple, index: Array) -> tuple:
        progress, sample = advance(experiment, setting, carry[0], index)
        return (progress, gather(experiment, carry[1], lax.stop_gradient(sample))), sample

    first = progress, before_start(experiment, x0)
    indices = jnp.arange(experiment.samples, dtype=jnp.int32)
    samples: Sample
    if checkpointed:
        (_, figures), samples = eqxi.scan(step, first, indices, kind="checkpointed")
    else:
        (_, figures), samples = lax.scan(step, first, indices)
    return as_run(samples, figures)


def as_run(samples: Sample, figures: Figures) -> Run:
    safe = is_safe(figures)
    return Run(samples.t, samples.x, samples.u, samples.u_nom, samples.status, samples.margin, safe)
