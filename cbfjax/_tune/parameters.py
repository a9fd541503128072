"""What is learnt, and the bounds that every iterate keeps."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._certify.actuation import is_fully_actuated
from .._certify.shape import deepest_shrink
from .._design.paper_rule import largest_gamma
from .._filter import SafetyFilter
from .._filter.filter import with_safe_set
from .._simulate.experiment import Experiment
from .._simulate.policy import Policy
from . import braking

Learn = Sequence[str | Callable[[SafetyFilter], object]]
Parameters = dict[str, Any]
Selectors = dict[str, Callable[[Experiment], Any]]

# These are positive, so they are learnt as logarithms.
POSITIVE = {
    "gamma": lambda experiment: experiment.filt.safe_set.gamma,
    "epsilon": lambda experiment: experiment.filt.safe_set.epsilon,
    "gains": lambda experiment: experiment.filt.gains,
}
_SHALLOWEST, _DEEPEST = 1e-6, 0.99  # ε/γ, as shares of δ
_MOST_RESERVE = 0.95


class Bounds(NamedTuple):
    most_gamma: float
    delta: float
    braking: tuple[float, float] | None  # on the logarithms of its factors


def selectors(learn: Learn, policy: Policy) -> Selectors:
    chosen: Selectors = {}
    for number, item in enumerate([learn] if isinstance(learn, str) or callable(learn) else learn):
        if callable(item):
            chosen[f"leaves {number}"] = lambda experiment, item=item: item(experiment.filt)  # type: ignore[misc]
        elif item == "policy":
            if not any(map(eqx.is_inexact_array, jax.tree.leaves(policy))):
                raise ValueError("The policy has no weights to learn: make it an equinox Module.")
            chosen[item] = lambda experiment: experiment.policy
        elif item == "braking":
            chosen[item] = lambda experiment: experiment.filt.safe_set.braking
        elif item == "speed_reserve":
            chosen[item] = lambda experiment: experiment.filt.speed_reserve
        elif item in POSITIVE:
            chosen[item] = POSITIVE[item]
        else:
            raise ValueError(
                'learn takes "gamma", "epsilon", "braking", "speed_reserve", "gains", "policy", '
                f'"backup" or functions, got {item!r}.'
            )
    if not chosen:
        raise ValueError('learn is empty. Name what to tune, such as ("gamma", "epsilon").')
    return chosen


def extract(experiment: Experiment, chosen: Selectors) -> Parameters:
    values = {
        name: eqx.filter(where(experiment), eqx.is_inexact_array) for name, where in chosen.items()
    }
    if "braking" in chosen:
        values["braking"] = braking.unscaled(experiment.filt)
    return {name: jax.tree.map(jnp.log, v) if name in POSITIVE else v for name, v in values.items()}


def insert(experiment: Experiment, chosen: Selectors, parameters: Parameters) -> Experiment:
    given = experiment.filt.inputs
    for name, where in chosen.items():
        value = jax.tree.map(jnp.exp, parameters[name]) if name in POSITIVE else parameters[name]
        if name == "braking":
            value = braking.rescaled(where(experiment), value)
        experiment = eqx.tree_at(where, experiment, eqx.combine(value, where(experiment)))
    if not learns_leaves(chosen):
        return experiment
    share = braking.share_left(given, experiment.filt.inputs)
    return eqx.tree_at(lambda one: one.filt, experiment, braking.following(experiment.filt, share))


def learns_leaves(chosen: Collection[str]) -> bool:
    """Whether a function picks what is learnt, which no bound on the iterates then covers."""
    return any(name.startswith("leaves") for name in chosen)


def find_bounds(filt: SafetyFilter, chosen: Collection[str]) -> Bounds:
    delta = deepest_shrink(filt.safe_set)
    return Bounds(
        _most_gamma(filt, delta) if "gamma" in chosen else math.inf,
        delta,
        braking.certified_range(filt) if "braking" in chosen else None,
    )


def _most_gamma(filt: SafetyFilter, delta: float) -> float:
    if not filt.safe_set._backup.brakes:  # Only the rows read it, and they may lose all their room.
        return 1 / (filt.dt or 1)
    if filt.uncertainty is not None:  # a higher one needs more input to answer a push
        return float(filt.safe_set.gamma)
    if filt.safe_set.braking is not None and filt.dt is not None:
        return 2 / filt.dt
    filt = with_safe_set(filt, constraints=(), _bounds=None)
    if not is_fully_actuated(filt, jax.random.key(0), 1024):
        raise ValueError(
            "An underactuated system has no bound on gamma that keeps it safe. "
            'Leave "gamma" out of learn, and let design() choose it.'
        )

    # A smaller ε only adds states, so the bound for the smallest holds for all.
    def family(gamma: float) -> SafetyFilter:
        return with_safe_set(filt, gamma=gamma, epsilon=gamma * delta * _SHALLOWEST)

    return largest_gamma(family, 1e-6, math.inf)


def project(parameters: Parameters, filt: SafetyFilter, bounds: Bounds) -> Parameters:
    """Keep γ below its certified bound, which includes γ·dt ≤ 2, and keep γδ > ε."""
    kept = dict(parameters)
    least, most = (math.log(share * bounds.delta) for share in (_SHALLOWEST, _DEEPEST))
    gamma: Array = kept.get("gamma", jnp.log(filt.safe_set.gamma))
    if "gamma" in kept:
        if "epsilon" not in kept:
            gamma = jnp.maximum(gamma, jnp.log(filt.safe_set.epsilon) - most)
        # The exponential rounds, and must not carry γ over its bound.
        highest = math.log(bounds.most_gamma) - 16 * float(jnp.finfo(gamma.dtype).eps)
        gamma = kept["gamma"] = jnp.minimum(gamma, highest)
    if "epsilon" in kept:
        kept["epsilon"] = jnp.clip(kept["epsilon"], gamma + least, gamma + most)
    if bounds.braking is not None:
        kept["braking"] = [jnp.clip(one, *bounds.braking) for one in kept["braking"]]
    if "speed_reserve" in kept:
        kept["speed_reserve"] = jnp.clip(kept["speed_reserve"], 0, _MOST_RESERVE)
    return kept
