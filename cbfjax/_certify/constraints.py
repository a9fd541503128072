"""The claim about a filter's constraints."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._backups.base import States
from .._barriers.base import Constraint, reads_the_speed
from .._constraints.function import Function
from .._filter import SafetyFilter
from .._linalg import norm, outer
from .._stopping.brake import Brake
from .._sweeping.spheres import OnSpheres
from .._sweeping.swept import Swept
from .certificate import PROVED, REFUTED, WAYS_OF_KNOWING, Claim, listed, show

_PROBES, _PLACES = 1024, 17  # states, and places along the segment of each
_STEEPEST = 1.01  # the slope of a length, with room for rounding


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


def constraints_claim(filt: SafetyFilter, key: PRNGKeyArray, way: str | None = None) -> Claim:
    safe_set = dataclasses.replace(filt.safe_set)  # fitted again, in case its region was replaced
    kinds = ", ".join(type(one).__name__ for one in safe_set.constraints)
    is_curved = not safe_set._backup.is_straight
    assumed = {k: v for one in safe_set.constraints for k, v in assumptions_of(one).items()}
    # A user's own word on margins or on h is tried. A body's spheres would take long to compile,
    # and on wheels they have no use for `margins`.
    own = [
        one
        for one in safe_set._untimed
        if not (isinstance(one, OnSpheres) and (is_curved or _is_ours(type(one))))
    ]
    for one in own:
        name = type(one).__name__
        if is_curved and isinstance(one, Function):  # `OnChords` divides h by that slope.
            assumed["the slope of h where it is 0"] = "sampled"
        if _reads_the_speed(one, safe_set.region.dim):
            if is_curved:
                text = (
                    f"The margins of {name} read the velocity or the time, and on wheels they are "
                    "given neither. Write them for the position alone."
                )
                return Claim("constraints", REFUTED, text)
            assumed[f"the brake keeps the margins of {name}, which read the speed"] = "sampled"
    try:
        states = safe_set.sample(key, _PROBES if own else 1)
    except ValueError:
        text = f"No state was found that meets {kinds}. Check the body against its surroundings."
        return Claim("constraints", REFUTED, text)
    for one in own:
        name = type(one).__name__
        least, slopes = map(np.asarray, _probed(one, safe_set._states(), states))
        if not least.min() >= 0:
            state = listed(states[np.argmin(least)])
            text = (
                f"{name} allows x = {show(state)}, whose way to a stop breaks it by "
                f"{-least.min():.3g}. Its margins must cover the whole segment at every speed of "
                "the brake, and any curvature must be a true bound."
            )
            return Claim("constraints", REFUTED, text, state=state)
        if not isinstance(one, Swept) and (slope := float(np.max(slopes))) > _STEEPEST:
            assumed[f"the margins of {name} are lengths, despite a slope of {slope:.3g}"] = (
                "unknown"
            )
    way = way or safe_set._backup.name
    text = f"{kinds}: the guard tests the whole of each next stopping {way}."
    text += f" Stand-offs: {words}." if (words := safe_set._stand_offs_in_words) else ""
    return Claim("constraints", PROVED, text).assuming(assumed)


def _reads_the_speed(constraint: Constraint, n: int) -> bool:
    """The proof that the brake keeps a constraint is for conditions on the position."""
    if isinstance(constraint, Swept) and _is_ours(type(constraint)):
        return False
    return reads_the_speed(constraint, n)


@eqx.filter_jit
def _probed(constraint: Constraint, safe_set: States, states: Array) -> tuple[Array, Array]:
    """For each state, the least margin while it brakes, and the steepest change of it by q."""
    stopping, is_straight = safe_set.stopping, safe_set.backup.is_straight

    def probe(x: Array) -> tuple[Array, Array]:
        shares = jnp.linspace(0, 1, _PLACES, dtype=x.dtype)
        places = safe_set.places(x, shares)
        # A harder brake can come to rest anywhere on the way.
        resting = jax.vmap(constraint._clearance)(places, 0 * places)
        least = jnp.min(resting)
        if is_straight and not (isinstance(constraint, Swept) and _is_ours(type(constraint))):
            _, _, v, time = stopping.segment(x)
            velocities = outer(_speed_left(stopping.brake, time, 1 - shares), v)
            later = jax.vmap(stopping.brake.segment)(places, velocities)
            moving = jax.vmap(constraint._clearance)(places, velocities)
            least = jnp.min(
                jnp.stack([least, moving.min(), jax.vmap(constraint.margins)(later).min()])
            )
        rounding = 64 * float(jnp.finfo(x.dtype).eps) * (jnp.abs(x).max() + jnp.abs(resting).max())
        slopes = (jnp.abs(jnp.diff(resting)) - rounding) / norm(jnp.diff(places, axis=0))
        return least, jnp.max(jnp.where(slopes > 0, slopes, 0))

    return jax.vmap(probe)(states)


def _speed_left(brake: Brake, time: Array, way_left: Array) -> Array:
    """The share μ of the speed at which the stop is this share of the way off: τ(μt)·μ/τ(t)."""
    reach, gamma = way_left * brake.look_ahead(time), brake.gamma
    firm = jnp.sqrt(jnp.maximum(2 * reach * time - 1 / gamma**2, 0)) / jnp.maximum(time, 1 / gamma)
    return jnp.where(gamma**2 * reach * time <= 1, gamma * reach, firm)
