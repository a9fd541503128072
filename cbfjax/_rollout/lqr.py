"""On the host: choose the regulator that is safe from the most states."""

import dataclasses
import itertools
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arrays import Numeric, as_float, cast, duration
from .._limits import Limits
from .._linalg import matvec
from .._sides import Sides
from .course import Course
from .equilibria import equilibrium, symmetries
from .flow import Flow
from .level_set import Linearised, linearised, needs_of
from .policy import holds_in
from .regulator import Regulator
from .task import BackupDesign, Task

_RATES = np.geomspace(0.003, 0.2, 7)  # at which the cost's root must shrink, in a hold
_WEIGHTS = 0.1, 3.0, 100.0  # of the states against the inputs
_LONGEST = 400  # holds, unless a horizon is given
_DOUBLING = 0.02  # of the safe states: what twice the horizon must add to be worth its cost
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
        course, about = task.course, self.about
        if about is not None:
            about = np.asarray(course.flow.system.layout.checked(about, "about"), float)
        longest = _LONGEST if self.horizon is None else holds_in(self.horizon, course.flow.dt)
        candidates = list(_regulators(task, *equilibrium(task, about), longest))
        if not candidates:
            raise ValueError(
                "No linear feedback brings this system to its equilibrium, as for a robot on "
                "wheels at rest. Choose another with LQR(about=x), or write a backups.Policy."
            )

        def arrivals(one: Regulator, xs: Array) -> np.ndarray:
            return np.asarray(_arrivals(course, one, xs))

        def are_safe(xs: Array) -> np.ndarray:
            return np.any([arrivals(one, xs) < _NEVER for one in candidates[1::3] or candidates], 0)

        if (box := task.extent(are_safe)) is None:
            return (candidates[0],)  # `design` says that nothing is safe
        xs = task.calmer(np.random.default_rng(1), box)
        horizons = np.arange(1 if self.horizon is None else longest, longest + 1)
        counts = np.array([np.sum(arrivals(one, xs)[:, None] <= horizons, 0) for one in candidates])
        worth = counts * (1 - _DOUBLING * np.log2(np.maximum(horizons, 30) / 30))
        best, holds = np.unravel_index(np.argmax(worth), worth.shape)
        spare = 1.0 if self.horizon else 1.1  # for the stand-offs, which the search leaves out
        chosen = min(int(np.ceil(spare * horizons[holds])), longest)
        return (dataclasses.replace(candidates[best], holds=chosen),)


def _regulators(task: Task, rest: np.ndarray, trim: np.ndarray, holds: int) -> Iterator[Regulator]:
    from scipy.linalg import solve_discrete_are

    course = task.course
    inputs = _unreserved(course, trim)
    model, slides = linearised(course.flow, rest, trim), symmetries(task, rest, trim)
    widths = _half_widths(task, len(rest))
    authority = _authority(inputs, trim, model, widths)
    for rate, weight in itertools.product(_RATES, _WEIGHTS):
        # Scaled up by the rate, a stable loop of this system shrinks the true one's cost by it.
        a, b = model.a / (1 - rate), model.b * authority / (1 - rate)
        scales = _within_reach(model.a, b, min(1 / rate, holds))
        costs = np.diag(weight / widths**2 + 1e-3 / scales**2)
        try:
            p = solve_discrete_are(a, b, costs, np.eye(len(trim)))
            metric = np.linalg.cholesky(p).T
        except (np.linalg.LinAlgError, ValueError):
            continue
        nearest = np.linalg.solve(slides.T @ p @ slides, slides.T @ p)
        offset = np.eye(len(rest)) - slides @ nearest
        gain = authority[:, None] * np.linalg.solve(np.eye(len(trim)) + b.T @ p @ b, b.T @ p @ a)
        gain = gain @ offset
        needs = needs_of(model, offset, gain, metric, trim, inputs)
        if not needs.contraction < 1:
            continue
        # What is not linear gets half of the rate, and half as much room again.
        kept, more = (0.99, 1.01) if course.flow.is_linear else (0.5, 1.5)
        contraction = 1 - kept * (1 - needs.contraction)
        reach = more * needs.reach(contraction)
        radius = 0.99 * min(needs.radius, np.min(widths / np.maximum(reach, 1e-300)))
        parts = rest, trim, offset, gain, metric / radius, reach * radius, contraction, authority
        one = Regulator(*(jnp.asarray(part, task.dtype) for part in parts), holds=holds)  # type: ignore[misc, arg-type]
        if share := 1.0 if course.flow.is_linear else _share_that_contracts(course.flow, one):
            yield dataclasses.replace(one, metric=one.metric / share, reach=one.reach * share)


def _unreserved(course: Course, trim: np.ndarray) -> Limits | None:
    sides = Sides.of(course.inputs, len(trim))
    left = sides.less(sides.taken_by(np.asarray(course.reserve, float)))
    if not np.all(left.used(trim) < left.available):
        raise ValueError(
            f"The equilibrium takes the input {np.round(trim, 4).tolist()}, which leaves nothing "
            "of the limits. Widen them, or choose another with LQR(about=x)."
        )
    return left.as_limits() if len(left.available) else None


def _half_widths(task: Task, size: int) -> np.ndarray:
    (lower, upper), (slowest, fastest) = task.region.bounds, task.bounds
    free = np.full(size - len(lower) - len(slowest), np.inf)
    return np.hstack([upper - lower, free, fastest - slowest]) / 2


def _authority(
    inputs: Limits | None, trim: np.ndarray, model: Linearised, widths: np.ndarray
) -> np.ndarray:
    """How far each input may go from the trim. One with no limit crosses the region in 30 holds."""
    axes = np.vstack([np.eye(len(trim)), -np.eye(len(trim))])
    room = Sides.of(inputs, len(trim)).share_within(np.tile(trim, (len(axes), 1)), axes)
    room = np.minimum(*np.split(room, 2))
    effects = [_within_reach(model.a, column[:, None], 30) / widths for column in model.b.T]
    return np.where(np.isfinite(room), room, 1 / np.maximum(np.max(effects, axis=1), 1e-12))


def _within_reach(a: np.ndarray, b: np.ndarray, holds: float) -> np.ndarray:
    """About how far inputs of unit size move each state, were the system not unstable."""
    a, total = a / max(1.0, np.abs(np.linalg.eigvals(a)).max()), np.zeros(len(a))
    for _ in range(int(holds) + len(a)):
        total, b = total + np.abs(b).sum(axis=1), a @ b
    return np.where(total > 0, total, 1)


def _share_that_contracts(flow: Flow, one: Regulator) -> float:
    """Of the level set, by samples on ever smaller shells. It is 0 if there is none."""
    shares = 0.8 ** np.arange(24)
    turns = np.random.default_rng(0).normal(size=(128, len(one.rest)))
    ways = np.linalg.solve(np.asarray(one.metric, float), turns.T).T @ np.asarray(one.offset).T
    ways /= np.linalg.norm(ways @ np.asarray(one.metric).T, axis=1, keepdims=True)
    with jax.enable_x64(True):
        shells = jnp.asarray(shares[:, None, None] * ways, float)
        after = np.asarray(_sizes_after(*cast((flow, one), np.float64), shells))
    fails = ~(after.max(axis=1) <= float(one.contraction) * shares)
    # Rounding in the equilibrium shows on the smallest shells, so a run of good ones is enough.
    for number in range(len(shares) - 8):
        if not fails[number : number + 8].any():
            return float(shares[number + (number > 0)])
    return 0.0


@jax.jit
def _sizes_after(flow: Flow, one: Regulator, ways: Array) -> Array:
    def after(d: Array) -> Array:
        end = flow.hold(d.dtype)(one.rest + d, one.trim - matvec(one.gain, d)).end
        return 1 - one.ending(end, flow).levels[0]

    return jax.vmap(jax.vmap(after))(ways)


@jax.jit
def _arrivals(course: Course, one: Regulator, xs: Array) -> Array:
    """For each state, the holds after which it ends safely."""
    hold = course.flow.hold(xs.dtype)

    def is_open(state: tuple) -> Array:
        return state[1] & (state[2] == _NEVER) & (state[3] < one.holds)

    def step(state: tuple) -> tuple:
        chord, count = hold(state[0], course.input(one, state[0])), state[3] + 1
        is_kept = jnp.all(course.margins(chord) >= 0)
        ends = jnp.all(jnp.concatenate(course.ending(one, chord.end)) >= 0)
        return chord.end, is_kept, jnp.where(is_kept & ends, count, _NEVER), count

    return jax.vmap(lambda x: lax.while_loop(is_open, step, (x, True, _NEVER, 0))[2])(xs)
