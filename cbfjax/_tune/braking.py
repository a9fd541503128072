"""Learn a braking set, as the logarithm of a factor on each of its sizes, and make the brake
follow a limit on the input that is learnt."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._certify import certify
from .._certify.actuation import input_claim
from .._certify.certificate import REFUTED
from .._certify.extents import most_taken
from .._certify.state import without_states
from .._design.bounded import BRAKING_SHARE
from .._filter import SafetyFilter
from .._filter.filter import with_safe_set
from .._limits import Limits, Polytope, parts_of, scaled
from .._sides import Sides

_RANGE = 64.0  # no size changes by more than this factor
_HALVINGS = 8  # of that range of logarithms, which finds the bound to within 4%
_WEAKER = 1.0, 0.9, 0.75, 0.6, 0.45, 0.3, 0.15


def _sizes(limits: Limits | None) -> list[Array]:
    """Each is convex and holds 0, so a set that has smaller ones lies inside."""
    return jax.tree.leaves([p.offsets if isinstance(p, Polytope) else p for p in parts_of(limits)])


def unscaled(filt: SafetyFilter) -> list[Array]:
    """The logarithms to start from. Under uncertainty one serves all: the shape is designed."""
    if filt.safe_set.braking is None:
        raise ValueError('The filter has no braking set to learn. Use design(rule="bounded").')
    if filt.uncertainty is not None:
        return [jnp.zeros_like(filt.safe_set.gamma)]
    return [jnp.zeros_like(size) for size in _sizes(filt.safe_set.braking)]


def rescaled(limits: Limits, logarithms: list[Array]) -> Limits:
    def times(size: Array, logarithm: Array) -> Array:
        finite = jnp.isfinite(size)
        return jnp.where(finite, jnp.where(finite, size, 0) * jnp.exp(logarithm), size)

    sizes = _sizes(limits)
    each = logarithms * (len(sizes) // len(logarithms))
    return eqx.tree_at(_sizes, limits, list(map(times, sizes, each)))


def share_left(old: Limits | None, new: Limits | None) -> Array:
    """The least ratio of a learnt limit on the input to what it was."""
    ratios = [jnp.full(1, jnp.inf, jnp.float32)]
    for before, after in zip(_sizes(old), _sizes(new), strict=True):
        counts = jnp.isfinite(before) & (before != 0)
        ratio = jnp.where(counts, after, 1) / jnp.where(counts, before, 1)
        ratios.append(jnp.ravel(jnp.where(counts, ratio, jnp.inf)))
    least = jnp.min(jnp.concatenate(ratios))
    return jnp.where(jnp.isinf(least), 1, least)


def following(filt: SafetyFilter, share: Array | float) -> SafetyFilter:
    """The filter, with a brake that asks for this share of what it did, and the same stand-off.

    The paper's brake only weakens, since dt bounds its γ too.
    """
    safe_set = filt.safe_set
    share = jnp.asarray(share, safe_set.gamma.dtype)
    if safe_set.braking is not None:
        return eqx.tree_at(lambda one: one.safe_set.braking, filt, scaled(safe_set.braking, share))
    share = jnp.where(share <= 1, share, 1)
    factor = share / (1 + (1 - share) * safe_set.gamma * (filt.dt or 0.0) / 2)  # κ takes the share
    slower = safe_set.gamma * factor, safe_set.epsilon * factor
    return eqx.tree_at(lambda one: (one.safe_set.gamma, one.safe_set.epsilon), filt, slower)


def within_inputs(filt: SafetyFilter) -> SafetyFilter:
    """The filter, with its brake weakened until the inputs allow it; or as it is, if none will do.

    A share of a learnt limit is not enough where gravity or a push takes a fixed part of it.
    """
    for share in _WEAKER:
        trial = with_safe_set(following(filt, share))
        claims = [
            claim
            for claim in certify(without_states(trial)).claims
            if claim.name in ("input", "reserve")
        ]
        if all(claim.status != REFUTED for claim in claims):
            return trial
    return filt


def certified_range(filt: SafetyFilter) -> tuple[float, float]:
    """The least and greatest logarithm."""
    safe_set, bounds, widest = filt.safe_set, filt.safe_set._bounds, math.log(_RANGE)
    if bounds is not None and bounds.source is not None:
        # Design left the rest of the input to answer a push, and a weaker brake than this would
        # let the margins grow while one is undone.
        sides = Sides.of(safe_set.braking, filt.system.n)
        pushed = float(np.max(sides.taken_by(np.asarray(bounds.push)) / sides.available))
        least = 1.01 * pushed * bounds.dt * (bounds.steps + 2) * float(safe_set.gamma)
        return math.log(min(max(least, 1 / _RANGE), 1)), 0.0
    largest = _largest_factor(filt)
    # The program needs room around the brake, but a set that is certified already may stay.
    most = math.log(max(BRAKING_SHARE * largest, float(largest >= 1)))
    return min(most, 0) - widest, min(most, widest)


def _largest_factor(filt: SafetyFilter) -> float:
    braking, inputs = filt.safe_set.braking, Sides.of(filt.inputs, filt.system.m)
    assert braking is not None
    if not len(inputs.available):
        return math.inf

    def passes(factor: float) -> bool:
        trial = with_safe_set(filt, braking=scaled(braking, factor))
        return input_claim(trial, jax.random.key(0)).status != REFUTED

    if (mass := filt.system._point_mass) is not None:
        needed = float(mass) * most_taken(inputs, braking)
        if (largest := float(np.min(inputs.available / np.maximum(needed, 1e-300)))) > 0:
            return largest
    low, high = 1 / _RANGE, _RANGE
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if passes(middle) else (low, middle)
    if low == 1 / _RANGE:
        raise ValueError("No braking set of this shape is certified: certify(filt) says why.")
    return low
