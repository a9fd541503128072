"""Gather a filter's claims into a certificate."""

import math

import jax
from jaxtyping import PRNGKeyArray

from .._arrays import is_traced, whole_number
from .._filter import SafetyFilter
from . import actuation, boundary, shape
from .certificate import REFUTED, Certificate
from .hold import hold_claim

SAMPLES = 4096


def certify(
    filt: SafetyFilter, *, samples: int = SAMPLES, key: PRNGKeyArray | None = None
) -> Certificate:
    """Check each assumption that the filter's guarantee rests on.

    Args:
        samples: the states to try where a claim can only be estimated.
        key: the source of those states; key 0 by default.

    ```python
    import cbfjax as cj

    safe_set = cj.SafeSet(cj.Region.box([-1], [1]), gamma=1.0, epsilon=0.01)
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, inputs=cj.Box(-2, 2), dt=0.01)
    assert cj.certify(filt).verdict == "proved"
    ```
    """
    if not isinstance(filt, SafetyFilter) or is_traced(filt):
        raise ValueError("certify needs a SafetyFilter, outside of jit, vmap and grad.")
    samples, key = whole_number("samples", samples), jax.random.key(0) if key is None else key
    safe_set = filt.safe_set
    parameters = float(safe_set.gamma), float(safe_set.epsilon)
    region = shape.region_claim(safe_set)
    if region.status == REFUTED:
        return Certificate(*parameters, math.nan, math.nan, (region,))
    if actuation.is_fully_actuated(filt, key, samples):
        checks = [actuation.input_claim] + [actuation.theorem_claim] * (filt.inputs is not None)
    else:
        checks = [boundary.boundary_claim, boundary.authority_claim]
    inputs = [check(filt, key, samples) for check in checks]
    delta, speed = shape.delta_claim(safe_set), shape.speed_claim(safe_set)
    claims = region, delta, *shape.loss_claims(safe_set), speed, *inputs, hold_claim(filt, key)
    return Certificate(*parameters, delta.figures["delta"], speed.figures["max_speed"], claims)
