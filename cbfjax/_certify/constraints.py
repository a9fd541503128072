"""The claim about a filter's constraints."""

from jaxtyping import PRNGKeyArray

from .._filter import SafetyFilter
from .certificate import ESTIMATED, PROVED, REFUTED, Claim


def constraints_claim(filt: SafetyFilter, key: PRNGKeyArray) -> Claim:
    safe_set = filt.safe_set
    kinds = ", ".join(type(one).__name__ for one in safe_set.constraints)
    try:
        safe_set.sample(key, 1)
    except ValueError:
        text = f"No state was found that meets {kinds}. Check the body against its surroundings."
        return Claim("constraints", REFUTED, text)
    text = f"{kinds}: the guard tests the whole of each next stopping segment"
    guessed = sorted({one._estimated for one in safe_set.constraints if one._estimated})
    if guessed:
        text += (
            f", but {' and '.join(guessed)} is estimated from samples. Give curvature= for a proof."
        )
        return Claim("constraints", ESTIMATED, text)
    return Claim("constraints", PROVED, text + ".")
