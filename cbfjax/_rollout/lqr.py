"""On the host: search for the regulator that is safe from the most states."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arrays import Numeric, as_float, duration
from .._kernel import in_kernel
from .course import Course
from .equilibria import equilibrium
from .gains import Family
from .policy import holds_in
from .regulator import Regulator
from .task import BackupDesign, Task

_LONGEST = 400  # holds, unless a horizon is given
_DOUBLING = 0.01  # of the safe states: what twice the horizon must add to be worth its cost
_STEEPNESS = 0.025  # and so for the gains, since steep ones make the filter rough, and fragile
_ROUNDS, _TRIED, _KEPT = 9, 24, 6  # of the search, by the cross-entropy method
_NEVER = 10**6


class LQR(BackupDesign):
    """Bring the robot to an equilibrium with a linear-quadratic regulator, whose input saturates.

    `design` finds the equilibria, and tries gains until most states are safe. The terminal set is a
    level set of the cost. Where the dynamics do not depend on a position, as for a cart on a rail,
    the robot comes to rest wherever it is.

    Args:
        about: a state near the equilibrium. By default, rest in the middle of the region.
        horizon: the seconds that it may take to reach the terminal set. By default it is as long
            as is worth its cost, and at most 400 holds.

    ```python
    import cbfjax as cj

    track = cj.Region.box([-2, -0.5], [2, 0.5])  # the cart, and the pole's lean
    limits = dict(inputs=cj.Box(-10, 10), dt=0.02)
    filt = cj.design(cj.systems.CartPole(), track, **limits, backup=cj.backups.LQR())
    assert filt.safe_set.barrier([1.5, 0, 0, 0]) > 0 > filt.safe_set.barrier([1.5, 0, 3, 0])
    ```
    """

    about: Array | None
    horizon: float | None = eqx.field(static=True)

    def __init__(self, about: Numeric | None = None, horizon: float | None = None) -> None:
        self.about = None if about is None else as_float("about", about)
        self.horizon = None if horizon is None else duration("horizon", horizon)

    def policies(self, task: Task) -> tuple[Regulator]:
        course, about = task.course, None
        if self.about is not None:
            about = np.asarray(course.flow.system.layout.checked(self.about, "about"), float)
        longest = _LONGEST if self.horizon is None else holds_in(self.horizon, course.flow.dt)
        family = Family.of(task, *equilibrium(task, about), longest)
        plain = [one for one in map(family.regulator, family.starts) if one is not None]
        if not plain:
            raise ValueError(
                "No linear feedback brings this system to its equilibrium, as for a robot on "
                "wheels at rest. Choose another with LQR(about=x), or write a backups.Policy."
            )

        def are_safe(xs: Array) -> np.ndarray:
            return np.any([np.asarray(_arrivals(course, one, xs)) < _NEVER for one in plain], 0)

        if (box := task.extent(are_safe)) is None:
            return (plain[0],)  # `design` says that nothing is safe
        rng = np.random.default_rng(1)
        batches = [task.calmer(rng, box), *(task.uniform(rng, box) for _ in range(3))]
        sizes = np.ptp(np.asarray(batches[-1]), axis=0)
        horizons = np.arange(1 if self.horizon is None else longest, longest + 1)

        def judged(genes: np.ndarray) -> tuple[float, Regulator]:
            if (one := family.regulator(genes)) is None:
                return -1.0, plain[0]
            arrivals = np.sort(np.hstack([_arrivals(course, one, xs) for xs in batches]))
            counts = np.searchsorted(arrivals, horizons, side="right")
            worth = counts * (1 - _DOUBLING * np.log2(np.maximum(horizons, 30) / 30))
            # A tenth more is for the stand-offs, which the search leaves out.
            holds = min(int(np.ceil(1.1 * horizons[np.argmax(worth)])), longest)
            steepness = np.linalg.norm(np.asarray(one.gain) * sizes / family.authority[:, None])
            return worth.max() * steepness**-_STEEPNESS, dataclasses.replace(one, holds=holds)

        return (_best(judged, family.starts, rng),)


def _best(
    judged: Callable[[np.ndarray], tuple[float, Regulator]],
    starts: np.ndarray,
    rng: np.random.Generator,
) -> Regulator:
    tried = [(*judged(genes), genes) for genes in starts]
    for number in range(_ROUNDS):
        tried = sorted(tried, key=lambda one: -one[0])[:_KEPT]
        kept = np.array([one[2] for one in tried])
        spread = np.hypot(kept.std(axis=0), 0.7**number)
        drawn = kept[: _KEPT // 2].mean(axis=0) + spread * rng.normal(size=(_TRIED, len(spread)))
        tried += [(*judged(genes), genes) for genes in drawn]
    return max(tried, key=lambda one: one[0])[1]


@jax.jit
def _arrivals(course: Course, one: Regulator, xs: Array) -> Array:
    """For each state, the holds after which it ends safely."""
    return jax.vmap(lambda x: in_kernel(_arrival, course, one, x))(xs)


def _arrival(course: Course, one: Regulator, x: Array) -> Array:
    hold = course.flow.hold(x.dtype)

    def is_open(state: tuple) -> Array:
        return state[1] & (state[2] == _NEVER) & (state[3] < one.holds)

    def step(state: tuple) -> tuple:
        chord, count = hold(state[0], course.input(one, state[0])), state[3] + 1
        is_kept = jnp.all(course.margins(chord) >= 0)
        ends = jnp.all(jnp.concatenate(course.ending(one, chord.end)) >= 0)
        return chord.end, is_kept, jnp.where(is_kept & ends, count, _NEVER), count

    return lax.while_loop(is_open, step, (x, True, jnp.int32(_NEVER), jnp.int32(0)))[2]
