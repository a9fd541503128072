"""The largest values that functions of the state take in the safe set, by sampling and ascent."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import select
from .._filter import SafetyFilter
from .._safe_set.projection import step_within

SAMPLES = 4096
_CLIMBS = 40
Figures = Callable[[SafetyFilter, Float[Array, " 2n"]], Float[Array, " figures"]]


class Peak(NamedTuple):
    value: float
    state: np.ndarray


def peaks(
    figures: Figures, filt: SafetyFilter, key: PRNGKeyArray, samples: int, rounds: int = 1
) -> list[Peak]:
    """The peak of each figure. A NaN counts as one.

    The first round shares its climbers among the figures. Each later round gives them all to one,
    the highest first, because a brake has many local peaks.
    """
    found = jax.device_get(_search(figures, filt, filt.safe_set.sample(key, samples), rounds))
    return [Peak(float(value), state) for value, state in zip(*found, strict=True)]


def _ranked(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), jnp.inf, values)


@jax.jit(static_argnums=(0, 3))
def _search(figures: Figures, filt: SafetyFilter, samples: Array, rounds: int) -> tuple:
    values = jax.vmap(lambda x: figures(filt, x), out_axes=1)(samples)
    count, order = len(values), jnp.argsort(-_ranked(values), axis=1)
    lanes = jnp.arange(max(16 * filt.system.n * min(rounds, 2) // 2, 4 * count))

    def one_round(best: tuple, number: Array) -> tuple:
        focus = jnp.argsort(-_ranked(best[0]))[(number - 1) % count]
        climbed = jnp.where(number == 0, lanes % count, focus)
        place = jnp.where(number == 0, lanes // count, lanes + (number - 1) // count * len(lanes))
        starts = samples[order[climbed, place % len(samples)]]
        reached, states = jax.vmap(lambda *lane: _climb(figures, filt, *lane))(climbed, starts)
        own = jnp.where(climbed[None] == jnp.arange(count)[:, None], reached[None], -jnp.inf)
        top = jnp.argmax(_ranked(own), axis=1)
        found = own[jnp.arange(count), top], states[top]
        return jax.vmap(select)(_ranked(found[0]) > _ranked(best[0]), found, best), None

    sampled = values[jnp.arange(count), order[:, 0]], samples[order[:, 0]]
    return lax.scan(one_round, sampled, jnp.arange(rounds))[0]


def _climb(figures: Figures, filt: SafetyFilter, figure: Array, x: Array) -> tuple[Array, Array]:
    """Projected ascent. Differences give the slope: they compile far faster than a gradient."""
    n, one = filt.system.n, jnp.ones((), x.dtype)
    gamma = filt.safe_set.gamma.astype(x.dtype)
    length = jnp.max(jnp.abs(x[:n])) + jnp.max(jnp.abs(x[n:])) / gamma
    nudges = jnp.finfo(x.dtype).eps ** 0.5 * length * jnp.repeat(jnp.stack([one, gamma]), n)
    offsets = jnp.concatenate([jnp.zeros_like(x)[None], jnp.diag(nudges)])

    def step(carry: tuple, _: None) -> tuple:
        trial, size, best = carry
        around = jax.vmap(lambda x: figures(filt, x)[figure])(trial[None] + offsets)
        value, slope = around[0], (around[1:] - around[0]) / nudges
        higher = _ranked(value) > _ranked(best[0])
        best = select(higher, (value, trial, jnp.where(jnp.isfinite(slope), slope, 0)), best)
        # Long steps matter: they carry on along a limit that absorbs most of the slope.
        size = jnp.where(higher, jnp.minimum(2 * size, 64), size / 4)
        return (step_within(filt.safe_set, best[1], best[2], size), size, best), None

    first = x, one / 4, (-jnp.inf * one, x, jnp.zeros_like(x))
    return lax.scan(step, first, length=_CLIMBS)[0][2][:2]
