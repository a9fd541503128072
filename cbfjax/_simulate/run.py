"""Simulate one run and keep every sample."""

from collections.abc import Mapping

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._arrays import Numeric, cast
from .._uncertainty import Uncertainty
from .._waiting import announcing
from .experiment import AnyFilter, Experiment, plan
from .feed import FeedLike
from .figures import Figures, before_start, gather, is_safe
from .loop import Sample, advance, start
from .metrics import Metric
from .plant import StatefulPlant
from .policy import PolicyLike
from .present import at_present
from .scene import SceneLike
from .trajectory import AnyRun, GuardedRun, Run


@announcing()
def simulate(
    filt: AnyFilter,
    policy: PolicyLike,
    x0: Numeric,
    t1: float = 10.0,
    *,
    filtered: bool = True,
    uncertainty: Uncertainty | None = None,
    key: PRNGKeyArray | None = None,
    step: float | None = None,
    integrator: diffrax.AbstractSolver | None = None,
    tolerance: float | None = None,
    obstacles: SceneLike | None = None,
    plant: StatefulPlant | None = None,
    draws: object = None,
    metrics: Mapping[str, Metric] | None = None,
    given: FeedLike = None,
) -> AnyRun:
    """Run `policy` through the filter from `x0` until the time `t1`.

    A filter with `dt` holds each input, and is sampled every `dt`. Without `dt` the filter acts
    continuously, the steps are adaptive and at most 5 ms long, and the run is sampled every 5 ms.
    A pulse that is shorter than a step can be missed.

    Args:
        filt: a filter, or a `Fleet`. Then x and u have one row for each robot, the policy acts for
            all of them, and each draws its own plant, disturbance and noise. Or a
            `SetpointFilter`: the run then follows the set-points that it sends. So it does for a
            `ChunkFilter`, whose policy returns chunks of positions; see `policies.Chunks`.
        policy: `policy(t, x) -> u_nom`, `policy(t, x, key)`, or a `StatefulPolicy`.
        filtered: if false, `u_nom` goes straight to the plant, cut to a box or ball of inputs.
        uncertainty: how the world differs from the filter's model.
        key: the source of the run's randomness; key 0 by default.
        step: the integrator's longest step within a hold, 10 ms by default. In continuous time it
            selects fixed steps, and sets the sampling.
        integrator: a diffrax solver. The default is RK4 for fixed steps, and Tsit5 for adaptive.
        tolerance: the relative and absolute tolerance of adaptive steps, and of an implicit
            integrator's root finder.
        obstacles: for the safe set's `Avoid`: `Obstacles`, which move on with their known
            velocities, or `obstacles(t)`, or `obstacles(t, key)` with one key a run.
        plant: a simulator that takes the place of the model and its integrator.
        draws: for named parameters of the true system, the policy or the uncertainty, what each
            run draws them from: a distribution of `scipy.stats`, rows of measured values, a
            function of a key, or one value. A tuple of names shares its rows.
        metrics: functions of a run, by name. A run that breaks a `metrics.Requirement` is unsafe.
        given: for the safe set's `State`: the data itself, or `given(t)`, or `given(t, key)` with
            one key a run. The run is judged by h(0, x, given(t)).

    Returns:
        `.ts`, `.xs`, `.us`, `.u_noms`, `.statuses`, `.margins`, `.safe` and `.min_margin`. For a
        fleet, or with a braking set, constraints or an uncertainty, also `.clearances`,
        `.min_clearance`, `.guards`, `.nearest` and `.obstacles(t)`.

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
        obstacles=obstacles,
        plant=plant,
        draws=draws,
        metrics=metrics,
        given=given,
    )
    x0 = experiment.checked_start(x0)
    experiment = at_present(experiment, x0.shape, x0.dtype)
    return record(experiment, x0, jax.random.key(0) if key is None else key)


@jax.jit(static_argnames="checkpointed")
def record(
    experiment: Experiment, x0: Array, key: PRNGKeyArray, checkpointed: bool = False
) -> AnyRun:
    return with_world(as_run(*unroll(experiment, x0, key, checkpointed)), experiment, key)


def unroll(
    experiment: Experiment, x0: Array, key: PRNGKeyArray, checkpointed: bool
) -> tuple[Sample, Figures]:
    experiment = cast(experiment, x0.dtype)
    setting, progress = start(experiment, x0, key)

    def step(carry: tuple, index: Array) -> tuple:
        progress, sample = advance(experiment, setting, carry[0], index)
        return (progress, gather(experiment, carry[1], lax.stop_gradient(sample))), sample

    first = progress, before_start(experiment, setting, x0)
    indices = jnp.arange(experiment.samples, dtype=jnp.int32)
    samples: Sample
    if checkpointed:
        (_, figures), samples = eqxi.scan(step, first, indices, kind="checkpointed")
    else:
        (_, figures), samples = lax.scan(step, first, indices)
    return samples, measured(experiment, key, samples, figures) if experiment.required else figures


def measured(
    experiment: Experiment, key: PRNGKeyArray, samples: Sample, figures: Figures
) -> Figures:
    """`figures` with the metrics of the whole run, and with whether it broke a requirement."""
    if (metrics := experiment.metrics) is None:
        return figures
    values = metrics.values(with_world(as_run(samples, figures), experiment, key))
    is_broken = jnp.any(metrics.slacks(values) < 0) if metrics.requirements else None
    return figures._replace(metrics=values, requirement_violation=is_broken)


def as_run(samples: Sample, figures: Figures) -> AnyRun:
    safe = is_safe(figures)
    run = Run(samples.t, samples.x, samples.u, samples.u_nom, samples.status, samples.margin, safe)
    if samples.nearness is None:
        return run
    assert samples.guard is not None and samples.nearest is not None
    return GuardedRun(*run, samples.nearness.least, samples.guard, samples.nearest)


def with_world(run: AnyRun, experiment: Experiment, key: PRNGKeyArray) -> AnyRun:
    """`run`, with its obstacles as a function: every sample of a point cloud would be too much."""
    if isinstance(run, Run):
        return run
    return GuardedRun(**run._asdict(), obstacles=experiment.scene_of(key), radius=experiment.radius)
