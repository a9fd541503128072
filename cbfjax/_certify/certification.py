"""Gather a filter's claims into a certificate."""

import dataclasses
import math

import jax
from jaxtyping import PRNGKeyArray

from .._arrays import is_traced, whole_number
from .._chunks import ChunkFilter
from .._chunks.follower import check_exact
from .._filter import SafetyFilter
from .._filter.filter import with_safe_set
from .._fleet import Fleet
from .._setpoint.guard import SetpointFilter, check_undisturbed
from .._setpoint.margins import corner_cut, keeps_jerk
from .._simulate.experiment import AnyFilter
from .._simulate.feed import FeedLike
from .._systems.multirotor import Multirotor
from .._uncertainty import Uncertainty, with_own_lag
from .._waiting import announcing
from . import actuation, boundary, shape
from .certificate import PROVED, REFUTED, Certificate, Claim, show
from .chunks import chunk_certificate
from .constraints import constraints_claim
from .effort import SAMPLES
from .errors import check_bounded
from .fleets import fleet_claim
from .hold import hold_claim
from .robustness import uncertainty_claims
from .rollout import rollout_certificate
from .state import state_claims, without_states
from .wheels import rolling_claims


@announcing()
def certify(
    filt: AnyFilter,
    uncertainty: Uncertainty | None = None,
    *,
    samples: int = SAMPLES,
    key: PRNGKeyArray | None = None,
    given: FeedLike = None,
) -> Certificate:
    """Check each assumption that the filter's guarantee rests on.

    Args:
        uncertainty: the world to check it in; by default, the one that it was designed for.
        samples: the least number of states to try where a claim can only be estimated.
        key: the source of those states; key 0 by default.
        given: for the safe set's `State`, as in `simulate`. With a function of time, its
            predictions are tested too.

    ```python
    import cbfjax as cj

    safe_set = cj.SafeSet(cj.Region.box([-1], [1]), gamma=1.0, epsilon=0.01)
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, inputs=cj.Box(-2, 2), dt=0.01)
    assert cj.certify(filt).verdict == "proved"
    ```
    """
    if isinstance(filt, ChunkFilter) and not is_traced(filt):
        check_exact(uncertainty)
        return chunk_certificate(filt, jax.random.key(0) if key is None else key)
    if isinstance(filt, SetpointFilter):
        if filt.jerk is not None:
            check_undisturbed(uncertainty)
        own = certify(filt.filter, uncertainty, samples=samples, key=key, given=given)
        return own if filt.jerk is None else _with_jerk(own, filt)
    if isinstance(filt, Fleet):
        own = certify(filt.filter, uncertainty, samples=samples, key=key, given=given)
        world = with_own_lag(uncertainty or filt.filter.uncertainty, filt.filter.system)
        filt = Fleet(without_states(filt.filter), filt.radius)
        apart = fleet_claim(filt, own.verdict, world, jax.random.key(0) if key is None else key)
        return dataclasses.replace(own, claims=(*own.claims, apart))
    if not isinstance(filt, SafetyFilter) or is_traced(filt):
        raise ValueError("certify needs a SafetyFilter, outside of jit, vmap and grad.")
    samples, key = whole_number("samples", samples), jax.random.key(0) if key is None else key
    world = with_own_lag(uncertainty or filt.uncertainty, filt.system)
    if not filt.safe_set._backup.brakes:
        return rollout_certificate(filt, world, samples, key)
    if world is not None:
        check_bounded(world, filt)
    own = _certificate(without_states(filt), world, samples, key)
    if own["region"].status == REFUTED:
        return own
    return dataclasses.replace(own, claims=(*own.claims, *state_claims(filt, world, given, key)))


def _certificate(
    filt: SafetyFilter, world: Uncertainty | None, samples: int, key: PRNGKeyArray
) -> Certificate:
    safe_set = filt.safe_set
    parameters = float(safe_set.gamma), float(safe_set.epsilon)
    region = shape.region_claim(safe_set)
    if region.status == REFUTED:
        return Certificate(*parameters, math.nan, math.nan, (region,))
    shared = [constraints_claim(filt, key)] if safe_set.constraints else []
    if any(claim.status == REFUTED for claim in shared):
        return Certificate(*parameters, math.nan, math.nan, (region, *shared))
    if not safe_set._backup.is_straight:
        brake = actuation.input_claim(filt, key).assuming(_model_assumptions(filt, world))
        rolling = rolling_claims(filt, world, key)
        fastest = rolling[0].figures["max_speed"]
        return Certificate(*parameters, math.nan, fastest, (region, brake, *shared, *rolling))
    # The brake is tested over the region and the speed limits, which hold the safe set.
    plain = with_safe_set(filt, constraints=(), _bounds=None)
    if not actuation.is_fully_actuated(plain, key, samples):
        if safe_set._is_guarded or world is not None:
            text = (
                "G2 loses rank in the region, so there is no brake for this guarantee to rest on."
            )
            return Certificate(
                *parameters, math.nan, math.nan, (region, Claim("input", REFUTED, text))
            )
        checks = [boundary.boundary_claim, boundary.authority_claim]
        inputs = [check(filt, key, samples) for check in checks]
    elif safe_set.braking is not None:
        inputs = [actuation.input_claim(filt, key, samples)]
    else:
        checks = [actuation.input_claim] + [actuation.theorem_claim] * (filt.inputs is not None)
        inputs = [check(plain, key, samples) for check in checks]
    inputs[0] = inputs[0].assuming(_model_assumptions(filt, world))
    delta, speed = shape.delta_claim(safe_set), shape.speed_claim(safe_set)
    losses, hold = shape.loss_claims(safe_set), hold_claim(filt, key)
    uncertain = [] if world is None else uncertainty_claims(filt, world, key)
    claims = region, delta, *losses, speed, *inputs, hold, *shared, *uncertain
    return Certificate(*parameters, delta.figures["delta"], speed.figures["max_speed"], claims)


def _model_assumptions(filt: SafetyFilter, world: Uncertainty | None) -> dict[str, str]:
    bounds, within = filt.safe_set._bounds, "" if world is None else ", within the uncertainty"
    found = {f"the robot follows the model{within}": "stated"}
    if isinstance(filt.system, Multirotor):
        found["its level acceleration does not change as it climbs or dives"] = "stated"
    if bounds is not None and bounds.offset.any():
        found[f"it is within {show(bounds.offset)} of its filtered set-point"] = "stated"
    return found


def _with_jerk(own: Certificate, guard: SetpointFilter) -> Certificate:
    margin = float(corner_cut(guard.filter, guard._window).max())
    text = (
        f"A mean of {guard._window} set-points keeps the jerk, for a delay of {guard.delay:.3g} s "
        f"and a margin of up to {margin:.3g}. That leaves {show(guard.tracking_error)} for the "
        "robot's error from the set-point that is sent."
    )
    claim = Claim("jerk", PROVED, text, figures={"delay": guard.delay, "margin": margin})
    if not keeps_jerk(guard):
        claim = Claim("jerk", REFUTED, "The filter has changed. Make the SetpointFilter again.")
    return dataclasses.replace(own, claims=(*own.claims, claim))
