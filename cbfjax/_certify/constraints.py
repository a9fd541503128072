"""The claim about a filter's constraints."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._constraints.base import Constraint
from .._constraints.spheres import OnSpheres
from .._filter import SafetyFilter
from .._linalg import outer
from .._stopping.stopping import Stopping
from .certificate import PROVED, REFUTED, WAYS_OF_KNOWING, Claim, listed, show

_PROBES, _PLACES = 1024, 17  # states, and places along the segment of each


def assumptions_of(constraint: Constraint) -> dict[str, str]:
    """What the class itself declares. A user's subclass cannot inherit a proof from the package."""
    kind = type(constraint)
    declares = next(one for one in kind.__mro__ if "assumptions" in vars(one))
    found = dict(constraint.assumptions)
    if _is_ours(declares) and not _is_ours(kind):
        found |= Constraint.assumptions.fget(constraint)  # type: ignore[attr-defined]
    if wrong := set(found.values()) - set(WAYS_OF_KNOWING):
        raise ValueError(f"{kind.__name__}.assumptions must map to {WAYS_OF_KNOWING}, got {wrong}.")
    return found or Constraint.assumptions.fget(constraint)  # type: ignore[attr-defined]


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("cbfjax.")


def constraints_claim(filt: SafetyFilter, key: PRNGKeyArray) -> Claim:
    safe_set = dataclasses.replace(filt.safe_set)  # fitted again, in case its region was replaced
    kinds = ", ".join(type(one).__name__ for one in safe_set.constraints)
    # A user's own word on margins or on h is tried. A body's spheres would take long to compile.
    own = [
        one
        for one in safe_set.constraints
        if not (isinstance(one, OnSpheres) and _is_ours(type(one))) and safe_set._arcs is None
    ]
    try:
        states = safe_set.sample(key, _PROBES if own else 1)
    except ValueError:
        text = f"No state was found that meets {kinds}. Check the body against its surroundings."
        return Claim("constraints", REFUTED, text)
    for one in own:
        least = np.asarray(_least_on_the_way(one, safe_set._states().stopping, states))
        if not least.min() >= 0:
            state = listed(states[np.argmin(least)])
            text = (
                f"{type(one).__name__} allows x = {show(state)}, whose way to a stop breaks it by "
                f"{-least.min():.3g}. Its margins must cover the whole segment, and any curvature "
                "must be a true bound."
            )
            return Claim("constraints", REFUTED, text, state=state)
    way = "segment" if safe_set._arcs is None else "arc"
    text = f"{kinds}: the guard tests the whole of each next stopping {way}."
    assumed = {k: v for one in safe_set.constraints for k, v in assumptions_of(one).items()}
    return Claim("constraints", PROVED, text).assuming(assumed)


@eqx.filter_jit
def _least_on_the_way(constraint: Constraint, stopping: Stopping, states: Array) -> Array:
    def least(x: Array) -> Array:
        start, reach, _, _ = stopping.segment(x)
        places = start[None] + outer(jnp.linspace(0, 1, _PLACES, dtype=x.dtype), reach)
        return jnp.min(jax.vmap(lambda q: constraint._clearance(q, 0 * q))(places))

    return jax.vmap(least)(states)
