"""The certificate of a chunk filter, whose way to a stop is the path itself."""

import math

from jaxtyping import PRNGKeyArray

from .._chunks import ChunkFilter
from . import shape
from .certificate import PROVED, REFUTED, Certificate, Claim, show
from .constraints import constraints_claim


def chunk_certificate(follower: ChunkFilter, key: PRNGKeyArray) -> Certificate:
    safe_set = follower.filter.safe_set
    parameters = float(safe_set.gamma), float(safe_set.epsilon), math.nan
    if (region := shape.region_claim(safe_set)).status == REFUTED:
        return Certificate(*parameters, math.nan, (region,))
    shared = [constraints_claim(follower.filter, key, "path")] if safe_set.constraints else []
    text = (
        "A hold is played only if the brake along the path that follows it is clear, and keeps the "
        "limits on speed and acceleration at every moment. A new chunk leaves that brake as it is."
    )
    error = f"the robot is within {show(follower.tracking_error)} of the path, between samples too"
    path = Claim("path", PROVED, text).assuming({error: "stated"})
    return Certificate(*parameters, math.nan, (region, path, *shared))
