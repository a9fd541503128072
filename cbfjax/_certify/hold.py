"""Whether the guarantee survives holding each input for dt."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._filter import SafetyFilter
from .._kernel.generated import lower_building_together
from .._kernel.optimisation import options_for
from .._limits import room
from .._sides import Sides
from .._simulate.experiment import Experiment, plan
from .._simulate.feed import Feed
from .._simulate.present import at_present
from .._simulate.run import record
from .._simulate.stock import Hostile
from .._status import Status
from .._stopping.brake import is_too_coarse
from .._uncertainty import Uncertainty
from .certificate import ESTIMATED, PROVED, REFUTED, Claim, listed, show
from .shape import fastest

_RUNS, HOLDS = 128, 400
_record_all = jax.jit(jax.vmap(record, (None, 0, 0)))


def hold_claim(filt: SafetyFilter, key: PRNGKeyArray) -> Claim:
    if filt.dt is None:
        text = "The filter acts continuously. A controller that holds its input must give dt."
        return Claim("hold", PROVED, text)
    product = float(filt.safe_set.gamma) * filt.dt
    if is_too_coarse(float(filt.safe_set.gamma), filt.dt):
        return Claim("hold", REFUTED, f"gamma*dt = {product:.4g} is above 2. Lower gamma or dt.")
    if not filt._drifts:
        text = (
            f"dt = {filt.dt:g} is covered, between samples too: the acceleration is constant "
            f"during a hold, and gamma*dt = {product:.4g} <= 2."
        )
        return Claim("hold", PROVED, text)
    return _drift_claim(filt, filt.dt, key)


def _drift_claim(filt: SafetyFilter, dt: float, key: PRNGKeyArray) -> Claim:
    """The acceleration drifts in a hold, and only simulation can say whether ε absorbs that."""
    tried = hostile_runs(filt, key)
    figures = {"runs": _RUNS, "unsafe": tried.unsafe}
    figures |= {"excursions": tried.excursions, "too_fast": tried.too_fast}
    if tried.unsafe:
        fix = "dt, or raise speed_reserve" if tried.too_fast else "dt or gamma, or raise epsilon"
        text = f"dt = {dt:g} is not covered. {tried.text} Lower {fix}."
        return Claim("hold", REFUTED, text, state=tried.state, figures=figures)
    text = f"The acceleration drifts during dt = {dt:g}. {tried.text}"
    return Claim("hold", ESTIMATED, text, figures=figures)


class HostileRuns(NamedTuple):
    """Counts of runs."""

    unsafe: int
    excursions: int
    too_fast: int
    state: list[float] | None  # the start of an unsafe run

    @property
    def text(self) -> str:
        runs = f"{_RUNS} runs of {HOLDS} holds, pushed at random as hard as the hardest brake"
        if self.unsafe:
            start = show(self.state)
            return f"{self.unsafe} of {runs}, broke a limit or failed, one from x = {start}."
        strayed = f" In {self.excursions} the state strayed, and the filter steered back."
        return f"No limit was broken in {runs}." + strayed * bool(self.excursions)


def record_all(experiment: Experiment, starts: Array, key: PRNGKeyArray) -> Any:
    """One run from each start."""
    experiment = at_present(experiment, starts.shape[1:], starts.dtype)
    arguments = experiment, starts, jax.random.split(key, len(starts))
    options = options_for(len(starts) * experiment.steps)
    return lower_building_together(_record_all, *arguments).compile(options)(*arguments)


def pushed_runs(
    filt: SafetyFilter, key: PRNGKeyArray, world: Uncertainty | None, feed: Feed | None = None
) -> tuple[Array, Any]:
    """Safe starts, and a hostile run from each."""
    assert filt.dt is not None
    safe_set, span, (state_key, run_key) = filt.safe_set, HOLDS * filt.dt, jax.random.split(key)
    push, time = safe_set.gamma * fastest(safe_set), 1 / safe_set.gamma
    if safe_set.braking is not None:
        time = jnp.maximum(
            time, fastest(safe_set) / room(safe_set.braking, jnp.zeros(filt.system.n))
        )
    policy = Hostile(filt.system, push, jnp.minimum(2 * time, span / 2))
    starts = safe_set.sample(state_key, _RUNS, feed and feed(jnp.zeros(())))
    experiment = plan(filt, policy, span, uncertainty=world, given=feed)
    return starts, record_all(experiment, starts, run_key)


def hostile_runs(
    filt: SafetyFilter, key: PRNGKeyArray, world: Uncertainty | None = None
) -> HostileRuns:
    safe_set, (starts, runs) = filt.safe_set, pushed_runs(filt, key, world)
    unsafe = np.flatnonzero(~np.asarray(runs.safe))
    strayed = int(np.sum(np.any(np.asarray(runs.statuses) == Status.OUTSIDE, axis=1)))
    velocities = filt.system.layout.split(np.asarray(runs.xs))[1]
    too_fast = int(
        np.sum(np.any(Sides.of(safe_set.velocity, filt.system.n).gauge(velocities) > 1, 1))
    )
    return HostileRuns(
        len(unsafe), strayed, too_fast, listed(starts[unsafe[0]]) if len(unsafe) else None
    )
