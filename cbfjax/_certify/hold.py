"""Whether the guarantee survives holding each input for dt."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._filter import SafetyFilter
from .._filter.situation import is_too_coarse
from .._limits import room
from .._simulate.experiment import plan
from .._simulate.run import record
from .._simulate.stock import Hostile
from .._status import Status
from .certificate import ESTIMATED, PROVED, REFUTED, Claim, listed, show
from .shape import fastest

_RUNS, _HOLDS = 128, 400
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
    return _hostile_trial(filt, filt.dt, key)


def _hostile_trial(filt: SafetyFilter, dt: float, key: PRNGKeyArray) -> Claim:
    """The acceleration drifts in a hold, and only simulation can say whether ε absorbs that."""
    gamma, state_key, run_key = filt.safe_set.gamma, *jax.random.split(key)
    push = gamma * fastest(filt.safe_set)
    policy = Hostile(filt.system, push, jnp.minimum(2 / gamma, _HOLDS * dt / 2))
    starts = filt.safe_set.sample(state_key, _RUNS)
    runs = _record_all(plan(filt, policy, _HOLDS * dt), starts, jax.random.split(run_key, _RUNS))
    trial = f"{_RUNS} runs of {_HOLDS} holds, pushed at random as hard as the hardest brake"
    unsafe = np.flatnonzero(~np.asarray(runs.safe))
    strayed = int(np.sum(np.any(np.asarray(runs.statuses) == Status.OUTSIDE, axis=1)))
    velocities = runs.xs[..., filt.system.n :]
    spare_speed = jax.vmap(jax.vmap(lambda v: room(filt.safe_set.velocity, v)))(velocities)
    too_fast = int(np.sum(np.any(np.asarray(spare_speed) < 0, axis=1)))
    figures = {"runs": _RUNS, "unsafe": len(unsafe), "excursions": strayed, "too_fast": too_fast}
    if len(unsafe):
        state = starts[unsafe[0]]
        fix = "dt, or raise speed_reserve" if too_fast else "dt or gamma, or raise epsilon"
        text = (
            f"dt = {dt:g} is not covered: {len(unsafe)} of {trial}, broke a limit or failed, one "
            f"from x = {show(state)}. Lower {fix}."
        )
        return Claim("hold", REFUTED, text, state=listed(state), figures=figures)
    text = f"The acceleration drifts during dt = {dt:g}, but no limit was broken in {trial}."
    if strayed:
        text += f" In {strayed} the drift exceeded epsilon, and the filter steered back."
    return Claim("hold", ESTIMATED, text, figures=figures)
